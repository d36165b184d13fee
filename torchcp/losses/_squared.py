"""Least-squares losses."""

from torch import Tensor

from .._arguments import check_number
from ._base import EntryLoss, Reduction


class WeightedLSLoss(EntryLoss):
    """The CP-WOPT loss: w r^2 / 2 for the residual r and the weight w of each entry.

    Example:
        >>> import torch
        >>> WeightedLSLoss("sum")(torch.tensor([1.0, 2.0]), torch.zeros(2), torch.tensor([1.0, 0.5]))
        tensor(1.5000)
    """

    def _costs(self, prediction: Tensor, target: Tensor) -> Tensor:
        return (prediction - target).square() / 2


class ImplicitLoss(WeightedLSLoss):
    """Least squares for implicit feedback, in which every absent entry is a weak zero.

    An `Objective` adds `absent_weight` p^2 / 2 for the prediction p of each cell that is not listed,
    exactly and at a cost that follows the listed entries. Called by itself, the loss sees only the
    entries that it is given.

    Args:
        absent_weight: The weight of an absent entry; a listed one has its own weight, or 1.

    Example:
        >>> ImplicitLoss(0.05)
        ImplicitLoss(absent_weight=0.05, reduction='mean')
    """

    def __init__(self, absent_weight: float = 0.25, reduction: Reduction = "mean") -> None:
        super().__init__(reduction)
        self.absent_weight = check_number(absent_weight, "absent_weight", positive=True)
