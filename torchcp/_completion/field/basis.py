"""Orthonormal bases of one mode, and piecewise linear functions over their vectors.

A basis transforms the first axis of a matrix and puts it last. After one transform for each mode the axes
are in order again, and no transposed copy has been made.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._kernels.dispatch import backend, size_of

_LONGEST_MATRIX = 512  # beyond this length an FFT is faster than a matrix product


class Basis:
    """The unit vectors, for a mode along which nothing correlates."""

    def analyse(self, values: Tensor) -> Tensor:
        """Values of shape (I, M) to coefficients of shape (M, I)."""
        return values.T

    def synthesise(self, coefficients: Tensor) -> Tensor:
        """Coefficients of shape (I, M) to values of shape (M, I)."""
        return coefficients.T

    def variances(self, spectrum: Tensor) -> Tensor:
        """The variances of what `synthesise` makes of independent coefficients with these variances."""
        return spectrum.T


class MatrixBasis(Basis):
    def __init__(self, vectors: Tensor) -> None:
        self.vectors = vectors.float().contiguous()

    def analyse(self, values: Tensor) -> Tensor:
        return values.T @ self.vectors

    def synthesise(self, coefficients: Tensor) -> Tensor:
        return coefficients.T @ self.vectors.T

    def variances(self, spectrum: Tensor) -> Tensor:
        return spectrum.T @ self.vectors.square().T


class FastCosines(Basis):
    """The discrete cosine transform (type II), through one real FFT of the same length (Makhoul, 1980)."""

    def __init__(self, size: int, device: torch.device) -> None:
        places = torch.arange(size, device=device)
        self._order = torch.cat([places[::2], places[1::2].flip(0)])
        self._size, self._half = size, size // 2 + 1
        turns = torch.exp(-0.5j * math.pi / size * places[: self._half].double()) * math.sqrt(2 / size)
        turns[0] /= math.sqrt(2)
        self._turns, self._returns = turns.to(torch.complex64), turns.reciprocal().to(torch.complex64)

    def analyse(self, values: Tensor) -> Tensor:
        waves = torch.fft.rfft(values.index_select(0, self._order).T).mul_(self._turns)
        return torch.cat([waves.real, waves.imag[:, 1 : (self._size + 1) // 2].flip(1).neg_()], 1)

    def synthesise(self, coefficients: Tensor) -> Tensor:
        upper = torch.nn.functional.pad(coefficients[self._size - self._half + 1 :].flip(0), (0, 0, 1, 0))
        waves = torch.complex(coefficients[: self._half], upper.neg_()).mul_(self._returns[:, None])
        mixed, evens = torch.fft.irfft(waves.T, self._size), (self._size + 1) // 2
        values = mixed.new_empty(mixed.shape)
        values[:, ::2], values[:, 1::2] = mixed[:, :evens], mixed[:, evens:].flip(1)
        return values

    def variances(self, spectrum: Tensor) -> Tensor:
        return spectrum.mean(0)[:, None].expand(-1, self._size)  # exact but near the two ends


class ProductBasis:
    """U, the Kronecker product of one basis for each mode."""

    def __init__(self, bases: Sequence[Basis]) -> None:
        self._bases = bases

    def analyse(self, values: Tensor) -> Tensor:
        return _in_turn([basis.analyse for basis in self._bases], values)

    def synthesise(self, coefficients: Tensor) -> Tensor:
        return _in_turn([basis.synthesise for basis in self._bases], coefficients)

    def variances(self, spectrum: Tensor) -> Tensor:
        """The diagonal of U diag(spectrum) U'."""
        return _in_turn([basis.variances for basis in self._bases], spectrum)

    def filtered(self, values: Tensor, gains: Tensor) -> Tensor:
        """U diag(gains) U' values, as a new tensor."""
        return self.synthesise(self.analyse(values) * gains)


def _in_turn(transforms: Sequence[Callable[[Tensor], Tensor]], array: Tensor) -> Tensor:
    shape = array.shape
    for transform, size in zip(transforms, shape):
        array = transform(array.reshape(size, -1))
    return array.reshape(shape).contiguous()


def product_basis(bases: Sequence[Basis], shape: Sequence[int], like: Tensor, entries: int) -> Any:
    """A `ProductBasis`. If the back end for so many entries has a kernel, that multiplies by the matrices."""
    compiled = getattr(backend(like, size_of(shape, entries)), "KroneckerBasis", None)
    matrices = {mode: basis.vectors for mode, basis in enumerate(bases) if isinstance(basis, MatrixBasis)}
    if compiled is None or not all(compiled.serves(shape, mode) for mode in matrices):
        return ProductBasis(bases)
    if len(matrices) == len(bases):
        return compiled(list(matrices.values()))
    return ProductBasis([compiled([matrices[n]]) if n in matrices else each for n, each in enumerate(bases)])


def cosines(size: int, device: torch.device) -> Tensor:
    """The orthonormal cosine vectors as columns, slowest first, in float64."""
    places = torch.arange(size, dtype=torch.float64, device=device)
    vectors = torch.cos(math.pi / size * torch.outer(places + 0.5, places)) * math.sqrt(2 / size)
    vectors[:, 0] /= math.sqrt(2)
    return vectors


def cosine_basis(size: int, device: torch.device) -> Basis:
    return MatrixBasis(cosines(size, device)) if size <= _LONGEST_MATRIX else FastCosines(size, device)


class Bands:
    """Overlapping bands of a mode's basis vectors: the hat functions of a linear spline.

    The knots start one apart. Their distance grows by the factor 1 + `growth`, up to `widest`; with no
    growth there is one band.
    """

    def __init__(self, size: int, device: torch.device, growth: float = 0.0, widest: int = 1) -> None:
        knots = [0]
        while growth and knots[-1] < size - 1:
            knots.append(min(size - 1, knots[-1] + max(1, min(int(knots[-1] * growth), widest))))
        self.count = len(knots)
        places, at = torch.arange(size, device=device), torch.tensor(knots, device=device)
        self._left = torch.searchsorted(at, places, right=True) - 1
        self._right = (self._left + 1).clamp(max=self.count - 1)
        self._share = (
            ((places - at[self._left]) / (at[self._right] - at[self._left])).nan_to_num(0, 0).float()
        )

    def pool(self, numbers: Tensor) -> Tensor:
        """Sums over each band, along the first axis."""
        upper = numbers * self._share.view(-1, *[1] * (numbers.ndim - 1))
        sums = numbers.new_zeros(self.count, *numbers.shape[1:])
        return sums.index_add_(0, self._left, numbers - upper).index_add_(0, self._right, upper)

    def spread(self, numbers: Tensor) -> Tensor:
        """The spline through a number for each band, along the first axis."""
        share = self._share.view(-1, *[1] * (numbers.ndim - 1)).to(numbers.dtype)
        return numbers[self._left].lerp_(numbers[self._right], share)
