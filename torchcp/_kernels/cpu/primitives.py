"""The primitives of `reference` on a CPU: padding, scratch space and threads around the Numba kernels.

Work is split by entries, because real data has rows of very unequal length. Arrays are filled and
summed by NumPy, because PyTorch's workers would keep spinning on the cores that the kernels need.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._base.arguments import check_range
from ..layout import Layout, SharedSystem, padded_width
from ..reference import damping
from . import biased, conjugate, solve
from . import entries as kernels
from .kronecker import KroneckerBasis as KroneckerBasis
from .threads import cuts, run
from .vector import TILE, register_bytes

_CACHE_LINE, _BOUNDED_ROUNDS = 64, 3
_ENTRIES_PER_SOLVE = 25  # that take as long as solving for one row
_NAMES = {np.dtype(name): name for name in ("float32", "float64", "int32", "int64")}  # dtype.name is slow
_FEW_ENTRIES = 1 << 18
_TERMS_IN_FLOAT32 = 1 << 12  # that are added one by one; their sum is good to about five digits


class Constants(NamedTuple):
    order: int
    lanes: int
    any_width: bool
    dtype: str


def _lanes(padded: np.ndarray) -> int:
    return math.gcd(padded.shape[1], register_bytes() // padded.itemsize)


def _tile(rank: int, constants: Constants, padded: np.ndarray) -> tuple[int, int]:
    """The rows and columns of a Gram matrix that stay in registers. Two registers a row save loads."""
    if constants.any_width:
        return TILE, math.gcd(_lanes(padded), TILE)
    if rank <= TILE:
        return rank, TILE if rank <= 6 else _lanes(padded)
    if register_bytes() == 32:
        return TILE // 2, 2 * _lanes(padded)
    return TILE, 2 * TILE


def _zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Zeros that start on a cache line, so that no padded row straddles two."""
    memory = np.zeros(math.prod(shape) * dtype.itemsize + _CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.__array_interface__["data"][0] % _CACHE_LINE)


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().contiguous().numpy()


def _padded(factor: Tensor, width: int) -> np.ndarray:
    if factor.shape[1] == width:
        return _array(factor)
    source = factor.detach().numpy()
    padded = _zeros((len(source), width), source.dtype)
    padded[:, : source.shape[1]] = source
    return padded


def _prepare(
    factors: Sequence[Tensor], entries: int | None = None
) -> tuple[tuple[np.ndarray, ...], Constants]:
    """The padded factors, and the constants that select their kernels.

    Up to a number of `entries`, one kernel serves every rank: another would not repay its compiling.
    """
    width = padded_width(factors[0].shape[1])
    arrays, any_width = tuple(_padded(factor, width) for factor in factors), _are_few(entries)
    return arrays, Constants(len(arrays), TILE if any_width else width, any_width, _NAMES[arrays[0].dtype])


def _are_few(entries: int | None) -> bool:
    return entries is not None and entries <= _FEW_ENTRIES


def _coordinates(indices: Tensor) -> np.ndarray:
    return _array(indices.long() if _are_few(len(indices)) else indices)


def _weights(weights: Tensor | None, like: np.ndarray) -> np.ndarray:
    return np.empty(0, like.dtype) if weights is None else _array(weights)


def _entries(layout: Layout) -> tuple[Any, ...]:
    values = _array(layout.values)
    weights, background = _weights(layout.weights, values), values.dtype.type(layout.background)
    return layout.starts.numpy(), layout.others.numpy(), values, weights, background


def _spans(
    starts: np.ndarray, rows: slice, work_each: int, at_most: int | None = None
) -> list[tuple[int, int, int]]:
    """For each thread: the row that its entries begin in, and their range."""
    offset, end = int(starts[rows.start]), int(starts[rows.stop])
    ranges = [(offset + a, offset + b) for a, b in cuts(end - offset, work_each, at_most=at_most)]
    return [(min(int(starts.searchsorted(a, "right")), rows.stop) - 1, a, b) for a, b in ranges]


