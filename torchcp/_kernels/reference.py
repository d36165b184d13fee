"""The primitives in plain PyTorch: their definition, the tests' oracle, and the path for any device.

Every back end has the public functions of this module, with the same signatures. Entries are taken
in chunks, so memory is bounded unless autograd is recording.
"""

import functools
import operator
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from .._base.arguments import check_range
from .._base.precision import wide, widest
from .._base.systems import solve_each
from .conjugate import conjugate_by
from .layout import Layout, SharedSystem

_CHUNK_NUMBERS, _DEVICE_CHUNK_NUMBERS = 1 << 22, 1 << 26
_SORTED_AT_ONCE = 1 << 26


def damping(dtype: torch.dtype) -> float:
    """The share added to a Gram matrix's diagonal, which rounding may have left singular.

    Systems are solved for a step, so this slows the worst directions but moves no solution.
    """
    return float(torch.finfo(dtype).eps ** 0.75)


def components(factors: Sequence[Tensor], indices: Tensor) -> Tensor:
    """The product of each entry's rows, shape (Q, R)."""
    rows = [factor.index_select(0, indices[:, mode]) for mode, factor in enumerate(factors)]
    return functools.reduce(operator.mul, rows)


def _chunks(first: int, last: int, numbers_each: int, like: Tensor) -> list[slice]:
    step = max(1, (_CHUNK_NUMBERS if like.is_cpu else _DEVICE_CHUNK_NUMBERS) // numbers_each)
    return [slice(start, min(start + step, last)) for start in range(first, max(last, first + 1), step)]


def summing_dtype(factor: Tensor, entries: int) -> torch.dtype:
    """The dtype in which to add up a term of each entry by row. Long float32 sums drift.

    With more rows than entries, a wider copy would cost more than all else.
    """
    return widest(factor) if entries >= factor.shape[0] else factor.dtype


def predict(factors: Sequence[Tensor], indices: Tensor) -> Tensor:
    """The model's value at each row of the (Q, N) indices."""
    chunks = _chunks(0, indices.shape[0], factors[0].shape[1], indices)
    return _joined([components(factors, indices[chunk]).sum(1) for chunk in chunks])


def _joined(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts)


def scatter(factors: Sequence[Tensor], indices: Tensor, slopes: Tensor) -> list[Tensor]:
    """The gradient of `slopes @ predict(factors, indices)` with respect to each factor."""
    gradients: list[Tensor] = []
    for chunk in _chunks(0, indices.shape[0], factors[0].shape[1], indices):
        _add_gradients(gradients, factors, indices[chunk], slopes[chunk], indices.shape[0])
    return [gradient.to(factors[0].dtype) for gradient in gradients]


def _add_gradients(
    gradients: list[Tensor], factors: Sequence[Tensor], indices: Tensor, slopes: Tensor, entries: int
) -> None:
    """Add a chunk's part to the gradients. The first chunk creates them, batched under `vmap` as it is."""
    columns = indices.unbind(1)
    rows = [factor.index_select(0, column) for factor, column in zip(factors, columns)]
    for mode, factor in enumerate(factors):
        terms = functools.reduce(operator.mul, rows[:mode] + rows[mode + 1 :], slopes[:, None])
        terms = terms.to(summing_dtype(factor, entries))
        if mode < len(gradients):
            gradients[mode].index_add_(0, columns[mode], terms)
        else:
            gradients.append(torch.zeros_like(factor, dtype=terms.dtype).index_add(0, columns[mode], terms))


def sort(indices: Tensor, values: Tensor, weights: Tensor | None, shape: Sequence[int], mode: int) -> Layout:
    """The entries by their index in `mode`; those of one row keep their order."""
    check_range(indices, shape)  # whoever reads a layout trusts it
    if len(values) > _SORTED_AT_ONCE:
        return _sort_in_chunks(indices, values, weights, shape, mode)
    rows, order = indices[:, mode].int().sort(stable=True)
    starts = torch.searchsorted(rows, torch.arange(shape[mode] + 1, dtype=rows.dtype, device=rows.device))
    others = torch.stack(
        [indices[:, other].int()[order] for other in range(len(shape)) if other != mode], dim=1
    )
    sorted_weights = None if weights is None else weights[order]
    return Layout(mode, starts, starts.cpu(), others, values[order], sorted_weights)


def _sort_in_chunks(
    indices: Tensor, values: Tensor, weights: Tensor | None, shape: Sequence[int], mode: int
) -> Layout:
    """Sorting takes several times the memory of its result, so chunks are sorted and put in their places."""
    chunks = [slice(first, first + _SORTED_AT_ONCE) for first in range(0, len(values), _SORTED_AT_ONCE)]
    counts = (torch.bincount(indices[chunk, mode], minlength=shape[mode]) for chunk in chunks)
    starts = torch.nn.functional.pad(functools.reduce(torch.add, counts).cumsum(0), (1, 0))
    others = indices.new_empty(len(values), len(shape) - 1, dtype=torch.int32)
    sorted_weights = None if weights is None else torch.empty_like(weights)
    whole = Layout(mode, starts, starts.cpu(), others, torch.empty_like(values), sorted_weights)
    free = starts[:-1].clone()  # each row's next place
    for chunk in chunks:
        part = sort(indices[chunk], values[chunk], None if weights is None else weights[chunk], shape, mode)
        places = (
            torch.arange(len(part), device=free.device) + (free - part.starts[:-1])[part.row_of(0, len(part))]
        )
        for target, source in zip(
            (others, whole.values, sorted_weights), (part.others, part.values, part.weights)
        ):
            if target is not None and source is not None:
                target[places] = source
        free += part.starts.diff()
    return whole


def _designs(
    factors: Sequence[Tensor], layout: Layout, rows: slice, numbers_each: int
) -> Iterator[tuple[slice, Tensor, Tensor, Tensor]]:
    """Chunks of some rows' entries, with each one's row, product of the other factors, and prediction."""
    own, rest = layout.apart(factors)
    for chunk in _chunks(*layout.span(rows), numbers_each, own):
        row, design = layout.row_of(chunk.start, chunk.stop), components(rest, layout.others[chunk])
        yield chunk, row, design, (design * own.index_select(0, row)).sum(1)


def predict_sorted(factors: Sequence[Tensor], layout: Layout) -> Tensor:
    """The model's value at each entry, in the layout's order."""
    return _joined([each[-1] for each in _designs(factors, layout, slice(0, -1), factors[0].shape[1])])


def weighted_cost(prediction: Tensor, values: Tensor, weights: Tensor | None, background: float) -> Tensor:
    """The total cost of entries in the widest dtype, as `Layout` defines it."""
    squares = wide(prediction - values).square()
    squares = squares if weights is None else weights * squares
    return (squares - background * wide(prediction).square() if background else squares).sum() / 2


def entry_cost(prediction: Tensor, layout: Layout, chunk: slice = slice(None)) -> Tensor:
    """The total cost of a range of entries."""
    weights = None if layout.weights is None else layout.weights[chunk]
    return weighted_cost(prediction, layout.values[chunk], weights, layout.background)


def entry_slopes(prediction: Tensor, layout: Layout, chunk: slice = slice(None)) -> Tensor:
    """The derivative of each one's cost."""
    slopes = prediction - layout.values[chunk]
    slopes = slopes if layout.weights is None else slopes * layout.weights[chunk]
    return slopes - layout.background * prediction if layout.background else slopes


def least_squares(factors: Sequence[Tensor], layout: Layout, gradient: bool) -> tuple[Tensor, list[Tensor]]:
    """The layout's cost in the widest dtype and, if asked for, its gradient with respect to each factor."""
    costs, gradients = [], list[Tensor]()
    for chunk, _, _, prediction in _designs(factors, layout, slice(0, -1), factors[0].shape[1]):
        costs.append(entry_cost(prediction, layout, chunk))
        if gradient:
            indices, slopes = layout.indices(chunk.start, chunk.stop), entry_slopes(prediction, layout, chunk)
            _add_gradients(gradients, factors, indices, slopes, len(layout))
    return functools.reduce(operator.add, costs), [each.to(factors[0].dtype) for each in gradients]


def row_gradients(factors: Sequence[Tensor], layout: Layout) -> tuple[Tensor, Tensor]:
    """The cost, and its gradient with respect to the factor of the layout's own mode alone."""
    own, costs = factors[layout.mode], []
    gradient = torch.zeros_like(own, dtype=summing_dtype(own, len(layout)))
    for chunk, row, design, prediction in _designs(factors, layout, slice(0, -1), own.shape[1]):
        costs.append(entry_cost(prediction, layout, chunk))
        terms = entry_slopes(prediction, layout, chunk)[:, None] * design
        gradient.index_add_(0, row, terms.to(gradient.dtype))
    return functools.reduce(operator.add, costs), gradient.to(own.dtype)


def row_systems(factors: Sequence[Tensor], layout: Layout) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """For each of the layout's blocks of B rows: the rows, and their cost's Hessian and gradient.

    With the other factors fixed the cost is quadratic in each row, so these (B, R, R) Gram matrices
    and (B, R) gradients are the rows' normal equations. The caller may overwrite both, and so
    may the next block.
    """
    own, rank = factors[layout.mode], factors[0].shape[1]
    for rows in layout.blocks(rank):  # the gradient is summed as one more column
        sums = own.new_zeros(rows.stop - rows.start, rank, rank + 1, dtype=widest(own))
        for chunk, row, design, prediction in _designs(factors, layout, rows, rank * (rank + 1)):
            weighted = design if layout.weights is None else design * layout.weights[chunk, None]
            weighted = weighted - layout.background * design if layout.background else weighted
            right = torch.cat([weighted, entry_slopes(prediction, layout, chunk)[:, None]], 1)
            terms = wide(design)[:, :, None] * right[:, None, :]
            sums.index_add_(0, row - rows.start if rows.start else row, terms)
        sums = sums.to(own.dtype)
        yield rows, sums[:, :, :rank], sums[:, :, rank]


def conjugate_rows(factors: Sequence[Tensor], layout: Layout, system: SharedSystem, steps: int) -> Tensor:
    """For each row, its move in that many steps of preconditioned conjugate gradients on the whole system."""
    return conjugate_by(lambda *entries: row_gradients(*entries)[1], factors, layout, system, steps)


def solve_rows(gram: Tensor, gradient: Tensor, lower: Tensor | None) -> Tensor:
    """For each row, the step s that minimises `gradient @ s + s @ gram @ s / 2`, with s >= lower <= 0.

    A variable without curvature stays where it is. With bounds there is a fixed number of rounds, so that
    nothing waits for the device. None goes uphill, and the result is exact once the active bounds are found.
    """
    dtype, gram, slope = gram.dtype, _damped(gram), wide(gradient)
    curved = gram.diagonal(dim1=1, dim2=2) > 0
    identity = torch.eye(gram.shape[1], dtype=gram.dtype, device=gram.device)

    def newton(free: Tensor) -> Tensor:
        system = torch.where(free[:, :, None] & free[:, None, :], gram, identity)
        return solve_each(system, torch.where(free, -slope, 0))

    if lower is None:
        return newton(curved).to(dtype)
    step, lower = torch.zeros_like(slope), wide(lower)
    lengths = torch.linspace(1, 0, 4, dtype=gram.dtype, device=gram.device).expand(len(gram), -1)
    for turn in range(4):
        # Of a few lengths of the Newton step, each clipped to the bounds, the best is taken. One of them ends
        # just past the first bound that it meets, and surely descends. The rounds free, of the variables
        # that their bounds hold back: all, none, the one that pulls hardest, which cannot jam, and all.
        free = inside = step > lower
        if turn != 1:
            pulls = slope.where(~inside, 0)
            free = inside | (pulls < 0) & (pulls == pulls.amin(1, keepdim=True) if turn == 2 else True)
        direction = newton(curved & free)
        room = torch.where(inside & (direction < 0), (lower - step) / direction, 1).amin(1, keepdim=True)
        tried = torch.cat([lengths, room.clamp(max=1) * (1 + damping(gram.dtype))], 1)[:, :, None]
        ends = torch.addcmul(step[:, None], tried, direction[:, None]).maximum(lower[:, None])
        moves = ends - step[:, None]
        slopes = torch.baddbmm(slope[:, None], moves, gram)
        best = (moves * (slopes + slope[:, None])).sum(2).argmin(1)[:, None, None].expand_as(ends[:, :1])
        step, slope = ends.gather(1, best)[:, 0], slopes.gather(1, best)[:, 0]
    return step.to(dtype)


def _damped(gram: Tensor) -> Tensor:
    damped = gram.to(widest(gram), copy=True)
    damped.diagonal(dim1=1, dim2=2).mul_(1 + damping(gram.dtype))
    return damped


def draw_rows(gram: Tensor, gradient: Tensor, noise: Tensor) -> Tensor:
    """For each row, the step of `solve_rows` plus L'^-1 noise, where gram = L L' is positive definite.

    With standard normal noise, the step is a draw from the normal distribution whose precision is `gram`.
    """
    dtype, (root, failed) = gram.dtype, torch.linalg.cholesky_ex(_damped(gram))
    whitened = noise[:, :, None] - torch.linalg.solve_triangular(
        root, wide(gradient)[:, :, None], upper=False
    )
    step = torch.linalg.solve_triangular(root.mT, whitened, upper=True)[:, :, 0]
    return step.masked_fill(failed[:, None] > 0, 0).to(dtype)  # a row that is singular to rounding stays
