"""The CP model as functions of factors that may come from anywhere, such as an encoder network."""

import functools
from collections.abc import Collection, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import embedding

from . import _kernels
from ._arguments import as_indices, check_memory, check_range
from ._kernels._dispatch import traced

__all__ = ["components", "predict", "to_dense"]

_LONG = 8  # a factor with this many rows for each entry of the batch is gathered, never copied whole


def predict(factors: Iterable[Tensor], indices: Any, *, sparse: Collection[int] = ()) -> Tensor:
    """The entries `sum_r prod_n factors[n][indices[..., n], r]`.

    Args:
        factors: N matrices of shape (I_n, R).
        indices: Zero-based coordinates, shape (..., N).
        sparse: Modes whose factors get sparse gradients, as in `nn.Embedding`.

    Example:
        >>> factors = [torch.tensor([[1.0, 2.0]]), torch.tensor([[3.0, 4.0], [5.0, 6.0]])]
        >>> predict(factors, [[0, 0], [0, 1]])
        tensor([11., 17.])
    """
    matrices, flat, batch = _arguments(factors, indices)
    if traced(flat, *matrices):
        return _kernels.predict(matrices, flat).reshape(batch)
    long = [mode for mode, matrix in enumerate(matrices) if mode in sparse or len(matrix) > _LONG * len(flat)]
    if long:
        check_range(flat, [len(matrix) for matrix in matrices])
        compact = flat.clone()
        for mode in long:
            matrices[mode] = embedding(flat[:, mode], matrices[mode], sparse=mode in sparse)
            compact[:, mode] = torch.arange(len(flat), device=flat.device)
        flat = compact
    values = _kernels.predict(matrices, flat)
    return values if len(batch) == 1 else values.reshape(batch)


def components(factors: Iterable[Tensor], indices: Any, *, sparse: Collection[int] = ()) -> Tensor:
    """Each component's part of the entries, shape (..., R): the input of a neural head.

    Example:
        >>> components([torch.tensor([[1.0, 2.0]]), torch.tensor([[3.0, 4.0]])], [0, 0])
        tensor([3., 8.])
    """
    matrices, flat, batch = _arguments(factors, indices)
    if not traced(flat, *matrices):
        check_range(flat, [len(matrix) for matrix in matrices])
    rows = [embedding(flat[:, mode], matrix, sparse=mode in sparse) for mode, matrix in enumerate(matrices)]
    return functools.reduce(torch.mul, rows).reshape(*batch, matrices[0].shape[1])


def to_dense(factors: Iterable[Tensor]) -> Tensor:
    """The full tensor, shape (I_1, ..., I_N). A size that cannot fit in memory is refused.

    Example:
        >>> to_dense([torch.ones(2, 5), torch.ones(3, 5), torch.ones(4, 5)]).shape
        torch.Size([2, 3, 4])
    """
    matrices = _matrices(factors)
    shape = [matrix.shape[0] for matrix in matrices]
    if not traced(*matrices):
        check_memory(shape, matrices[0].itemsize, matrices[0].device, "predict the entries you need by index")

    def khatri_rao(left: Tensor, right: Tensor) -> Tensor:
        return (left[:, None] * right[None]).flatten(0, 1)

    def rows(sizes: list[int]) -> int:
        return functools.reduce(lambda a, b: a * b, sizes)

    # Two Khatri-Rao products of similar height take the least memory beside the result.
    cut = 1
    while cut < len(shape) - 1 and rows(shape[:cut]) < rows(shape[cut + 1 :]):
        cut += 1
    left, right = functools.reduce(khatri_rao, matrices[:cut]), functools.reduce(khatri_rao, matrices[cut:])
    return (left @ right.T).reshape(shape)


def _matrices(factors: Iterable[Tensor]) -> list[Tensor]:
    matrices = list(factors)
    if len(matrices) < 2 or not all(isinstance(m, Tensor) and m.is_floating_point() for m in matrices):
        raise TypeError("factors must be two or more floating-point tensors, one for each mode")
    first = matrices[0]
    if any(m.ndim != 2 or m.shape[1] != first.shape[1] or m.shape[1] == 0 for m in matrices):
        shapes = [tuple(matrix.shape) for matrix in matrices]
        raise ValueError(f"factors must be matrices with the same number of columns, at least 1, got {shapes}")
    if any(matrix.device != first.device for matrix in matrices):
        raise ValueError(f"factors must be on one device, got {[str(m.device) for m in matrices]}")
    if any(matrix.dtype != first.dtype for matrix in matrices):  # under autocast, an encoder's is narrower
        dtype = torch.float64 if any(m.dtype == torch.float64 for m in matrices) else torch.float32
        matrices = [matrix.to(dtype) for matrix in matrices]
    return matrices


def _arguments(factors: Iterable[Tensor], indices: Any) -> tuple[list[Tensor], Tensor, torch.Size]:
    matrices = _matrices(factors)
    coordinates = as_indices(indices, len(matrices)).to(matrices[0].device)
    return matrices, coordinates.reshape(-1, len(matrices)), coordinates.shape[:-1]
