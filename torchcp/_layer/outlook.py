"""The guesses at the steps after a window that have a closed form, and what tells how far to trust them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .cycles import PER_PERIOD, Cycles, Usual

RECENT = 96  # steps
_HALF_LIVES = (0.2, 1.0, 4.0, 24.0)  # in steps, of the means of the latest values
_CYCLES, _CYCLE_DECAY = 4, 0.6  # earlier cycles that are read in the window, and the weight of each older one
_BESIDE = 0.05  # the weight of the mean of the steps beside a gap, in place of its value
_GROWING = 24  # the latest steps, whose change since the cycle before is its growth
# The places of some moves. The levels are the mean departures from the usual, the latest first.
_TO_CENTRE, _SHORT_LINE, _LONG_LINE, LATEST_MOVE, _NEAR_LEVEL, _FAR_LEVEL, _DRIFT = 0, 2, 3, 4, 5, 6, 7
_LAGS = 4  # moves for each period, which come last
_LEAST_UNIT = 1e-7


class Past(NamedTuple):
    """Standardised series side by side, and Q moments in them from which to look ahead.

    Attributes:
        values, known: Of shape (channels, positions).
        firsts, lasts: The first position that may be read, and the last.
        steps: The step at which the last lies.
    """

    values: Tensor
    known: Tensor
    firsts: Tensor
    lasts: Tensor
    steps: Tensor

    @classmethod
    def of(cls, values: Tensor, known: Tensor, start: Tensor, lasts: Tensor) -> "Past":
        """From a batch, and (samples, moments) places in its samples."""
        firsts = (torch.arange(values.shape[1], device=lasts.device) * values.shape[2])[:, None].expand_as(
            lasts
        )
        places = (each.flatten() for each in (firsts, firsts + lasts, start[:, None] + lasts))
        return cls(values.flatten(1), known.flatten(1), *places)

    def at(self, offsets: Tensor) -> tuple[Tensor, Tensor]:
        """The values and their weights, 1 or 0, at (Q, ...) offsets from the last positions."""
        shape = (-1, *(1,) * (offsets.ndim - 1))
        places = self.lasts.view(shape) + offsets
        inside = places >= self.firsts.view(shape)
        weights = (self.known[:, places.clamp(min=0)] & inside).to(self.values.dtype)
        return self.values[:, places.clamp(min=0)] * weights, weights


class Outlook(NamedTuple):
    """For some cells. All fields begin with their shape.

    Attributes:
        base: What is usual at the cell's phase, plus how far the latest values have been from that.
        moves: The distances from there to other guesses.
        unit: How much the latest values have varied.
        fellows: The latest departures from the usual in the channels most like this one.
        ahead: The number of steps between the window and the cell.
    """

    base: Tensor
    moves: Tensor
    unit: Tensor
    fellows: Tensor
    features: Tensor
    ahead: Tensor
    channels: Tensor


class Examples(NamedTuple):
    """A list of cells, each with the column of the samples' table from which it is forecast."""

    outlook: Outlook
    truth: Tensor
    origins: Tensor

    def later_half(self) -> "Examples":
        late = self.origins >= self.origins.median()
        return Examples(Outlook(*(part[late] for part in self.outlook)), self.truth[late], self.origins[late])


def sizes(periods: Sequence[int]) -> tuple[int, int]:
    """The numbers of moves and of features."""
    moves = 11 + 4 * bool(periods) + len(periods) * (2 * PER_PERIOD + _LAGS)
    return moves, 9 + 4 * bool(periods) + 3 * len(periods)


def simple_forecasts(periods: Sequence[int]) -> list[list[int]]:
    """Forecasts that have nothing to learn, each as the places of the moves that it adds to the base."""
    levels = [[], [_TO_CENTRE], [LATEST_MOVE], [_NEAR_LEVEL], [_FAR_LEVEL]]
    lines = [[_LONG_LINE], [_FAR_LEVEL, _SHORT_LINE], [LATEST_MOVE, _DRIFT], [_NEAR_LEVEL, _DRIFT]]
    moves = sizes(periods)[0]
    firsts = range(moves - _LAGS * len(periods), moves, _LAGS)
    return [*levels, *lines, *([first + place] for first in firsts for place in (0, 1))]


