"""Least-squares losses."""

from torch import Tensor

from .._base.arguments import check_number
from .._base.records import Record
from ._base import EntryLoss, Reduction


class WeightedLSLoss(EntryLoss):
    """The CP-WOPT loss: w r^2 / 2 for the residual r and the weight w of each entry.

    Examples:
        >>> import torch
        >>> WeightedLSLoss("sum")(torch.tensor([1.0, 2.0]), torch.zeros(2), torch.tensor([1.0, 0.5]))
        tensor(1.5000)
    """

    def costs(self, prediction: Tensor, target: Tensor) -> Tensor:
        return (prediction - target).square() / 2


class ImplicitLoss(WeightedLSLoss):
    """Least squares for implicit feedback, in which every absent entry is a weak zero.

    An `Objective` adds `absent_weight` p^2 / 2 for the prediction p of each cell that is not listed,
    exactly and at a cost that follows the listed entries. Called by itself, the loss sees only the
    entries that it is given.

    Args:
        absent_weight: The weight of an absent entry; a listed one has its own weight, or 1. By default it is
            0.25, and a `fit` that chooses the ridge adapts it and `weight_power` to the data.
        weight_power: The listed entries' weights are raised to this power. Below 1 it compresses them.

    Examples:
        >>> ImplicitLoss(0.05)
        ImplicitLoss(absent_weight=0.05, reduction='mean')
    """

    _open = False  # for a loss that was pickled without it

    def __init__(
        self, absent_weight: float | None = None, reduction: Reduction = "mean", *, weight_power: float = 1.0
    ) -> None:
        super().__init__(reduction)
        self._open = absent_weight is None and weight_power == 1
        absent_weight = 0.25 if absent_weight is None else absent_weight
        self.absent_weight = check_number(absent_weight, "absent_weight", positive=True)
        self.weight_power = check_number(weight_power, "weight_power", positive=True)

    def forward(self, prediction: Tensor, target: Tensor, weight: Tensor | None = None) -> Tensor:
        return super().forward(prediction, target, self.listed_weights(weight))

    @property
    def has_open_weights(self) -> bool:
        return self._open

    def options(self) -> Record:
        return {
            name: value for name, value in super().options().items() if (name, value) != ("weight_power", 1)
        }
