"""Models of a mode that is time: straight lines in real time, and a field over cycles and phases."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._base.scale import CHUNK
from ..._base.series import following, preceding, without_trends
from .field import Field, Setting, affordable

_MOST_CELLS_PER_CELL = 4  # of the folded array, for each of the array's own
_PERIODIC = 0.06  # the mean of the signs by which one period apart is nearer than half a period
_CLEAR = 2.0  # standard deviations of the signs' sum


@dataclass(frozen=True)
class Timeline:
    """Where the slices of a mode lie in time.

    Attributes:
        elapsed: The time of each, in any unit.
        places: The number of each one's step, if the steps are regular.
        periods: The lengths in steps of the calendar's cycles, shortest first.
    """

    mode: int
    elapsed: Tensor
    places: Tensor | None
    periods: list[int]

    @property
    def uneven(self) -> bool:
        return self.places is None or int(self.places[-1]) + 1 != len(self.places)

    def periods_of(self, values: Tensor) -> Iterator[int]:
        """The periods at which most of the array or one of its series repeats itself, by a sign test."""
        if self.places is None or self.places[-1] > _MOST_CELLS_PER_CELL * len(self.places):
            return
        series = _on_grid(values.movedim(self.mode, 0), self.places, int(self.places[-1]) + 1)
        series = without_trends(series.reshape(len(series), -1))
        parts = series.split(max(CHUNK // len(series), 1), dim=1)
        for period in self.periods:
            if _are_mostly_positive(torch.cat([_nearer_a_period_on(part, period) for part in parts], 1)):
                yield period


def _nearer_a_period_on(series: Tensor, period: int) -> Tensor:
    """1 for a value that is nearer to the next known one at its phase than to one half a period earlier.

    Where the latter is missing, the nearest known value within a quarter of a period stands in.
    """
    steps = torch.arange(len(series), device=series.device)[:, None]
    padded = pad(series, (0, 0, 0, 2 * period - len(series) % period), value=math.nan)
    cycles = following(~padded.isnan().unflatten(0, (-1, period)))[1:].flatten(0, 1)[: len(series)]
    later = cycles * period + steps % period
    middle = later - period // 2
    after = following(~padded.isnan()).gather(0, middle)
    before = preceding(~padded.isnan()).gather(0, middle)
    nearest = before.where(middle - before < after - middle, after)
    halfway = padded.gather(0, nearest).where(4 * (nearest - middle).abs() <= period, math.nan)
    return ((halfway - series).abs() - (padded.gather(0, later) - series).abs()).nan_to_num().sign()


def _are_mostly_positive(signs: Tensor) -> bool:
    """In all columns together, or in one of them by more, the more there are. A zero is no vote."""

    def clear(sums: Tensor, pairs: Tensor) -> bool:
        deviations = _CLEAR + math.log(sums.numel()) / 2
        return bool((sums > (deviations * pairs.sqrt()).maximum(_PERIODIC * pairs)).any())

    sums, pairs = signs.sum(0), signs.abs().sum(0)
    return clear(sums, pairs) or clear(sums.sum(), pairs.sum())


class Lines:
    """Straight lines in real time between the known cells of each fiber, and `start` where it has none."""

    def __init__(self, values: Tensor, start: Tensor, time: Timeline) -> None:
        self._start, self._time = start, time
        lines = _interpolated(values.movedim(time.mode, 0), time.elapsed).movedim(0, time.mode)
        self.mean = lines.where(~lines.isnan(), start)

    def given(self, values: Tensor) -> "Lines":
        return Lines(values, self._start, self._time)


class FoldedField:
    """A `Field` in which time is two modes: the cycle, and as a last mode the phase within it.

    Args:
        start: A guess at every cell. It serves only the times at which something is known.
    """

    def __init__(
        self,
        values: Tensor,
        start: Tensor,
        time: Timeline,
        period: int,
        setting: Setting,
    ) -> None:
        assert time.places is not None
        self._mode, self._places, self._period = time.mode, time.places, period
        self._steps = period * (int(time.places[-1]) // period + 1)
        silent = values.movedim(time.mode, 0).flatten(1).isnan().all(1)
        guesses = self._folded(start.index_fill(time.mode, silent.nonzero()[:, 0], math.nan))
        self._field = Field(
            self._folded(values),
            self._with_usual_cycle(guesses),
            setting._replace(ordered={*setting.ordered, values.ndim}),
        )

    @staticmethod
    def suits(values: Tensor, time: Timeline) -> bool:
        assert time.places is not None
        cells = values.numel() // len(time.places) * (int(time.places[-1]) + 1)
        return affordable([cells], int((~values.isnan()).sum()), [0])

    @property
    def mean(self) -> Tensor:
        return self._unfolded(self._field.mean)[self._places].movedim(0, self._mode).contiguous()

    def given(self, values: Tensor) -> "FoldedField":
        field: FoldedField = copy.copy(self)
        field._field = self._field.given(self._folded(values))
        return field

    def _folded(self, values: Tensor) -> Tensor:
        return self._fold(_on_grid(values.movedim(self._mode, 0), self._places, self._steps))

    def _fold(self, series: Tensor) -> Tensor:
        return series.unflatten(0, (-1, self._period)).movedim(1, -1).movedim(0, self._mode).contiguous()

    def _unfolded(self, folded: Tensor) -> Tensor:
        """With time as the first mode."""
        return folded.movedim(self._mode, 0).movedim(-1, 1).flatten(0, 1)

    def _with_usual_cycle(self, folded: Tensor) -> Tensor:
        """The gaps as the mean of their phase, plus a straight line through the departures from it."""
        usual = folded.nanmean(self._mode, keepdim=True).expand_as(folded)
        steps = torch.arange(self._steps, device=folded.device)
        usual = _interpolated(self._unfolded(usual), steps).nan_to_num()
        return self._fold(usual + _interpolated(self._unfolded(folded) - usual, steps).nan_to_num())


def _on_grid(series: Tensor, places: Tensor, steps: int) -> Tensor:
    """With NaN at the steps that have no slice, and the mean where several share one."""
    known = ~series.isnan()
    sums, counts = (
        series.new_zeros(steps, *series.shape[1:]).index_add_(0, places, part)
        for part in (series.nan_to_num(), known.to(series.dtype))
    )
    return sums.div_(counts)


def _interpolated(series: Tensor, times: Tensor) -> Tensor:
    """Straight lines along the first mode through the gaps, which are level beyond the ends."""
    flat = series.reshape(len(series), -1)
    known = ~flat.isnan()
    before, after = preceding(known), following(known)
    before, after = before.where(known.gather(0, before), after), after.where(known.gather(0, after), before)
    shares = ((times[:, None] - times[before]) / (times[after] - times[before])).nan_to_num(0, 0, 0)
    return flat.gather(0, before).lerp(flat.gather(0, after), shares.to(flat.dtype)).reshape(series.shape)
