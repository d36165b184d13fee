"""Orthonormal bases of one mode, and piecewise linear functions over their vectors.

A basis transforms the first axis of a matrix and puts it last. After one transform for each mode the axes
are in order again, and no transposed copy has been made.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._kernels import backend, size_of

_LONGEST_MATRIX = 512  # beyond this length an FFT is faster than a matrix product


class Basis:
    """The unit vectors, for a mode along which nothing correlates."""

    def analyse(self, values: Tensor) -> Tensor:
        """Values of shape (I, M) to coefficients of shape (M, I)."""
        return values.T

    def synthesise(self, coefficients: Tensor) -> Tensor:
        """The inverse of `analyse`."""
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
        return self.vectors @ coefficients.T

    def variances(self, spectrum: Tensor) -> Tensor:
        return self.vectors.square() @ spectrum.T


class FastCosines(Basis):
    """The discrete cosine transform (type II), through one real FFT of the same length (Makhoul, 1980)."""

    def __init__(self, size: int, device: torch.device) -> None:
        places = torch.arange(size, device=device)
        self._order = torch.cat([places[::2], places[1::2].flip(0)])
        self._back, self._size, self._half = self._order.argsort(), size, size // 2 + 1
        turns = torch.exp(-0.5j * math.pi / size * places[: self._half].double()) * math.sqrt(2 / size)
        turns[0] /= math.sqrt(2)
        self._turns, self._returns = turns.to(torch.complex64), turns.reciprocal().to(torch.complex64)

    def analyse(self, values: Tensor) -> Tensor:
        waves = torch.fft.rfft(values.index_select(0, self._order).T).mul_(self._turns)
        return torch.cat([waves.real, waves.imag[:, 1 : (self._size + 1) // 2].flip(1).neg_()], 1)

    def synthesise(self, coefficients: Tensor) -> Tensor:
        upper = torch.nn.functional.pad(coefficients[:, self._size - self._half + 1 :].flip(1), (1, 0))
        waves = torch.complex(coefficients[:, : self._half], upper.neg_()).mul_(self._returns)
        return torch.fft.irfft(waves, self._size).T.contiguous().index_select(0, self._back)

    def variances(self, spectrum: Tensor) -> Tensor:
        return spectrum.mean(1).expand(self._size, -1)  # exact but near the two ends


class ProductBasis:
    """U, the Kronecker product of one basis for each mode."""

    def __init__(self, bases: Sequence[Basis]) -> None:
        self._bases = bases

    def analyse(self, values: Tensor) -> Tensor:
        shape = values.shape
        for basis, size in zip(self._bases, shape):
            values = basis.analyse(values.reshape(size, -1))
        return values.reshape(shape).contiguous()

    def synthesise(self, coefficients: Tensor) -> Tensor:
        return self._backward([basis.synthesise for basis in self._bases], coefficients)

    def variances(self, spectrum: Tensor) -> Tensor:
        """The diagonal of U diag(spectrum) U'."""
        return self._backward([basis.variances for basis in self._bases], spectrum)

    def filtered(self, values: Tensor, gains: Tensor) -> Tensor:
        """U diag(gains) U' values, as a new tensor."""
        return self.synthesise(self.analyse(values) * gains)

    @staticmethod
    def _backward(transforms: Sequence[Callable[[Tensor], Tensor]], array: Tensor) -> Tensor:
        shape = array.shape
        for transform, size in zip(transforms[::-1], shape[::-1]):
            array = transform(array.reshape(-1, size))
        return array.reshape(shape).contiguous()


def product_basis(bases: Sequence[Basis], shape: Sequence[int], entries: int) -> Any:
    """A `ProductBasis`, or the kernel in its place if the back end for so many entries has one."""
    matrices = [basis.vectors for basis in bases if isinstance(basis, MatrixBasis)]
    if len(matrices) == len(bases):
        compiled = getattr(backend(matrices[0], size_of(shape, entries)), "KroneckerBasis", None)
        if compiled is not None and compiled.serves(shape):
            return compiled(matrices)
    return ProductBasis(bases)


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
