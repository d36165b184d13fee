"""Phases of a cycle at which a series is exactly 0, as sunshine is at night and sales are on Sundays."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ...data._observations import Observations
from ..series import Series
from .base import Allowed, Claim, Fills, is_dense, unfolded

_CALENDAR = (86_400, 7 * 86_400)  # seconds
_FEWEST_CYCLES = 3  # that show a phase to be 0
_EXCEPTIONS = 0.02  # the share of a phase's values that may be something else
_MISSES = 0.04  # of those that chance would give
_FEWEST_AVOIDED = 5  # misses
_MOST_FIBERS = 64  # behind the search for a period


@dataclass(frozen=True)
class ZeroPhases(Claim):
    """A gap is 0 if its fiber `along` a mode is so wherever it is known at the same phase.

    Attributes:
        phases: A number for each slice of that mode.
    """

    along: int
    phases: Tensor

    def corrected(self, known: Observations, fills: Fills, allowed: Allowed) -> Fills:
        zeros, others = _tallies(known.to_dense(), self.along, self.phases)
        places = fills.cells.clone()
        places[:, self.along] = self.phases[places[:, self.along]]
        silent = _are_silent(zeros, others)[places.unbind(1)]
        zero = allowed(fills.cells, torch.zeros_like(fills.values))
        return fills._replace(values=zero, low=zero, high=zero).where(silent, fills)


def zero_phases(
    data: Observations, mode: int, columns: Tensor, series: Series | None, *, separate: bool
) -> Iterator[ZeroPhases]:
    """For each cycle, those `columns` in which it predicts the known zeros, each from the other values."""
    if int((data.values == 0).sum()) < _FEWEST_AVOIDED or not is_dense(data):
        return
    array = data.to_dense()

    def totals(counts: Tensor) -> Tensor:
        return unfolded(counts, mode).sum(0).double() if separate else counts.sum().double()

    chance = totals((array != 0) & ~array.isnan()) / totals(~array.isnan())
    for along, phases in _cycles(array, series):
        if separate and along == mode:
            continue
        zeros, others = _tallies(array, along, phases)
        hits = totals(zeros * _are_silent(zeros - 1, others))
        misses = totals(others * _are_silent(zeros, others - 1))
        by_chance = chance * (hits + misses)
        shown = columns & (by_chance >= _FEWEST_AVOIDED) & (misses <= _MISSES * by_chance)
        if shown.any():
            yield ZeroPhases(mode, shown, along, phases)


def _cycles(array: Tensor, series: Series | None) -> Iterator[tuple[int, Tensor]]:
    """Modes, each with phases: the time by the calendar and by its own period, and any mode as days."""
    if series is None:
        series = Series.along(max(range(array.ndim), key=array.size), array.shape, array.device)
    clocks = [] if series.seconds is None else [(series.seconds.round().long(), each) for each in _CALENDAR]
    clocks.append((series.steps, _period(unfolded(array, series.mode)[:, series.places.argsort()])))
    for clock, period in clocks:
        phases = (series.tracks * period + clock % period).unique(return_inverse=True)[1]
        yield series.mode, phases[series.places]
    for along, size in enumerate(array.shape):
        yield along, series.places.new_zeros(size)


def _period(fibers: Tensor) -> int:
    """The lag at which the zeros repeat best, beyond those at which they merely last."""
    fibers = fibers[(fibers == 0).any(1)][:_MOST_FIBERS]
    length = fibers.shape[1]
    zeros = (fibers == 0).double().masked_fill_(fibers.isnan(), torch.nan)
    spectra = torch.fft.rfft((zeros - zeros.nanmean(1, keepdim=True)).nan_to_num_(), 2 * length)
    likeness = torch.fft.irfft(spectra.abs().square().sum(0))[: length // _FEWEST_CYCLES + 1]
    return max(int((likeness * ((likeness < 0).cumsum(0) > 0)).argmax()), 1)


def _tallies(array: Tensor, along: int, phases: Tensor) -> tuple[Tensor, Tensor]:
    """How many zeros and how many other values each fiber has at each phase."""
    shape = list(array.shape)
    shape[along] = int(phases.max()) + 1
    zeros, others = (
        torch.zeros(shape, dtype=torch.float32, device=array.device).index_add_(along, phases, flags.float())
        for flags in (array == 0, (array != 0) & ~array.isnan())
    )
    return zeros, others


def _are_silent(zeros: Tensor, others: Tensor) -> Tensor:
    return (zeros >= _FEWEST_CYCLES) & (others <= _EXCEPTIONS * zeros)
