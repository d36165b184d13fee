"""The Tucker model."""

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor, nn

from .._base.arguments import check_count
from .._base.memory import check_memory
from .._base.records import Record
from .._kernels.dense import mode_products
from ._decomposition import Decomposition
from ._parts import floating


class Tucker(Decomposition):
    """A core times a factor along each mode: x[i, j, k] = sum_pqr G[p, q, r] A[i, p] B[j, q] C[k, r].

    `fit` leaves the factors orthonormal, and the core's slices orthogonal and in falling order of size.

    Args:
        shape: The size of each mode, for any order.
        ranks: The size of the core in each mode, at most that of the mode.

    Attributes:
        factors: One (I_n, R_n) matrix for each mode.
        core: Of shape `ranks`.
        labels: The labels of the data that the model was fitted to, or None.

    Examples:
        >>> model = Tucker((50, 40, 30), ranks=(5, 4, 3))
        >>> model(torch.tensor([[0, 1, 2], [49, 39, 29]])).shape, model.core.shape
        (torch.Size([2]), torch.Size([5, 4, 3]))
    """

    def __init__(
        self,
        shape: Sequence[int],
        ranks: Sequence[int],
        *,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(shape)
        self.ranks = _checked_ranks(ranks, self.shape)
        like = floating(device, dtype)
        numbers = math.prod(self.ranks) + sum(size * rank for size, rank in zip(self.shape, self.ranks))
        check_memory((numbers,), like.itemsize, like.device, "lower the ranks")
        self.factors = nn.ParameterList(like.new_empty(each) for each in zip(self.shape, self.ranks))
        self.core = nn.Parameter(like.new_empty(self.ranks))
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw the parameters from torch's generator, so that entries are about 0.1 in size."""
        if self.core.is_meta:  # drawing there would import the compiler
            return
        self.core.normal_(std=0.1)
        for factor in self.factors:
            factor.normal_(std=factor.shape[1] ** -0.5)

    def to_dense(self) -> Tensor:
        check_memory(
            self.shape, self.core.itemsize, self.core.device, "predict the entries you need by index"
        )
        return mode_products(self.core, [factor.T for factor in self.factors])

    def strengths(self) -> list[Tensor]:
        scaled = mode_products(self.core, [factor.norm(dim=0).diag() for factor in self.factors])
        return [scaled.movedim(mode, 0).flatten(1).norm(dim=1) for mode in range(scaled.ndim)]

    def describe(self) -> Record:
        """The model's kind and constructor arguments as plain data, for `from_description`."""
        return {"kind": "Tucker", "shape": list(self.shape), "ranks": list(self.ranks)}

    def _entries(self, columns: Sequence[Tensor]) -> Tensor:
        return contracted(self.core[..., None], [a[rows] for a, rows in zip(self.factors, columns)])[:, 0]


def contracted(core: Tensor, rows: Sequence[Tensor]) -> Tensor:
    """For each entry, the core with all modes but its last contracted with the entry's (Q, R_n) rows."""
    partial = rows[0] @ core.flatten(1)
    for each in rows[1:]:
        partial = (partial.unflatten(1, (each.shape[1], -1)) * each[:, :, None]).sum(1)
    return partial


def _checked_ranks(ranks: Sequence[int], shape: Sequence[int]) -> tuple[int, ...]:
    if not isinstance(ranks, Iterable):
        raise TypeError(
            f"ranks must hold a rank for each mode, such as {(ranks,) * len(shape)}, got {ranks!r}"
        )
    checked = tuple(check_count(rank, "each of ranks") for rank in ranks)
    if len(checked) != len(shape):
        raise ValueError(f"ranks must hold a rank for each of the {len(shape)} modes, got {checked}")
    if any(rank > size for rank, size in zip(checked, shape)):
        raise ValueError(f"no rank can exceed its mode's size, got the ranks {checked} for the shape {shape}")
    return checked
