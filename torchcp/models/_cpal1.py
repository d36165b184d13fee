"""The robust CP model."""

from collections.abc import Sequence

import torch
from torch import nn

from .._base.arguments import check_number
from .._base.records import Record
from ..losses._robust import SmoothedL1Loss
from ._constraints import Nonnegative
from ._cp import CP


class CPAL1(CP):
    """A `CP` model whose default loss is the smoothed L1, which outliers hardly move (Chi and Kolda).

    It minimises sum w sqrt(r^2 + eps) + mu / 2 sum_n |A_n|^2 over the residuals r of the known entries.

    Args:
        eps: The smoothing, in squared units of the data. By default `fit` lowers it step by step to a
            small share of the noise.
        mu: The ridge that `fit` uses for `ridge="auto"`. By default it is chosen from the data.

    The other arguments are those of `CP`.

    Examples:
        >>> CPAL1((50, 50, 50), rank=5, eps=1e-10, mu=1e-8).default_loss()
        SmoothedL1Loss(eps=1e-10, reduction='mean')
    """

    def __init__(
        self,
        shape: Sequence[int],
        rank: int,
        *,
        eps: float | None = None,
        mu: float | None = None,
        bias: bool = False,
        nonnegative: Nonnegative = False,
        sparse: bool | Sequence[int] = False,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(
            shape, rank, bias=bias, nonnegative=nonnegative, sparse=sparse, device=device, dtype=dtype
        )
        self.eps = None if eps is None else check_number(eps, "eps", positive=True)
        self.mu = None if mu is None else check_number(mu, "mu")

    @property
    def default_ridge(self) -> float | None:
        return self.mu

    def default_loss(self) -> nn.Module:
        return SmoothedL1Loss(self.eps)

    def describe(self) -> Record:
        return {**super().describe(), "kind": "CPAL1", "eps": self.eps, "mu": self.mu}
