"""The primitives of a dense array, as matrix products on any device.

The modes are cut into two sides, which makes the array a matrix without a copy. Its product with the
Khatri-Rao product of one side's factors is a partial result that serves every mode of the other side. So a
sweep reads the array twice, whatever its order.
"""

import functools
import importlib
import math
from collections.abc import Sequence
from types import ModuleType

import torch
from torch import Tensor

from .._base.memory import large_empty
from .._base.precision import wide, widest

_BLOCK_CELLS, _DEVICE_BLOCK_CELLS = 1 << 20, 1 << 26
# A CPU has kernels for fewer vectors than this, and for a matrix of at least so many columns and cells.
_THIN = 16
_LEAST_COLUMNS = 400
_LEAST_CELLS = 1 << 22


def khatri_rao(factors: Sequence[Tensor]) -> Tensor:
    """A row for each cell, with the last mode fastest."""
    return functools.reduce(lambda left, right: (left[:, None] * right[None]).flatten(0, 1), factors)


def even_cut(shape: Sequence[int]) -> int:
    """The number of modes on the left, at which the two sides are most alike in size."""
    cut = 1
    while cut < len(shape) - 1 and _cells(shape[:cut]) < _cells(shape[cut + 1 :]):
        cut += 1
    return cut


def _cells(sizes: Sequence[int]) -> int:
    return functools.reduce(lambda a, b: a * b, sizes)  # which, unlike `math.prod`, a compiler can trace


def side_sizes(shape: Sequence[int]) -> tuple[int, int]:
    cut = even_cut(shape)
    return math.prod(shape[:cut]), math.prod(shape[cut:])


def full_array(factors: Sequence[Tensor]) -> Tensor:
    """All cells of a CP model, differentiably."""
    shape = [factor.shape[0] for factor in factors]
    cut = even_cut(shape)
    return (khatri_rao(factors[:cut]) @ khatri_rao(factors[cut:]).T).reshape(shape)


def mode_products(array: Tensor, matrices: Sequence[Tensor | None]) -> Tensor:
    """The array with each mode contracted with the rows of its (I, R) matrix; None leaves a mode as it is."""
    given = [(mode, matrix) for mode, matrix in enumerate(matrices) if matrix is not None]
    for mode, matrix in sorted(given, key=lambda pair: pair[1].shape[1] / pair[1].shape[0]):  # shrink first
        before, after = array.shape[:mode], array.shape[mode + 1 :]
        if after:
            array = (matrix.T @ array.reshape(*before, matrix.shape[0], -1)).unflatten(-1, after)
        else:
            array = array @ matrix
    return array


def pair_products(factor: Tensor) -> Tensor:
    """The products of a factor's columns, each pair once: (I, R) -> (I, R (R + 1) / 2)."""
    first, second = torch.triu_indices(factor.shape[1], factor.shape[1], device=factor.device)
    return factor[:, first] * factor[:, second]


def pair_places(rank: int, device: torch.device) -> Tensor:
    """For each element of a symmetric (R, R) matrix, its column in `pair_products`."""
    numbers = torch.arange(rank, device=device)
    low, high = numbers[:, None].minimum(numbers), numbers[:, None].maximum(numbers)
    return low * (2 * rank - low - 1) // 2 + high


class Contractions:
    """The inner products of one contiguous array with the components of CP models.

    Each side's partial result is kept for as long as the other side's factors keep their values.
    """

    def __init__(self, array: Tensor) -> None:
        cut = even_cut(array.shape)
        self._sides = range(cut), range(cut, array.ndim)
        self._matrix = array.view(side_sizes(array.shape))
        self._kept: dict[int, tuple[list[Tensor], Tensor]] = {}

    def along(self, factors: Sequence[Tensor], mode: int) -> Tensor:
        """The array's unfolding times the Khatri-Rao product of the other factors: (I, R), in float64."""
        side = int(mode in self._sides[1])
        own = self._sides[side]
        return _reduced(self._partial(factors, side), [factors[n] for n in own], mode - own.start)

    def total(self, factors: Sequence[Tensor]) -> Tensor:
        """The inner product of the array with each component, in float64."""
        mode = len(factors) - 1 if self._is_kept(factors, 1) else 0
        return (self.along(factors, mode) * factors[mode]).sum(0)

    def _is_kept(self, factors: Sequence[Tensor], side: int) -> bool:
        others = (factors[mode] for mode in self._sides[1 - side])
        return side in self._kept and all(map(torch.equal, self._kept[side][0], others))

    def _partial(self, factors: Sequence[Tensor], side: int) -> Tensor:
        """Shape (R, cells of this side)."""
        if not self._is_kept(factors, side):
            self._kept.pop(side, None)
            others = [factors[mode].clone() for mode in self._sides[1 - side]]
            vectors = _cell_vectors(others)
            product = _combinations if side else _inner_products
            self._kept[side] = others, product(vectors, self._matrix)
        return self._kept[side][1]