def outlook(
    past: Past,
    ahead: Tensor,
    horizon: int,
    fellows: Tensor,
    absolute: Tensor,
    cycles: Cycles | None,
    units: tuple[Tensor, Tensor],
) -> Outlook:
    """Of shape (channels, Q, A), for the cells that lie (Q, A) steps after the first of each future.

    Only the `absolute` channels are drawn to their centres, and read each other.
    """
    recent = _Recent(past, ahead, horizon, cycles, units)
    departures, trust, unit = recent.departures, recent.trust, recent.unit
    fresh = (departures - recent.lasting)[..., :-1] * trust[..., :-1]
    shared = (fresh[..., 1:] * absolute).sum(0) / absolute.sum().clamp(min=1) * absolute
    ages, latest = recent.means(-recent.offsets), recent.means(recent.values)[..., :1]
    slopes = (departures[..., 1:3] - departures[..., 2:]) / (ages[..., 2:] - ages[..., 1:3]).clamp(min=1)
    moves = [-recent.lasting * absolute, latest - recent.base]
    moves += (slopes[..., None, :] * (1 + ahead[..., None] + ages[..., None, 2:])).unbind(3)
    moves += (departures - recent.lasting)[..., :-1].split(1, 2)
    moves += [slopes[..., 1:] * (1 + ahead + ages[..., :1]), fresh[..., :1], *shared.split(1, 2)]
    features = [*trust.split(1, 2), unit.log() / 2, ahead / horizon, (1 + ahead).log() / 2]
    features += [3 * (level / 3).tanh() * absolute for level in (recent.then, latest)]
    if cycles is not None:
        moves += _cycle_moves(recent)
        for period, own in zip(cycles.periods, recent.usual.trust):
            lagged, heard = _lags(recent, past, period)
            moves += lagged
            features += [recent.at_cells(own), *heard]
        angles = 2 * math.pi / cycles.periods[0] * ((past.steps[:, None] + 1 + ahead) % cycles.periods[0])
        features += [wave(times * angles) for times in (1, 2) for wave in (torch.sin, torch.cos)]

    base = recent.base
    news = (departures * trust * absolute)[..., 1]
    theirs = pad(news, (0, 0, 0, 1))[fellows.where(fellows >= 0, len(news))].transpose(1, 2) * absolute
    channels = torch.arange(len(base), device=base.device)[:, None, None]
    return Outlook(
        base,
        torch.stack([each.to(base.dtype).expand_as(base) for each in moves], dim=3),
        unit.expand_as(base),
        theirs[:, :, None].expand(*base.shape, -1),
        torch.stack([each.to(base.dtype).expand_as(base) for each in features], dim=3),
        ahead.expand_as(base),
        channels.expand_as(base),
    )


