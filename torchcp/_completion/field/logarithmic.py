"""A field of the logarithms, for amounts whose relations are products and powers."""

import copy
import math

from torch import Tensor

from .field import Field, Setting

_MOST_CELLS = 2**17  # a second field doubles the cost, and gains least on large arrays
_SKEWED = 0.75
_OFFSET = 0.2  # of a slice's geometric mean; added before the logarithm, so that zeros stay finite


class LogField:
    """A `Field` of log(amount + offset) in the slices that hold no negative value. The others stay linear.

    Args:
        values, start: As for `Field`.
        zero: The standardised value of 0 in each slice of the mode with own units, shaped to broadcast.
    """

    def __init__(self, values: Tensor, start: Tensor, zero: Tensor, setting: Setting) -> None:
        amounts, others = values - zero, _other_modes(zero)
        logs = amounts.where(amounts > 1e-5 * zero.abs(), math.nan).log_()
        self._zero, self._offset = zero, _OFFSET * logs.nanmean(others, keepdim=True).exp().nan_to_num(1.0)
        self._logged = _are_amounts(values, zero)
        # The inverse must not blow a poor guess up beyond twice the largest amount.
        self._highest = self._forward(zero + 2 * amounts.nan_to_num().amax(others, keepdim=True))
        self._field = Field(self._forward(values), self._forward(start), setting)

    @staticmethod
    def suits(values: Tensor, zero: Tensor) -> bool:
        """Whether the array is small, and its slices of amounts have long right tails."""
        if values.numel() > _MOST_CELLS:
            return False
        others = _other_modes(zero)
        centred = values - values.nanmean(others, keepdim=True)
        skewness = (
            centred.pow(3).nanmean(others, keepdim=True)
            / centred.square().nanmean(others, keepdim=True) ** 1.5
        )
        return bool(skewness[_are_amounts(values, zero)].nanmean() > _SKEWED)

    @property
    def mean(self) -> Tensor:
        logs = self._field.mean
        return (self._zero + self._offset * logs.minimum(self._highest).expm1()).where(self._logged, logs)

    def given(self, values: Tensor) -> "LogField":
        field: LogField = copy.copy(self)
        field._field = self._field.given(self._forward(values))
        return field

    def _forward(self, values: Tensor) -> Tensor:
        return ((values - self._zero).clamp(min=0) / self._offset).log1p().where(self._logged, values)


def _other_modes(zero: Tensor) -> list[int]:
    return [mode for mode, size in enumerate(zero.shape) if size == 1]


def _are_amounts(values: Tensor, zero: Tensor) -> Tensor:
    """The slices without a negative value whose spread is large enough for a logarithm to matter."""
    negative = (values < zero - 1e-5 * zero.abs()).sum(_other_modes(zero), keepdim=True) > 0
    return ~negative & (zero.abs() < 100)