def least_squares(
    factors: Sequence[Tensor], values: Tensor, weights: Tensor | None, gradient: bool
) -> tuple[Tensor, list[Tensor]]:
    """Half the weighted sum of squared residuals in float64 and, if asked for, its gradient in each factor.

    The residuals are formed a block at a time, and are never held whole.
    """
    cut, sizes = even_cut(values.shape), side_sizes(values.shape)
    left, right = _cell_vectors(factors[:cut]), _cell_vectors(factors[cut:])
    cost = left.new_zeros((), dtype=widest(left))
    sums = [side.new_zeros(side.shape, dtype=cost.dtype) for side in (left, right) if gradient]
    for rows, columns in _blocks(*sizes, values):
        residuals = torch.addmm(
            values.view(sizes)[rows, columns], left[:, rows].T, right[:, columns], beta=-1
        )
        slopes = residuals if weights is None else residuals * weights.view(sizes)[rows, columns]
        if gradient:
            sums[0][:, rows] += (slopes @ right[:, columns].T).T
            sums[1][:, columns] += left[:, rows] @ slopes
        cost = cost + wide((slopes * residuals).sum(1)).sum() / 2
    gradients = [
        _reduced(partial, own, place).to(left.dtype)
        for partial, own in zip(sums, (factors[:cut], factors[cut:]))
        for place in range(len(own))
    ]
    return cost, gradients


def _blocks(rows: int, columns: int, like: Tensor) -> list[tuple[slice, slice]]:
    """Parts of a matrix that are about square, as far as it allows."""
    cells = _BLOCK_CELLS if like.is_cpu else _DEVICE_BLOCK_CELLS
    width = min(columns, max(math.isqrt(4 * cells), cells // rows))
    height = max(cells // width, 1)
    return [
        (slice(top, top + height), slice(first, first + width))
        for top in range(0, rows, height)
        for first in range(0, columns, width)
    ]


def _cell_vectors(factors: Sequence[Tensor]) -> Tensor:
    """The transposed Khatri-Rao product, in which each component is contiguous."""
    columns = [factor.T.contiguous() for factor in factors]
    return functools.reduce(lambda left, right: (left[:, :, None] * right[:, None]).flatten(1), columns)


def _reduced(partial: Tensor, factors: Sequence[Tensor], mode: int) -> Tensor:
    """A side's partial result, contracted with all of its factors but one."""
    before, after = ([wide(factor) for factor in part] for part in (factors[:mode], factors[mode + 1 :]))
    if before:
        vectors = _cell_vectors(before)
        partial = (vectors[:, None] @ partial.unflatten(1, (vectors.shape[1], -1)))[:, 0]
    if after:
        vectors = _cell_vectors(after)
        partial = (vectors[:, None] @ partial.unflatten(1, (-1, vectors.shape[1])).mT)[:, 0]
    return partial.T


def _inner_products(vectors: Tensor, matrix: Tensor) -> Tensor:
    if _is_thin(vectors, matrix):
        return _compiled().inner_products(vectors, matrix)
    return _wide_transpose(matrix @ vectors.T)


def _combinations(vectors: Tensor, matrix: Tensor) -> Tensor:
    if _is_thin(vectors, matrix):
        return _compiled().combinations(vectors, matrix)
    if len(vectors) < _THIN:
        return wide(vectors @ matrix)
    return _wide_transpose(matrix.T @ vectors.T.contiguous())  # the order in which BLAS is faster


def _wide_transpose(matrix: Tensor) -> Tensor:
    return large_empty(matrix.T.shape, widest(matrix), matrix.device).copy_(matrix.T)


def _is_thin(vectors: Tensor, matrix: Tensor) -> bool:
    large = matrix.shape[1] >= _LEAST_COLUMNS and matrix.numel() >= _LEAST_CELLS
    return matrix.is_cpu and large and len(vectors) < _THIN


@functools.cache
def _compiled() -> ModuleType:
    return importlib.import_module(".cpu.thin", __package__)  # which loads Numba
