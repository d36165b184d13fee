"""A normal distribution within an interval, accurate far into its tails."""

import math

import torch
from torch import Tensor

_FARTHEST = 30.0  # deviations; the density a little further out underflows


class TruncatedNormal:
    """Elementwise, in float64. An interval may be empty or have infinite ends.

    Attributes:
        log_mass: The logarithm of the probability that the whole normal gives the interval.
    """

    def __init__(self, centre: Tensor, scale: Tensor, low: Tensor, high: Tensor) -> None:
        self._low, self._high = low, high
        ends = torch.stack([low - centre, high - centre]) / scale
        # Probabilities are exact in the lower tail only, so an interval in the upper one is mirrored.
        self._mirrored = ends.sum(0) > 0
        self._scale, ends = scale.where(~self._mirrored, -scale), ends.where(~self._mirrored, -ends.flip(0))
        shift = (-_FARTHEST - ends[1]).clamp(min=0).nan_to_num(0, 0)
        self._centre, self._ends = centre - shift * self._scale, ends + shift
        self._below, upto = torch.special.erfc(-self._ends / math.sqrt(2)) / 2
        self._mass = upto - self._below
        self.log_mass = (self._mass.log() - shift * (_FARTHEST + shift / 2)).where(low <= high, -math.inf)

    @property
    def mean(self) -> Tensor:
        first, last = (-self._ends.square() / 2).exp() / math.sqrt(2 * math.pi)
        return self._placed((first - last) / self._mass)

    def quantile(self, shares: Tensor | float) -> Tensor:
        shares = torch.where(self._mirrored, 1 - shares, shares).clamp(1e-12, 1 - 1e-12)
        return self._placed(torch.special.ndtri(self._below + shares * self._mass))

    def _placed(self, standard: Tensor) -> Tensor:
        values = self._centre + self._scale * standard
        return values.where(self._mass > 0, self._low).clamp(self._low, self._high)
