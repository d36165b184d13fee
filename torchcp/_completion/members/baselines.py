"""The simple methods that a completion must not lose to."""

import math
from collections.abc import Iterator

from ..predictors import Interpolation, SliceMean
from ..units import slice_moments
from .base import Known, Member

_COSTLY_SORT = 1_000_000  # entries, from which only the most promising modes are interpolated along


class Baseline(Member):
    """The mean, a slice's mean in one mode, or straight lines along `line` with that mean to fall back on."""

    def __init__(self, mode: int | None, line: int | None = None) -> None:
        self._mode, self.line, self.local = mode, line, line is not None
        self.baseline = "interpolation" if self.local else "mean" if mode is None else "slice mean"
        self.name = f"{self.baseline} {mode if line is None else line}"

    @classmethod
    def fit(cls, known: Known) -> Iterator["Baseline"]:
        data, context = known.data, known.context
        modes = range(len(data.shape))

        def variance_within(mode: int) -> float:
            counts, _, spreads = slice_moments(data, mode)
            spare = float((counts - 1).clamp(min=0).sum())
            squares = float(counts @ (spreads / context.units.scales.max()).square())
            return squares / spare if spare else math.inf

        fallback = min(modes, key=variance_within)
        promising = sorted(context.ordered) or [max(modes, key=data.shape.__getitem__)]
        yield from (cls(fallback, line) for line in (modes if len(data) < _COSTLY_SORT else promising))
        yield from (cls(mode) for mode in (*modes, None))

    def refit(self, known: Known) -> "Baseline":
        return self

    def predictor(self, known: Known) -> SliceMean | Interpolation:
        mean = SliceMean.of(known.data, self._mode)
        return mean if self.line is None else Interpolation.of(known.data, self.line, mean)
