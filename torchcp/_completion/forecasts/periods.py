"""The cycles of a series, in steps."""

from dataclasses import replace

import torch
from torch import Tensor

from ..._base.series import without_trends
from ..field.timed import Timeline

_SHORTEST, _FEWEST_CYCLES = 3, 3
_NEARLY = 0.85  # of the highest autocorrelation; a multiple of a period may have a little more by chance
_LEAST_CORRELATION = 0.15
_MOST_SERIES = 256


def find_periods(values: Tensor, time: Timeline | None) -> list[int]:
    """For a standardised array with time first: the calendar's cycles, or without one its own strongest.

    Each must pass the sign test by which `complete` finds its period.
    """
    series = values.reshape(len(values), -1)
    if time is None or time.places is None or not time.periods:
        steps = torch.arange(len(series), device=series.device)
        time = Timeline(0, steps, steps, _strongest_lag(series[:, :: 1 + series.shape[1] // _MOST_SERIES]))
    return calendar_periods(replace(time, periods=list(replace(time, mode=0).periods_of(series))))


def calendar_periods(time: Timeline | None) -> list[int]:
    """Whether the values follow them or not. Hours or weekdays that are never there take no step."""
    if time is None or time.places is None:
        return []
    lengths = [int((time.places < period).sum()) for period in time.periods]
    return [length for length in dict.fromkeys(lengths) if length > 1]


def _strongest_lag(series: Tensor) -> list[int]:
    """Where the mean squared difference has its first deep valley, measured from the ridge before it."""
    length, known = len(series), (~series.isnan()).double()
    values = without_trends(series).clamp(-4, 4).nan_to_num().double()

    def products(left: Tensor, right: Tensor) -> Tensor:
        waves = torch.fft.rfft(left, 2 * length, 0) * torch.fft.rfft(right, 2 * length, 0).conj()
        return torch.fft.irfft(waves.sum(1), 2 * length)[: 2 * length // _FEWEST_CYCLES]

    squares = (
        products(values.square(), known) + products(known, values.square()) - 2 * products(values, values)
    )
    differences = squares / products(known, known).clamp(min=1)
    lags = torch.arange(len(differences), device=series.device)
    depths = (1 - differences / differences[lags // 2]).nan_to_num(0, 0, 0) * (
        (lags >= _SHORTEST) & (lags * _FEWEST_CYCLES <= length)
    )
    valleys = (differences <= differences.roll(1)) & (differences <= differences.roll(-1))
    depths = depths * valleys
    if depths.max() < _LEAST_CORRELATION:
        return []
    first = int((depths >= _NEARLY * depths.max()).byte().argmax())
    near = lags[(lags - first).abs() <= first // 4]  # noise and drift shift a valley, but not its multiples
    multiples = torch.arange(1, (len(lags) - 1) // int(near[-1]) + 1, device=lags.device)
    return [int(near[differences[near[:, None] * multiples].sum(1).argmin()])]
