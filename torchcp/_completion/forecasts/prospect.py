"""What a forecaster hands over."""

from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

from torch import Tensor


class Rolled(NamedTuple):
    """Forecasts of known cells from earlier steps. Each lies `ahead` + 1 steps after its origin."""

    channels: Tensor
    origins: Tensor
    ahead: Tensor
    values: Tensor


@dataclass(frozen=True)
class Prospect:
    """For series side by side, which are called channels.

    Attributes:
        means, scales: Of shape (horizon, channels).
        half_width: From a level to the number of scales that hold it, for all channels or for each.
    """

    means: Tensor
    scales: Tensor
    half_width: Callable[[float], Tensor | float]
    rolled: Rolled


def student_half_width(freedoms: Tensor, share: float) -> Tensor:
    """What holds that share of Student's t, by Fisher's expansion to the second order."""
    z = NormalDist().inv_cdf((1 + share) / 2)
    return z + (z**3 + z) / (4 * freedoms) + (5 * z**5 + 16 * z**3 + 3 * z) / (96 * freedoms**2)