def _scratch(like: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One thread's room for a batch's design rows, the same weighted, and a number for each entry."""
    room = _zeros((3, kernels.BATCH, like.shape[1]), like.dtype)
    return room[0], room[1], room[2].reshape(-1)


def _private_gradients(factors: Sequence[np.ndarray], parts: int) -> list[tuple[np.ndarray, ...]]:
    return [tuple(_zeros(factor.shape, factor.dtype) for factor in factors) for _ in range(parts)]


def _stages(sums: Sequence[np.ndarray], first: int, last: int) -> Iterator[tuple[int, int]]:
    """Ranges of entries to add to `sums`. Between them, what short modes have gathered moves to float64.

    A long float32 sum drifts. A mode with more rows is emptied less often, so that it costs little.
    """
    periods = [max(_TERMS_IN_FLOAT32 * min(len(each), 256), 32 * len(each)) for each in sums]
    kept = [(each, np.zeros(each.shape), n) for each, n in zip(sums, periods) if n < last - first]
    if not kept or sums[0].itemsize > 4:
        yield first, last
        return
    for stage, start in enumerate(range(first, last, step := min(periods)), 1):
        yield start, min(start + step, last)
        for each, total, period in kept:
            if stage % (period // step) == 0:
                total += each
                each.fill(0)
    for each, total, _ in kept:
        each += total


def _summed(private: list[tuple[np.ndarray, ...]], rank: int) -> list[Tensor]:
    return [_trimmed(functools.reduce(np.ndarray.__iadd__, copies), rank) for copies in zip(*private)]


def _trimmed(array: np.ndarray, rank: int) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(array[:, :rank]))


def _confirm(inside: list[bool], indices: Tensor, shape: Sequence[int]) -> None:
    """Kernels stop before an index that is out of range; this names it."""
    if not all(inside):
        check_range(indices, shape)


def predict(factors: Sequence[Tensor], indices: Tensor) -> Tensor:
    (arrays, constants), coordinates = _prepare(factors, len(indices)), _coordinates(indices)
    kernel = kernels.predict(*constants, _NAMES[coordinates.dtype])
    out = np.empty(len(coordinates), arrays[0].dtype)
    ranges = cuts(len(out), arrays[0].shape[1])
    inside = run(lambda part: kernel(arrays, coordinates, out, *ranges[part]), len(ranges))
    _confirm(inside, indices, [len(array) for array in arrays])
    return torch.from_numpy(out)


def scatter(factors: Sequence[Tensor], indices: Tensor, slopes: Tensor) -> list[Tensor]:
    (arrays, constants), coordinates, numbers = _prepare(factors), _array(indices), _array(slopes)
    kernel = kernels.scatter(constants.order, constants.lanes, constants.dtype, _NAMES[coordinates.dtype])
    # A thread's own copy of the gradients pays only if it has more entries than the copy has rows.
    ranges = cuts(len(numbers), constants.lanes, at_most=len(numbers) // max(1, sum(map(len, arrays))))
    private = _private_gradients(arrays, len(ranges))

    def visit(part: int) -> bool:
        stages = _stages(private[part], *ranges[part])
        return all(kernel(arrays, coordinates, numbers, private[part], *stage) for stage in stages)

    _confirm(run(visit, len(ranges)), indices, [len(array) for array in arrays])
    return _summed(private, factors[0].shape[1])


def sort(indices: Tensor, values: Tensor, weights: Tensor | None, shape: Sequence[int], mode: int) -> Layout:
    coordinates, numbers = _coordinates(indices), _array(values)
    source = (coordinates, numbers, _weights(weights, numbers))
    ranges = cuts(len(numbers), 16, at_most=len(numbers) // shape[mode])
    counts = np.zeros((len(ranges), shape[mode]), np.int64)
    count = kernels.count_rows(_NAMES[coordinates.dtype])
    _confirm(
        run(lambda part: count(coordinates, mode, counts[part], *ranges[part]), len(ranges)), indices, shape
    )

    starts = np.concatenate([[0], counts.sum(0).cumsum()])
    places = starts[:-1] + counts.cumsum(0) - counts
    target = (np.empty((len(numbers), len(shape) - 1), np.int32), *map(np.empty_like, source[1:]))
    place = kernels.place_entries(len(shape), _NAMES[numbers.dtype], _NAMES[coordinates.dtype])
    sizes = np.array(shape, np.int64)
    inside = run(lambda part: place(source, target, sizes, mode, places[part], *ranges[part]), len(ranges))
    _confirm(inside, indices, shape)
    others, values, sorted_weights = map(torch.from_numpy, target)
    bounds = torch.from_numpy(starts)
    return Layout(mode, bounds, bounds, others, values, None if weights is None else sorted_weights)


def predict_sorted(factors: Sequence[Tensor], layout: Layout) -> Tensor:
    out = np.empty(len(layout), layout.values.detach().numpy().dtype)
    _visit(factors, layout, out, own=False, others=False)
    return torch.from_numpy(out)


def least_squares(factors: Sequence[Tensor], layout: Layout, gradient: bool) -> tuple[Tensor, list[Tensor]]:
    return _visit(factors, layout, None, own=gradient, others=gradient)


def row_gradients(factors: Sequence[Tensor], layout: Layout) -> tuple[Tensor, Tensor]:
    cost, (gradient,) = _visit(factors, layout, None, own=True, others=False)
    return cost, gradient


def _visit(
    factors: Sequence[Tensor], layout: Layout, predictions: np.ndarray | None, *, own: bool, others: bool
) -> tuple[Tensor, list[Tensor]]:
    """The cost, with the gradients of the layout's own factor and of the others as asked."""
    (arrays, constants), entries = _prepare(factors, None if others else len(layout)), _entries(layout)
    (factor, rest), rows, rank = layout.apart(arrays), layout.rows, factors[0].shape[1]
    kernel, width = kernels.least_squares(*constants, others), factor.shape[1]
    spans = _spans(entries[0], slice(0, rows), width, len(layout) // sum(map(len, rest)) if others else None)
    shared = _zeros((rows + len(spans), width), factor.dtype) if own else factor[:0]
    private = _private_gradients(rest, len(spans)) if others else [tuple(rest)] * len(spans)  # or unwritten

    def visit(part: int) -> float:
        out = entries[2][:0] if predictions is None else predictions, shared, private[part]
        cost, scratch, (top, first, last) = 0.0, _scratch(factor), spans[part]
        for start, end in _stages(private[part], first, last) if others else [(first, last)]:
            row = top if start == first else int(entries[0].searchsorted(start, "right")) - 1
            slot = rows + part if row == top else row
            cost += kernel((factor, tuple(rest)), entries, scratch, out, row, start, end, slot)
        return cost

    cost = torch.from_numpy(np.array(sum(run(visit, len(spans)))))
    if not own:
        return cost, []
    for part, (row, _, _) in enumerate(spans):
        shared[row] += shared[rows + part]
    gradients = _summed(private, rank) if others else []
    gradients.insert(layout.mode, _trimmed(shared[:rows], rank))
    return cost, gradients


def row_systems(factors: Sequence[Tensor], layout: Layout) -> Iterator[tuple[slice, Tensor, Tensor]]:
    (arrays, constants), entries = _prepare(factors, len(layout)), _entries(layout)
    (own, rest), rank, width = layout.apart(arrays), factors[0].shape[1], arrays[0].shape[1]
    kernel = kernels.row_systems(*constants, *_tile(rank, constants, own))

    blocks = list(layout.blocks(rank))
    slots = blocks[0].stop + torch.get_num_threads()
    # One buffer serves all blocks, because fresh pages cost more than the arithmetic on short rows.
    grams, gradients = _zeros((slots, width, width), own.dtype), _zeros((slots, width), own.dtype)

    def block(rows: slice) -> tuple[slice, Tensor, Tensor]:
        count = rows.stop - rows.start
        spans = _spans(entries[0], rows, width * width // 4, at_most=slots - count)
        if rows.start:
            grams.fill(0)
            gradients.fill(0)

        def visit(part: int) -> None:
            sums, spill = (grams, gradients), count + part
            kernel((own, tuple(rest)), entries, _scratch(own), sums, *spans[part], spill, rows.start)

        run(visit, len(spans))
        for part, (row, _, _) in enumerate(spans):
            grams[row - rows.start] += grams[count + part]
            gradients[row - rows.start] += gradients[count + part]
        return rows, torch.from_numpy(grams[:count, :rank, :rank]), torch.from_numpy(gradients[:count, :rank])

    return map(block, blocks)


def gram(factor: Tensor) -> Tensor:
    """factor' factor in float64, for half the work of a product. Only this back end has it."""
    array, rank = _padded(factor, padded_width(factor.shape[1])), factor.shape[1]
    width = array.shape[1]
    lanes = math.gcd(2 * TILE, 2 * register_bytes() // array.itemsize)
    kernel = kernels.factor_gram(_NAMES[array.dtype], TILE // 2 if register_bytes() == 32 else TILE, lanes)
    ranges = cuts(len(array), width * width // 2)

    def visit(part: int) -> np.ndarray:
        (first, last), total = ranges[part], np.zeros((width, width))
        for start in range(first, last, _TERMS_IN_FLOAT32):
            kernel(
                array, sums := _zeros(total.shape, array.dtype), start, min(start + _TERMS_IN_FLOAT32, last)
            )
            total += sums
        return total

    upper = np.triu(np.sum(run(visit, len(ranges)), axis=0)[:rank, :rank])
    return torch.from_numpy(upper + np.triu(upper, 1).T)


def conjugate_rows(factors: Sequence[Tensor], layout: Layout, system: SharedSystem, steps: int) -> Tensor:
    (arrays, constants), entries = _prepare(factors), _entries(layout)
    (own, rest), width = layout.apart(arrays), constants.lanes
    lanes = math.gcd(width, 2 * _lanes(own))
    kernel = conjugate.conjugate_rows(constants.order, width, constants.dtype, lanes)

    def panels(matrix: Tensor | None) -> np.ndarray:
        if matrix is None:
            return np.empty((0, lanes), own.dtype)
        square = np.pad(_array(matrix), (0, width - len(matrix))).reshape(width, -1, lanes)
        stored = _zeros((width * width // lanes, lanes), own.dtype)
        stored[:] = square.swapaxes(0, 1).reshape(-1, lanes)
        return stored

    parts = (
        *(_padded(each, width) for each in system[:2]),
        panels(system.shared),
        panels(system.inverse),
        _padded(system.diagonal[None], width),
        own.dtype.type(system.share),
    )
    work, out = entries[0] + width // 4 * np.arange(layout.rows + 1), np.empty_like(own)
    ranges = work.searchsorted(cuts(int(work[-1]), steps * width)).tolist()

    def visit(part: int) -> None:
        scratch = (
            tuple(_zeros((conjugate.VECTORS, conjugate.GROUP, width), own.dtype)),
            np.zeros(conjugate.GROUP, own.dtype),
        )
        kernel((own, tuple(rest)), entries, parts, scratch, out, steps, *ranges[part])

    run(visit, len(ranges))
    return _trimmed(out, factors[0].shape[1])


def solve_rows(gram: Tensor, gradient: Tensor, lower: Tensor | None) -> Tensor:
    if lower is None:
        return _row_steps(gram, gradient, gradient[:0], rounds=0)
    return _row_steps(gram, gradient, lower, rounds=_BOUNDED_ROUNDS)


def draw_rows(gram: Tensor, gradient: Tensor, noise: Tensor) -> Tensor:
    return _row_steps(gram, gradient, noise, rounds=0)


def _row_steps(gram: Tensor, gradient: Tensor, extra: Tensor, *, rounds: int) -> Tensor:
    grams, gradients = gram.numpy(), gradient.numpy()
    (count, rank), lanes = gradients.shape, solve.LANES
    systems = (grams, gradients, extra.numpy())
    kernel = solve.solve_rows(_NAMES[grams.dtype], rounds)
    out, ranges = np.empty((count, rank), grams.dtype), cuts(count, rank**3 * (1 + rounds) // 2)

    def visit(part: int) -> None:
        matrices = tuple(_zeros((2, rank * (rank + 1) // 2, lanes), np.dtype("float64")))
        vectors = tuple(_zeros((solve.VECTORS, rank, lanes), np.dtype("float64")))
        kernel(systems, out, matrices, vectors, damping(gram.dtype), *ranges[part])

    run(visit, len(ranges))
    return torch.from_numpy(out)


def draw_biased_rows(
    model: tuple[Sequence[Tensor], Sequence[Tensor], float],
    layout: Layout,
    precision: Tensor,
    pulls: Tensor,
    noise: Tensor,
) -> tuple[Tensor, Tensor]:
    """The minimum of each row's cost plus a prior's, and a draw around it. Only this back end has it.

    Args:
        model: The factors, biases and offset. A row x of the layout's mode is its factor's, then its bias.
        precision, pulls: The prior costs x' precision x / 2 - pulls[row]' x.
        noise: As in `draw_rows`.
    """
    (rest, (_, width, _, dtype)), entries = _prepare(layout.apart(model[0])[1]), _entries(layout)[:4]
    others = rest, tuple(map(_array, layout.apart(model[1])[1])), rest[0].dtype.type(model[2])
    kernel = biased.draw_biased_rows(len(rest) + 1, width, dtype, _lanes(rest[0]))
    prior, size = (_array(precision), _array(pulls), _array(noise), damping(noise.dtype)), len(precision)
    out = np.empty_like(prior[1]), np.empty_like(prior[1])
    work = entries[0] + _ENTRIES_PER_SOLVE * np.arange(layout.rows + 1)
    ranges = work.searchsorted(cuts(int(work[-1]), width * width // 4)).tolist()
    rooms = _zeros((len(ranges), 2 * kernels.BATCH + width + 2, width), rest[0].dtype)
    lane_rooms = _zeros((len(ranges), size * (size + 11) // 2, biased.ROWS_TOGETHER[dtype]), rest[0].dtype)

    def visit(part: int) -> None:
        kernel(others, entries, prior, out, rooms[part], lane_rooms[part], *ranges[part])

    run(visit, len(ranges))
    return torch.from_numpy(out[0]), torch.from_numpy(out[1])
