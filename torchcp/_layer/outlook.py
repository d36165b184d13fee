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


def sizes(periods: Sequence[int]) -> tuple[int, int]:
    """The numbers of moves and of features."""
    return 9 + 4 * bool(periods) + len(periods) * (2 * PER_PERIOD + 3), 9 + 3 * len(periods) + 4 * bool(periods)


def outlook(
    past: Past, ahead: Tensor, horizon: int, fellows: Tensor, cycles: Cycles | None, units: Sequence[Tensor]
) -> Outlook:
    """Of shape (channels, Q, A), for the cells that follow each window after (Q, A) steps from 0."""
    offsets = torch.arange(1 - RECENT, 1, device=ahead.device)
    values, weights = past.at(offsets.expand(len(ahead), -1))
    decays = 0.5 ** (-offsets[:, None] / values.new_tensor(_HALF_LIVES)).clamp(max=60)
    masses = weights @ decays

    def means(x: Tensor) -> Tensor:
        return (x * weights) @ decays / masses.clamp(min=1e-30)

    def at_cells(x: Tensor) -> Tensor:
        return x[..., RECENT:].gather(2, ahead.expand(len(x), -1, -1))

    if cycles is None:
        usual = Usual([values.new_zeros(*values.shape[:2], RECENT + horizon)], [])
    else:
        usual = cycles(past.steps + 1 - RECENT, RECENT + horizon, *units, [past.steps + 1, past.steps + horizon])
    before, then = usual.guesses[-1][..., :RECENT], at_cells(usual.guesses[-1])
    levels, departures, ages = means(values), means(values - before), means(-offsets)
    lasting = departures[..., -1:]
    base = then + lasting
    unit = means((values - before - lasting).abs())[..., -1:]
    unit = unit.where(weights.sum(2, keepdim=True) > 1, 1.0).clamp(min=_LEAST_UNIT)

    trust = (masses / decays.sum(0)).sqrt()
    fresh = (departures - lasting)[..., :-1] * trust[..., :-1]
    slope = (departures[..., 1:2] - departures[..., 2:3]) / (ages[..., 2:3] - ages[..., 1:2]).clamp(min=1)
    moves = [-lasting, levels[..., :1] - base, slope * (1 + ahead + ages[..., 1:2])]
    moves += [*(departures - lasting)[..., :-1].split(1, 2), fresh[..., :1], *fresh[..., 1:].mean(0, keepdim=True).split(1, 2)]
    features = [*trust.split(1, 2), unit.log() / 2, _squashed(then), _squashed(levels[..., :1])]
    features += [ahead / horizon, (1 + ahead).log() / 2]
    if cycles is not None:
        for guess in (torch.zeros_like(usual.guesses[-1]), *usual.guesses[:-1]):
            moves += [at_cells(guess) - then, means(guess[..., :RECENT] - before)[..., 1:2]]
        usual_levels = means(before)  # a cycle that has lately been weaker or stronger may stay so
        spreads = means(before.square()) - usual_levels.square()
        gains = (means((values - before) * before) - departures * usual_levels) / (spreads + 0.1)
        moves += [gains[..., n, None] * (then - usual_levels[..., n, None]) for n in (2, 3)]
        shortest = usual.guesses[PER_PERIOD - 1]  # what the longer periods add, in all channels together
        longer = (usual.guesses[-1] - shortest).mean(0, keepdim=True)
        moves += [at_cells(longer), means(longer[..., :RECENT])[..., 1:2]]
        for period, own in zip(cycles.periods, usual.trust):
            lags = period * (ahead[..., None] // period + 1 + torch.arange(_CYCLES, device=ahead.device))
            earlier, seen = past.at(1 + ahead[..., None] - lags)
            shares = seen * _CYCLE_DECAY ** torch.arange(_CYCLES).to(seen)
            distances = earlier - base[..., None]
            moves += [distances[..., 0] * seen[..., 0], (distances * shares).sum(3) / (shares.sum(3) + 0.2)]
            last_cycle, heard = past.at((offsets[-_CYCLES:] - period).expand(len(ahead), -1))
            missed = (last_cycle - before[..., -_CYCLES:] - lasting) * heard
            moves.append(missed.sum(2, keepdim=True) / (heard.sum(2, keepdim=True) + 0.2))
            features += [at_cells(own), seen[..., 0], shares.sum(3) / 2]
        angles = 2 * math.pi / cycles.periods[0] * ((past.steps[:, None] + 1 + ahead) % cycles.periods[0])
        features += [wave(times * angles) for times in (1, 2) for wave in (torch.sin, torch.cos)]

    def stacked(parts: Sequence[Tensor]) -> Tensor:
        return torch.stack([part.to(base.dtype).expand_as(base) for part in parts], dim=3)

    theirs = pad(departures[..., 1] * trust[..., 1], (0, 0, 0, 1))[fellows].transpose(1, 2)
    channels = torch.arange(len(base), device=base.device)[:, None, None]
    return Outlook(
        base,
        stacked(moves),
        unit.expand_as(base),
        theirs[:, :, None].expand(*base.shape, -1),
        stacked(features),
        ahead.expand_as(base),
        channels.expand_as(base),
    )


def _squashed(x: Tensor) -> Tensor:
    return 3 * (x / 3).tanh()