class _Recent:
    """The latest steps of each past, beside what is usual at them.

    Attributes:
        before, then: What is usual at those steps, and at the cells.
        departures, trust: For each half-life, the mean of the values less the usual, and its weight.
        lasting: That mean for the longest half-life.
    """

    def __init__(
        self, past: Past, ahead: Tensor, horizon: int, cycles: Cycles | None, units: tuple[Tensor, Tensor]
    ) -> None:
        self.ahead = ahead
        self.offsets = torch.arange(1 - RECENT, 1, device=ahead.device).expand(ahead.shape[0], -1)
        self.values, self.weights = past.at(self.offsets)
        decays = [0.5 ** (-self.offsets[0].to(self.values) / life).clamp(max=60) for life in _HALF_LIVES]
        self._decays = torch.stack(decays, dim=1)
        self._masses = self.weights @ self._decays
        self.usual = Usual([self.values.new_zeros(*self.values.shape[:2], RECENT + horizon)], [])
        if cycles is not None:
            future = [past.steps + 1, past.steps + horizon]  # or its values would show through the usual
            self.usual = cycles(past.steps + 1 - RECENT, RECENT + horizon, *units, future)
        self.before, self.then = self.usual.guesses[-1][..., :RECENT], self.at_cells(self.usual.guesses[-1])
        self.departures = self.means(self.values - self.before)
        self.trust = (self._masses / self._decays.sum(0)).sqrt()
        self.lasting = self.departures[..., -1:]
        self.base = self.then + self.lasting
        unit = self.means((self.values - self.before - self.lasting).abs())[..., -1:]
        self.unit = unit.where(self.weights.sum(2, keepdim=True) > 1, 1.0).clamp(min=_LEAST_UNIT)

    def means(self, x: Tensor) -> Tensor:
        """Over the known steps, for each half-life."""
        return (x * self.weights) @ self._decays / self._masses.clamp(min=1e-30)

    def at_cells(self, x: Tensor) -> Tensor:
        return x[..., RECENT:].gather(2, self.ahead.expand(x.shape[0], -1, -1))


def _cycle_moves(recent: _Recent) -> list[Tensor]:
    """Each other account of the usual gives two moves: how it differs at the cells, and how it did lately."""
    guesses, before, moves = recent.usual.guesses, recent.before, []
    longer = (guesses[-1] - guesses[PER_PERIOD - 1]).mean(0, keepdim=True)  # in all channels together
    for difference in (-guesses[-1], *(guess - guesses[-1] for guess in guesses[:-1]), longer):
        moves += [recent.at_cells(difference), recent.means(difference[..., :RECENT])[..., 1:2]]
    # A cycle that has lately been weaker or stronger may stay so.
    levels = recent.means(before)
    variances = recent.means(before.square()) - levels.square()
    gains = (recent.means((recent.values - before) * before) - recent.departures * levels) / (variances + 0.1)
    return moves + [gains[..., life, None] * (recent.then - levels[..., life, None]) for life in (2, 3)]


def _lags(recent: _Recent, past: Past, period: int) -> tuple[list[Tensor], list[Tensor]]:
    """Moves from the window's own earlier cycles, and two features of how much of those is known.

    They lead to the mean of those cycles, to that mean if they go on growing, and to the last one. The fourth
    is how the steps before the origin differed from the base a cycle ago.
    """
    numbers = torch.arange(_CYCLES, device=past.lasts.device)
    ahead = recent.ahead[..., None]
    back = ahead // period + 1 + numbers
    places = 1 + ahead - period * back
    earlier, seen = past.at(places)
    (before, left), (after, right) = past.at(places - 1), past.at((places + 1).clamp(max=0))
    earlier = earlier.where(seen > 0, (before + after) / (left + right).clamp(min=1))
    distances = earlier - recent.base[..., None]
    shares = seen.maximum(_BESIDE * left.maximum(right)) * _CYCLE_DECAY ** numbers.to(seen)
    parts = shares / shares.sum(3, keepdim=True).clamp(min=1e-6)
    mean = (distances * parts).sum(3)

    last_cycle, heard = past.at(recent.offsets[:, -_GROWING:] - period)
    pairs = heard * recent.weights[..., -_GROWING:]
    growth = ((recent.values[..., -_GROWING:] - last_cycle) * pairs).sum(2, keepdim=True)
    growth = growth / pairs.sum(2, keepdim=True).clamp(min=1)
    heard = heard[..., -_CYCLES:]
    missed = (last_cycle[..., -_CYCLES:] - recent.before[..., -_CYCLES:] - recent.lasting) * heard
    moves = [
        mean,
        mean + growth * (back * parts).sum(3),
        distances[..., 0] * seen[..., 0],
        missed.sum(2, keepdim=True) / (heard.sum(2, keepdim=True) + 0.2),
    ]
    return moves, [seen[..., 0], shares.sum(3) / 2]
