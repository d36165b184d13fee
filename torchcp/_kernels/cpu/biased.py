"""A Numba kernel that builds and solves the equations of rows with biases in one pass.

`row_systems` followed by `draw_rows` gives the same. But those see biases as further components, which pads
rank 16 to 32, and they pass every Gram matrix through memory, which outweighs all else on short rows.
"""

import math

import numpy as np
from numba import uintp

from .compile import Arrays, Kernel, specialised
from .entries import AHEAD, BATCH, CACHED, add_grams, product
from .solve import eliminate, place, substitute
from .vector import TILE, full, integers, load, prefetch, store

ROWS_TOGETHER = {"float32": 32, "float64": 16}  # rows that are solved side by side, to hide the latency


@specialised
def draw_biased_rows(order: int, width: int, dtype: str, lanes: int) -> Kernel:
    """`factors` and `biases` are those of the other modes. The rows `first:last` are written to `out`."""
    rest, together = order - 1, ROWS_TOGETHER[dtype]

    def kernel(
        model: tuple[Arrays, Arrays, float],
        entries: Arrays,
        prior: tuple[np.ndarray, np.ndarray, np.ndarray, float],
        out: Arrays,
        room: np.ndarray,
        lane_room: np.ndarray,
        first: int,
        last: int,
    ) -> None:
        (factors, biases, offset), (starts, others, values, weights) = model, entries
        (precision, pulls, noise, share), (means, draws) = prior, out
        rank, size = means.shape[1] - 1, means.shape[1]
        designs, weighted, sums, gram = room, room[BATCH:], room[2 * BATCH :], room[2 * BATCH + 2 :]
        mean, draw, free = lane_room, lane_room[size:], lane_room[2 * size :]
        scaled, pivots, system = lane_room[3 * size :], lane_room[4 * size :], lane_room[5 * size :]
        for i in range(size):
            store(free, i, full(free, 1, together))
        for top in range(first, last, together):
            count = min(together, last - top)
            for lane in range(count):
                row = uintp(top + lane)
                total = pull = full(gram, 0, width)
                total_weight = bias_pull = 0.0
                for i in range(width):
                    store(gram, i, total)
                for start in range(starts[row], starts[top + lane + 1], BATCH):
                    length = min(BATCH, starts[top + lane + 1] - start)
                    for mode in range(rest):
                        if len(factors[mode]) * width > CACHED:
                            for entry in range(start + AHEAD, min(start + AHEAD + length, len(others))):
                                prefetch(factors[mode], integers(others, entry, rest)[mode], 0)
                    for k in range(length):
                        rows, target = integers(others, start + k, rest), values[uintp(start + k)] - offset
                        for mode in range(rest):
                            target -= biases[mode][uintp(rows[mode])]
                        weight = weights[uintp(start + k)] if len(weights) else 1
                        design = product(full(gram, 1, width), factors, rows, -1, 0, 1, width)
                        store(designs, k, design)
                        store(weighted, k, design := design * weight)
                        total, pull = total + design, pull + design * target
                        total_weight, bias_pull = total_weight + weight, bias_pull + weight * target
                    add_grams(gram, (0, designs, weighted, length), width, TILE, lanes, lanes)
                store(sums, 0, total)
                store(sums, 1, pull)
                for i in range(rank):
                    for j in range(i + 1):
                        system[uintp(place(i, j)), lane] = gram[j, i]
                    system[uintp(place(rank, i)), lane] = sums[0, i]
                    mean[i, lane] = -sums[1, i] - pulls[row, i]
                system[place(rank, rank), lane] = total_weight
                mean[rank, lane] = -bias_pull - pulls[row, rank]
            for i in range(size):
                for j in range(i + 1):
                    store(system, place(i, j), load(system, place(i, j), together) + precision[i, j])
                store(system, place(i, i), load(system, place(i, i), together) * (1 + share))
            eliminate(system, mean, free, (system, scaled, pivots), share, size, together)
            for i in range(size):
                for lane in range(count):
                    draw[i, lane] = mean[i, lane] + math.sqrt(pivots[i, lane]) * noise[uintp(top + lane), i]
            substitute(system, mean, size, together)
            substitute(system, draw, size, together)
            for lane in range(count):
                for i in range(size):
                    means[uintp(top + lane), i], draws[uintp(top + lane), i] = mean[i, lane], draw[i, lane]

    return kernel
