"""The primitives in plain PyTorch: their definition, the tests' oracle, and the path for any device.

Every back end has the public functions of this module, with the same signatures. Entries are taken
in chunks, so memory is bounded unless autograd is recording.
"""

import functools
import operator
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from .._arguments import check_range
from ._layout import Layout

_CHUNK_NUMBERS = 1 << 22
BOUNDED_ROUNDS = 3


def damping(dtype: torch.dtype) -> float:
    """The share added to a Gram matrix's diagonal, which rounding may have left singular.

    Systems are solved for a step, so this slows the worst directions but moves no solution.
    """
    return float(torch.finfo(dtype).eps ** 0.75)


def components(factors: Sequence[Tensor], indices: Tensor) -> Tensor:
    """The product of each entry's rows, shape (Q, R)."""
    rows = [factor.index_select(0, indices[:, mode]) for mode, factor in enumerate(factors)]
    return functools.reduce(operator.mul, rows)


def _chunks(first: int, last: int, numbers_each: int) -> list[slice]:
    step = max(1, _CHUNK_NUMBERS // numbers_each)
    return [slice(start, min(start + step, last)) for start in range(first, max(last, first + 1), step)]


def _design(factors: Sequence[Tensor], indices: Tensor, mode: int) -> Tensor:
    rows = [
        factor.index_select(0, indices[:, other]) for other, factor in enumerate(factors) if other != mode
    ]
    return functools.reduce(operator.mul, rows)


def predict(factors: Sequence[Tensor], indices: Tensor) -> Tensor:
    """The model's value at each row of the (Q, N) indices."""
    chunks = _chunks(0, indices.shape[0], factors[0].shape[1])
    return torch.cat([components(factors, indices[chunk]).sum(1) for chunk in chunks])


def scatter(factors: Sequence[Tensor], indices: Tensor, slopes: Tensor) -> list[Tensor]:
    """The gradient of `slopes @ predict(factors, indices)` with respect to each factor."""
    gradients: list[Tensor] = []
    for chunk in _chunks(0, indices.shape[0], factors[0].shape[1]):
        _add_gradients(gradients, factors, indices[chunk], slopes[chunk])
    return gradients


def _add_gradients(
    gradients: list[Tensor], factors: Sequence[Tensor], indices: Tensor, slopes: Tensor
) -> None:
    """Add a chunk's part to the gradients. The first chunk creates them, batched under `vmap` as it is."""
    for mode, factor in enumerate(factors):
        terms = slopes[:, None] * _design(factors, indices, mode)
        if mode < len(gradients):
            gradients[mode].index_add_(0, indices[:, mode], terms)
        else:
            gradients.append(torch.zeros_like(factor).index_add(0, indices[:, mode], terms))


def sort(indices: Tensor, values: Tensor, weights: Tensor | None, shape: Sequence[int], mode: int) -> Layout:
    """The entries by their index in `mode`; those of one row keep their order."""
    check_range(indices, shape)  # whoever reads a layout trusts it
    rows, order = indices[:, mode].sort(stable=True)
    starts = torch.searchsorted(rows, torch.arange(shape[mode] + 1, dtype=rows.dtype, device=rows.device))
    others = torch.stack([indices[order, other].int() for other in range(len(shape)) if other != mode], dim=1)
    return Layout(mode, starts, others, values[order], None if weights is None else weights[order])


def predict_sorted(factors: Sequence[Tensor], layout: Layout) -> Tensor:
    """The model's value at each entry, in the layout's order."""
    chunks = _chunks(0, len(layout), factors[0].shape[1])
    return torch.cat([predict(factors, layout.indices(chunk.start, chunk.stop)) for chunk in chunks])


def weighted_cost(prediction: Tensor, values: Tensor, weights: Tensor | None, background: float) -> Tensor:
    """The total cost of entries in float64, as `Layout` defines it."""
    squares = (prediction - values).double().square()
    squares = squares if weights is None else weights * squares
    return (squares - background * prediction.double().square()).sum() / 2


def entry_costs(
    prediction: Tensor, layout: Layout, chunk: slice = slice(None)
) -> tuple[Tensor, Tensor, Tensor]:
    """The total cost of a range of entries, and each one's first and second derivative."""
    values, background = layout.values[chunk], layout.background
    weights = torch.ones_like(values) if layout.weights is None else layout.weights[chunk]
    slopes = weights * (prediction - values) - background * prediction
    return weighted_cost(prediction, values, weights, background), slopes, weights - background


def least_squares(factors: Sequence[Tensor], layout: Layout, gradient: bool) -> tuple[Tensor, list[Tensor]]:
    """The layout's cost in float64 and, if asked for, its gradient with respect to each factor."""
    total = factors[0].new_zeros((), dtype=torch.float64)
    gradients: list[Tensor] = []
    for chunk in _chunks(0, len(layout), factors[0].shape[1]):
        indices = layout.indices(chunk.start, chunk.stop)
        cost, slopes, _ = entry_costs(predict(factors, indices), layout, chunk)
        total = total + cost
        if gradient:
            _add_gradients(gradients, factors, indices, slopes)
    return total, gradients


def row_systems(factors: Sequence[Tensor], layout: Layout) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """For each of the layout's blocks of B rows: the rows, and their cost's Hessian and gradient.

    With the other factors fixed the cost is quadratic in each row, so these (B, R, R) Gram matrices
    and (B, R) gradients are the rows' normal equations. The caller may overwrite both, and so
    may the next block.
    """
    rank = factors[0].shape[1]
    for rows in layout.blocks(rank):
        gram = factors[0].new_zeros(rows.stop - rows.start, rank, rank)
        gradient = factors[0].new_zeros(rows.stop - rows.start, rank)
        for chunk in _chunks(int(layout.starts[rows.start]), int(layout.starts[rows.stop]), rank * rank):
            indices = layout.indices(chunk.start, chunk.stop)
            design, row = _design(factors, indices, layout.mode), indices[:, layout.mode] - rows.start
            _, slopes, curvatures = entry_costs(predict(factors, indices), layout, chunk)
            gram.index_add_(0, row, (curvatures[:, None] * design)[:, :, None] * design[:, None, :])
            gradient.index_add_(0, row, slopes[:, None] * design)
        yield rows, gram, gradient


def solve_rows(gram: Tensor, gradient: Tensor, lower: Tensor | None) -> Tensor:
    """For each row, the step s that minimises `gradient @ s + s @ gram @ s / 2`, with s >= lower <= 0.

    A variable without curvature stays where it is. With bounds, a fixed number of rounds each make a
    sweep of coordinate descent and a Newton step among the free variables. Neither goes uphill, and
    the result is exact once the active bounds are found.
    """
    dtype, share = gram.dtype, damping(gram.dtype)
    gram, gradient = gram.to(torch.float64, copy=True), gradient.double()
    diagonal = gram.diagonal(dim1=1, dim2=2).mul_(1 + share)
    curved = diagonal > 0

    def newton(slope: Tensor, free: Tensor) -> Tensor:
        system = gram * (free[:, :, None] & free[:, None, :]) + torch.diag_embed(~free)
        return -torch.linalg.solve_ex(system, slope * free).result

    if lower is None:
        return newton(gradient, curved).to(dtype)
    step, lower = torch.zeros_like(gradient), lower.double()
    for _ in range(BOUNDED_ROUNDS):
        for k in range(step.shape[1]):
            slope = gradient[:, k] + (gram[:, k] * step).sum(1)
            move = torch.where(curved[:, k], slope / diagonal[:, k], 0)
            step[:, k] = torch.maximum(step[:, k] - move, lower[:, k])
        direction = newton(gradient + (gram * step[:, None]).sum(2), curved & (step > lower))
        room = torch.where(direction < 0, (lower - step) / direction, 1).amin(1, keepdim=True)
        step = torch.maximum(step + room.clamp(max=1) * direction, lower)
    return step.to(dtype)


def draw_rows(gram: Tensor, gradient: Tensor, noise: Tensor) -> Tensor:
    """For each row, the step of `solve_rows` plus L'^-1 noise, where gram = L L' is positive definite.

    With standard normal noise, the step is a draw from the normal distribution whose precision is `gram`.
    """
    dtype, gram = gram.dtype, gram.to(torch.float64, copy=True)
    gram.diagonal(dim1=1, dim2=2).mul_(1 + damping(dtype))
    root, failed = torch.linalg.cholesky_ex(gram)
    whitened = noise[:, :, None] - torch.linalg.solve_triangular(
        root, gradient[:, :, None].double(), upper=False
    )
    step = torch.linalg.solve_triangular(root.mT, whitened, upper=True)[:, :, 0]
    return step.masked_fill(failed[:, None] > 0, 0).to(dtype)  # a row that is singular to rounding stays
