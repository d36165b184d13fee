"""The CP model as functions of factors that may come from anywhere, such as an encoder network."""

import contextlib
import functools
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import embedding

from . import _kernels
from ._base import as_indices, check_memory, check_mode, widened
from ._kernels import checked, copied, traced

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
    sparse = sparse_modes(sparse, len(matrices))
    if traced(flat, *matrices):
        return _kernels.predict(matrices, flat).reshape(batch)
    limit = _LONG * flat.shape[0]
    if long := [n for n, m in enumerate(matrices) if n in sparse or (m.shape[0] > limit and copied(m))]:
        dtype, compact = matrices[0].dtype, checked(flat, matrices).clone()
        for mode in long:
            matrices[mode] = _lookup(matrices[mode], flat[:, mode], mode in sparse)
            compact[:, mode] = torch.arange(len(flat), device=flat.device)
        values = _kernels.predict([widened(matrix) for matrix in matrices], compact).to(dtype)
    else:
        values = _kernels.predict(matrices, flat)
    return values if len(batch) == 1 else values.reshape(batch)


def components(factors: Iterable[Tensor], indices: Any, *, sparse: Collection[int] = ()) -> Tensor:
    """Each component's part of the entries, shape (..., R): the input of a neural head.

    Example:
        >>> components([torch.tensor([[1.0, 2.0]]), torch.tensor([[3.0, 4.0]])], [0, 0])
        tensor([3., 8.])
    """
    matrices, flat, batch = _arguments(factors, indices)
    rows = lookups(matrices, checked(flat, matrices), sparse_modes(sparse, len(matrices)))
    return functools.reduce(torch.mul, rows).to(matrices[0].dtype).reshape(*batch, matrices[0].shape[1])


def to_dense(factors: Iterable[Tensor]) -> Tensor:
    """The full tensor, shape (I_1, ..., I_N). A size that cannot fit in memory is refused.

    Example:
        >>> to_dense([torch.ones(2, 5), torch.ones(3, 5), torch.ones(4, 5)]).shape
        torch.Size([2, 3, 4])
    """
    matrices = checked_matrices(factors)
    shape = [matrix.shape[0] for matrix in matrices]
    if not traced(*matrices):
        check_memory(shape, matrices[0].itemsize, matrices[0].device, "predict the entries you need by index")

    def khatri_rao(left: Tensor, right: Tensor) -> Tensor:
        return (left[:, None] * right[None]).flatten(0, 1)

    def rows(sizes: "list[int]") -> int:  # quoted for the compiler of PyTorch 2.6
        return functools.reduce(lambda a, b: a * b, sizes)

    # Two Khatri-Rao products of similar height take the least memory beside the result.
    cut = 1
    while cut < len(shape) - 1 and rows(shape[:cut]) < rows(shape[cut + 1 :]):
        cut += 1
    left, right = functools.reduce(khatri_rao, matrices[:cut]), functools.reduce(khatri_rao, matrices[cut:])
    kind = left.device.type
    # Entries must not depend on whether they are asked for by index, which autocast leaves alone.
    autocast = kind != "meta" and torch.is_autocast_enabled(kind)
    with torch.autocast(kind, enabled=False) if autocast else contextlib.nullcontext():
        return (left @ right.T).reshape(shape)


def _lookup(table: Tensor, rows: Tensor, sparse: bool) -> Tensor:
    """Rows of a matrix or vector in at least single precision, in which their gradients are then summed."""

    def take(rows: Tensor) -> Tensor:
        if not sparse:
            return table.index_select(0, rows)
        return (
            embedding(rows, table, sparse=True)
            if table.ndim == 2
            else table.gather(0, rows.long(), sparse_grad=True)
        )

    if traced(table, rows):
        return widened(table).index_select(0, rows)
    if table.dtype.itemsize >= 4:
        return take(rows)
    distinct, places = rows.unique(return_inverse=True)
    return widened(take(distinct)).index_select(0, places)


def lookups(tables: Sequence[Tensor], indices: Tensor, sparse: Collection[int]) -> list[Tensor]:
    """For each mode, the rows of its table at the (Q, N) indices, which have been checked."""
    return [
        _lookup(table, rows, mode in sparse)
        for mode, (table, rows) in enumerate(zip(tables, indices.unbind(1)))
    ]


def checked_matrices(factors: Iterable[Tensor]) -> list[Tensor]:
    matrices = list(factors)
    if len(matrices) < 2 or not all(isinstance(m, Tensor) and m.is_floating_point() for m in matrices):
        raise TypeError("factors must be two or more floating-point tensors, one for each mode")
    first = matrices[0]
    if any(m.ndim != 2 or m.shape[1] != first.shape[1] or m.shape[1] == 0 for m in matrices):
        shapes = [tuple(matrix.shape) for matrix in matrices]
        raise ValueError(
            f"factors must be matrices with the same number of columns, at least 1, got {shapes}"
        )
    if any(matrix.device != first.device for matrix in matrices):
        raise ValueError(f"factors must be on one device, got {[str(m.device) for m in matrices]}")
    if any(matrix.dtype != first.dtype for matrix in matrices):  # under autocast, an encoder's is narrower
        dtype = torch.float64 if any(m.dtype == torch.float64 for m in matrices) else torch.float32
        matrices = [matrix.to(dtype) for matrix in matrices]
    return matrices


def sparse_modes(sparse: Collection[int], order: int) -> tuple[int, ...]:
    if not isinstance(sparse, Iterable):
        raise TypeError(f"sparse must list modes, as in sparse=[0], got {sparse!r}")
    return tuple(sorted({check_mode(mode, order, "each mode in sparse") for mode in sparse}))


def _arguments(factors: Iterable[Tensor], indices: Any) -> tuple[list[Tensor], Tensor, torch.Size]:
    matrices = checked_matrices(factors)
    coordinates = as_indices(indices, len(matrices)).to(matrices[0].device)
    return matrices, coordinates.reshape(-1, len(matrices)), coordinates.shape[:-1]
