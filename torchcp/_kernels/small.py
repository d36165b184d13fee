"""The primitives for small problems on a CPU, which would never repay loading a compiler.

At this size the calls cost more than the arithmetic, and NumPy's cost a fraction of PyTorch's.
"""

import functools
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from .._base.arguments import check_range
from . import reference
from .layout import Layout
from .reference import conjugate_rows as conjugate_rows
from .reference import damping
from .reference import draw_rows as draw_rows
from .reference import sort as sort

_MOST_PADDING = 32  # places for each entry
_MOST_UNKNOWNS = 48  # of a row; beyond that NumPy's BLAS starts threads, which would fight PyTorch's
_PIVOTS = 4  # guesses at the bounds that hold, after which a row goes to the reference
_quiet = np.errstate(all="ignore")  # as in PyTorch, NaN and infinity just spread


def _rows(factors: Sequence[Tensor], columns: Sequence[np.ndarray]) -> list[np.ndarray]:
    return [factor.detach().numpy().take(column, 0) for factor, column in zip(factors, columns)]


def _product(rows: Sequence[np.ndarray]) -> np.ndarray:
    return functools.reduce(np.multiply, rows)


def _columns(layout: Layout) -> list[np.ndarray]:
    """The entries' indices in each mode."""
    starts, columns = layout.starts.numpy(), list(layout.others.numpy().T)
    columns.insert(layout.mode, np.arange(layout.rows).repeat(starts[1:] - starts[:-1]))
    return columns


def _gradient(
    factor: Tensor, mode: int, rows: list[np.ndarray], column: np.ndarray, slopes: np.ndarray
) -> Tensor:
    terms = _product([slopes[:, None], *rows[:mode], *rows[mode + 1 :]])
    cells = column[:, None] * factor.shape[1] + np.arange(factor.shape[1])
    sums = np.bincount(cells.ravel(), terms.ravel(), factor.numel())
    return torch.from_numpy(sums.astype(terms.dtype).reshape(factor.shape))


def _slopes(layout: Layout, predictions: np.ndarray) -> tuple[Tensor, np.ndarray]:
    """The cost, and its derivative in each prediction."""
    residuals = predictions - layout.values.detach().numpy()
    slopes = residuals if layout.weights is None else residuals * layout.weights.detach().numpy()
    twice = np.multiply(slopes, residuals, dtype=np.float64).sum()
    if layout.background:
        twice -= layout.background * np.square(predictions, dtype=np.float64).sum()
        slopes = slopes - layout.background * predictions
    return torch.from_numpy(np.array(twice / 2)), slopes


@_quiet
def predict(factors: Sequence[Tensor], indices: Tensor) -> Tensor:
    check_range(indices, [len(factor) for factor in factors])
    return torch.from_numpy(np.einsum("qr->q", _product(_rows(factors, list(indices.numpy().T)))))


@_quiet
def scatter(factors: Sequence[Tensor], indices: Tensor, slopes: Tensor) -> list[Tensor]:
    check_range(indices, [len(factor) for factor in factors])
    rows, numbers = _rows(factors, columns := list(indices.numpy().T)), slopes.detach().numpy()
    return [_gradient(factor, n, rows, columns[n], numbers) for n, factor in enumerate(factors)]


@_quiet
def predict_sorted(factors: Sequence[Tensor], layout: Layout) -> Tensor:
    return torch.from_numpy(np.einsum("qr->q", _product(_rows(factors, _columns(layout)))))


@_quiet
def _cost(factors: Sequence[Tensor], layout: Layout, modes: Sequence[int]) -> tuple[Tensor, list[Tensor]]:
    rows = _rows(factors, columns := _columns(layout))
    cost, slopes = _slopes(layout, np.einsum("qr->q", _product(rows)))
    return cost, [_gradient(factors[n], n, rows, columns[n], slopes) for n in modes]


def least_squares(factors: Sequence[Tensor], layout: Layout, gradient: bool) -> tuple[Tensor, list[Tensor]]:
    return _cost(factors, layout, range(len(factors) * gradient))


def row_gradients(factors: Sequence[Tensor], layout: Layout) -> tuple[Tensor, Tensor]:
    cost, (gradient,) = _cost(factors, layout, [layout.mode])
    return cost, gradient


@_quiet
def row_systems(factors: Sequence[Tensor], layout: Layout) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """With every row padded to the longest, all Gram matrices are one batched product."""
    starts, (own, rest), rank = layout.starts.numpy(), layout.apart(factors), factors[0].shape[1]
    counts = starts[1:] - starts[:-1]
    if not 0 < layout.rows * (longest := counts.max()) <= _MOST_PADDING * len(layout):
        return reference.row_systems(factors, layout)
    inside = np.arange(longest) < counts[:, None]
    places = (starts[:-1, None] + np.arange(longest)) * inside
    designs = _product(_rows(rest, [column.take(places) for column in layout.others.numpy().T]))
    designs.reshape(-1, rank)[np.flatnonzero(~inside)] = 0
    slopes = _slopes(layout, (designs @ own.detach().numpy()[:, :, None])[:, :, 0][inside])[1]
    gradients = torch.from_numpy((slopes.take(places)[:, None] @ designs)[:, 0])
    left = right = torch.from_numpy(designs)
    if layout.weights is not None or layout.background:
        weights = 1 if layout.weights is None else layout.weights.detach().numpy().take(places)[:, :, None]
        right = torch.from_numpy(designs * (weights - layout.background))
    return ((rows, left[rows].mT.bmm(right[rows]), gradients[rows]) for rows in layout.blocks(rank))


@_quiet
def solve_rows(gram: Tensor, gradient: Tensor, lower: Tensor | None) -> Tensor:
    """With bounds, a few rounds of block pivoting mostly find the exact solution."""
    if gram.shape[1] > _MOST_UNKNOWNS:
        return reference.solve_rows(gram, gradient, lower)
    matrices, slopes = gram.numpy().astype(np.float64), gradient.numpy().astype(np.float64)
    diagonals, identity = np.einsum("bii->bi", matrices), np.eye(gram.shape[1])
    diagonals *= 1 + damping(gram.dtype)
    curved, floor = diagonals > 0, np.full_like(slopes, -np.inf) if lower is None else lower.numpy()
    free = curved & ((floor < 0) | (slopes < 0))
    for _ in range(_PIVOTS):
        systems = matrices if free.all() else np.where(free[:, :, None], matrices, identity)
        held = np.where(curved & ~free, floor, 0)
        try:
            steps = np.where(
                free, np.linalg.solve(systems, np.where(free, -slopes, held)[:, :, None])[:, :, 0], held
            )
        except np.linalg.LinAlgError:
            break
        pulls = 0 if lower is None else slopes + (matrices @ steps[:, :, None])[:, :, 0]
        if not (wrong := curved & np.where(free, steps < floor, pulls < 0)).any():
            return torch.from_numpy(steps).to(gram.dtype)
        free ^= wrong
    return reference.solve_rows(gram, gradient, lower)
