"""The CP model as functions of factors that may come from anywhere, such as an encoder network."""

import functools
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import embedding

from ._base.arguments import as_indices, check_mode, check_number
from ._base.deferred import require
from ._base.memory import check_memory
from ._base.precision import widened
from ._base.samples import known_values, without_autocast
from ._base.systems import solve_each
from ._kernels import autograd
from ._kernels.bounds import checked
from ._kernels.dense import full_array, khatri_rao
from ._kernels.dispatch import copied, traced

__all__ = ["components", "predict", "solve_rows", "to_dense"]

_LONG = 8  # a factor with this many rows for each entry of the batch is gathered, never copied whole
_MOST_PAIRS = 1 << 20  # numbers in a table of the outer products of one factor's rows


def predict(factors: Iterable[Tensor], indices: Any, *, sparse: Collection[int] = ()) -> Tensor:
    """The entries `sum_r prod_n factors[n][indices[..., n], r]`.

    Args:
        factors: N matrices of shape (I_n, R).
        indices: Zero-based coordinates, shape (..., N).
        sparse: Modes whose factors get sparse gradients, as in `nn.Embedding`.

    Examples:
        >>> factors = [torch.tensor([[1.0, 2.0]]), torch.tensor([[3.0, 4.0], [5.0, 6.0]])]
        >>> predict(factors, [[0, 0], [0, 1]])
        tensor([11., 17.])
    """
    matrices, flat, batch = _arguments(factors, indices)
    sparse = sparse_modes(sparse, len(matrices))
    if traced(flat, *matrices):
        return autograd.predict(matrices, flat).reshape(batch)
    limit = _LONG * flat.shape[0]
    if long := [n for n, m in enumerate(matrices) if n in sparse or (m.shape[0] > limit and copied(m))]:
        dtype, compact = matrices[0].dtype, checked(flat, matrices).clone()
        for mode in long:
            matrices[mode] = _lookup(matrices[mode], flat[:, mode], mode in sparse)
            compact[:, mode] = torch.arange(len(flat), device=flat.device)
        values = autograd.predict([widened(matrix) for matrix in matrices], compact).to(dtype)
    else:
        values = autograd.predict(matrices, flat)
    return values if len(batch) == 1 else values.reshape(batch)


def components(factors: Iterable[Tensor], indices: Any, *, sparse: Collection[int] = ()) -> Tensor:
    """Each component's part of the entries, shape (..., R): the input of a neural head.

    Examples:
        >>> components([torch.tensor([[1.0, 2.0]]), torch.tensor([[3.0, 4.0]])], [0, 0])
        tensor([3., 8.])
    """
    matrices, flat, batch = _arguments(factors, indices)
    rows = lookups(matrices, checked(flat, matrices), sparse_modes(sparse, len(matrices)))
    return functools.reduce(torch.mul, rows).to(matrices[0].dtype).reshape(*batch, matrices[0].shape[1])


def to_dense(factors: Iterable[Tensor]) -> Tensor:
    """The full tensor, shape (I_1, ..., I_N). A size that cannot fit in memory is refused.

    Examples:
        >>> to_dense([torch.ones(2, 5), torch.ones(3, 5), torch.ones(4, 5)]).shape
        torch.Size([2, 3, 4])
    """
    matrices = checked_matrices(factors)
    shape = [matrix.shape[0] for matrix in matrices]
    if not traced(*matrices):
        check_memory(shape, matrices[0].itemsize, matrices[0].device, "predict the entries you need by index")
    # Entries must not depend on whether they are asked for by index, which autocast leaves alone.
    with without_autocast(matrices[0].device):
        return full_array(matrices)


