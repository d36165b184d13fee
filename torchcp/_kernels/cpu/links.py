"""A Numba kernel that keeps each row's strongest links in a heap."""

import numpy as np
import torch
from torch import Tensor

from .compile import Kernel, inlined, specialised
from .threads import cuts, run

_TURN = 16  # rows that a thread takes before it skips those of the others, since long rows lie together


def linked(
    starts: Tensor, runs: Tensor, weights: Tensor, sequence: Tensor, scales: Tensor, decay: float, width: int
) -> tuple[Tensor, Tensor]:
    """`strongest_links`, in memory that follows the items."""
    rows, size = len(starts) - 1, len(scales)
    items = torch.zeros(rows, width, dtype=torch.int32, device="cpu")
    sums = torch.zeros(rows, width, dtype=torch.float32, device="cpu")
    tensors = starts.long(), runs.int(), weights.float(), sequence.int(), scales.float(), items, sums
    arrays, kernel = [each.contiguous().numpy() for each in tensors], _links()
    parts = len(cuts(len(runs), width))

    def part(number: int) -> None:
        room = np.zeros(size, np.float32), np.empty(size + 1, np.int32)
        kernel(*arrays, np.float32(decay), *room, number, parts)

    run(part, parts)
    return items, sums


@inlined
def _sift(items: np.ndarray, sums: np.ndarray, count: int, place: int, item: int, total: float) -> None:
    """Put an item at a place of a heap whose root is the smallest, and let it sink."""
    while 2 * place + 1 < count:
        child = 2 * place + 1
        child += sums[min(child + 1, count - 1)] < sums[child]  # a branch would often be mispredicted
        if sums[child] >= total:
            break
        items[place], sums[place], place = items[child], sums[child], child
    items[place], sums[place] = item, total


@specialised
def _links() -> Kernel:
    def kernel(  # type: ignore[no-untyped-def]
        starts, runs, weights, sequence, scales, items, sums, decay, totals, met, part, parts
    ):
        width = items.shape[1]
        for row in range(len(items)):
            if row // _TURN % parts != part:
                continue
            count = 0
            for each in range(starts[row], starts[row + 1]):
                weight = weights[each]
                for place in range(runs[each, 0], runs[each, 1]):
                    met[count] = item = sequence[place]
                    count += totals[item] == 0
                    totals[item] += weight
                    weight *= decay
            best, highest, kept = items[row], sums[row], min(count, width)
            for place in range(kept - 1, -1, -1):
                _sift(best, highest, kept, place, met[place], totals[met[place]] * scales[met[place]])
            for place in range(count):
                item = met[place]
                total, totals[item] = totals[item] * scales[item], 0
                if place >= kept and total > highest[0]:
                    _sift(best, highest, kept, 0, item, total)
            for last in range(kept - 1, 0, -1):
                item, total = best[last], highest[last]
                best[last], highest[last] = best[0], highest[0]
                _sift(best, highest, last, 0, item, total)

    return kernel