def solve_rows(
    factors: Iterable[Tensor],
    x: Any,
    ridge: float | Tensor,
    *,
    mask: Any = None,
    weights: Tensor | None = None,
) -> Tensor:
    """Each sample's CP row, given the other modes' factors: shape (batch, R), differentiable.

    Row b minimises `sum_i w[b, i] (x[b, i] - sum_r row[r] prod_n factors[n][i_n, r])^2 + ridge |row|^2` over
    the known cells i of its sample. `to_dense([rows, *factors])` then fills the batch. Memory grows at
    most as the batch's cells times R, beside the R x R system of each sample.

    Args:
        factors: One or more matrices of shape (I_n, R).
        x: The samples, of shape (batch, I_1, ..., I_N), with NaN in their gaps.
        ridge: A number, or a tensor with one number or one for each component. Above 0, it makes the row
            unique however few cells are known. A sample with none gets zeros.
        mask: True or 1 where a value is known.
        weights: The weight w of each cell, in a shape that broadcasts to that of `x`.

    Examples:
        >>> factor = torch.tensor([[1.0], [2.0], [3.0]])
        >>> solve_rows([factor], torch.tensor([[2.0, torch.nan, 6.0]]), 0.0)
        tensor([[2.0000]])
    """
    matrices, (values, known) = checked_matrices(factors, fewest=1), known_values(x, mask)
    shape, rank = tuple(matrix.shape[0] for matrix in matrices), matrices[0].shape[1]
    if values.shape[1:] != shape:
        raise ValueError(
            f"x must have shape (batch, {', '.join(map(str, shape))}), a mode for each factor after the "
            f"samples, got {tuple(values.shape)}"
        )
    dtype = torch.promote_types(matrices[0].dtype, values.dtype)
    matrices, values = [widened(matrix.to(dtype)) for matrix in matrices], widened(values.to(dtype))
    if not isinstance(ridge, Tensor):
        ridge = check_number(ridge, "ridge")
    elif ridge.shape not in ((), (1,), (rank,)):
        raise ValueError(
            f"ridge must be one number or {rank}, one for each component, got {tuple(ridge.shape)}"
        )
    else:
        require(((ridge >= 0) & ridge.isfinite()).all(), "ridge must be finite and not negative")
    if weights is not None:
        if weights.ndim > known.ndim or any(
            a not in (1, b) for a, b in zip(weights.shape[::-1], known.shape[::-1])
        ):
            raise ValueError(f"weights must broadcast to {tuple(known.shape)}, got {tuple(weights.shape)}")
        weights = weights.where(known, 0)
        require(((weights >= 0) & weights.isfinite()).all(), "weights must be finite and not negative")
    weights = (known if weights is None else weights).to(values.dtype)
    return ridge_rows(matrices, values, weights, ridge).to(dtype)


def ridge_rows(factors: Sequence[Tensor], values: Tensor, weights: Tensor, ridge: float | Tensor) -> Tensor:
    """`solve_rows` without its checks: all is finite and of one dtype and shape, and gaps have weight 0."""
    with without_autocast(values.device):
        design = khatri_rao(factors)
        gram = _grams(factors, design, weights)
        # Without a ridge a system may be singular. A shift of the size of rounding keeps its row finite.
        diagonal = gram.diagonal(dim1=1, dim2=2).detach()
        shift = ridge + diagonal * (4 * torch.finfo(gram.dtype).eps)
        system = gram + torch.diag_embed(shift + (shift == 0))
        return solve_each(system, (weights * values).flatten(1) @ design)


def _grams(factors: Sequence[Tensor], design: Tensor, weights: Tensor) -> Tensor:
    """design' diag(weights[b]) design for each sample b."""
    sizes, rank = [factor.shape[0] for factor in factors], design.shape[1]
    if not rank <= max(sizes) <= _MOST_PAIRS // rank**2:
        return (weights.flatten(1)[:, None] * design.T) @ design
    # Summing over one mode at a time, the longest first, saves a factor of its length in work.
    longest = sizes.index(max(sizes))
    pairs = [(factor[:, :, None] * factor[:, None]).flatten(1) for factor in factors]
    grams = weights.movedim(longest + 1, -1) @ pairs.pop(longest)
    for pair in reversed(pairs):
        grams = (grams * pair).sum(-2)
    return grams.unflatten(1, (rank, rank))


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


def checked_matrices(factors: Iterable[Tensor], fewest: int = 2) -> list[Tensor]:
    matrices = list(factors)
    if len(matrices) < fewest or not all(isinstance(m, Tensor) and m.is_floating_point() for m in matrices):
        count = "two" if fewest == 2 else "one"
        raise TypeError(f"factors must be {count} or more floating-point tensors, one for each mode")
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
    coordinates = as_indices(indices, len(matrices))
    flat = coordinates.reshape(-1, len(matrices))
    if flat.is_cpu and matrices[0].is_cuda:  # here an error can name the entry, and leaves the device usable
        flat = checked(flat, matrices)
    return matrices, flat.to(matrices[0].device), coordinates.shape[:-1]
