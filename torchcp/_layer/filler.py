"""From standardised known values to fills and their scales."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._base.records import Record
from .cycles import PER_PERIOD, Usual
from .fellows import GraphFellows
from .form import Form
from .low_rank import LowRank
from .neighbours import Neighbours, guess_count, neighbours, shifted, window_means
from .network import CONTEXT, Context, Head

OCTAVES = 9  # the distances 1, 2, 4, ... from the known values, for each of which the scales have a factor
_GROWTH = 0.15  # of a new layer's log scales with each octave
_LONGEST_LAG = 48  # of a period whose earlier and later cycle are read in the sample itself


class Channels(NamedTuple):
    """What `Units` has learned of each, in a shape that broadcasts against a batch."""

    seen: Tensor
    absolute: Tensor
    span: Tensor


class Fill(NamedTuple):
    """For every cell, though only the gaps' numbers mean anything.

    Attributes:
        low_rank: The guesses of the CP models, which the loss also scores so that they learn quickly.
        own_unit: In a relative channel, how much the sample varies around the cell; and else 1.
        octave: The base-2 logarithm of the cell's distance from the known values.
    """

    value: Tensor
    log_scale: Tensor
    low_rank: list[Tensor]
    own_unit: Tensor
    octave: Tensor


class Filler(nn.Module):
    """Makes the guesses that have a closed form, and lets the network choose a step towards each.

    Attributes:
        of_values: CP models of the values. One has a row for each position, across the channels. In the
            other a row also spans the ordered modes that follow the last one that is causal or of any length.
        of_surprises: A CP model, with a row for each position, of how far the channels lie from the line
            through their neighbours.
        stretch: What is added to the log scales at each octave.
    """

    def __init__(self, form: Form, rank: int, width: int, fellows: GraphFellows | None) -> None:
        super().__init__()
        self.form = form
        spanned: list[int] = []
        for axis, length in form.lengths.items():
            spanned = [] if length is None or form.is_causal(axis) else [*spanned, length]
        across, half = bool(form.lengths) and form.channels > 1, max(rank // 2, 1)
        self.of_values = nn.ModuleList([LowRank(spanned, form.channel_shape, rank)] if spanned else [])
        if across or not form.lengths:
            self.of_values.append(LowRank((), form.channel_shape, half if spanned else rank))
        self.of_surprises = LowRank((), form.channel_shape, half) if across else None
        near = sum(guess_count(form.is_causal(axis)) for axis in form.lengths)
        lags = sum(period <= _LONGEST_LAG for period in form.periods)
        guesses = (
            near + len(self.of_values) + across + 3 * (fellows is not None) + 4 * bool(form.periods) + lags
        )
        trust = near + (fellows is not None) + len(form.periods) + lags
        self.context = Context(form, 3 + bool(self.of_values), width)
        self.head = Head(form.channels, guesses + 1 + trust + CONTEXT, guesses + 2)
        self.fellows = fellows
        self.stretch = nn.Buffer(_GROWTH * torch.arange(OCTAVES, dtype=self.head.bias.dtype))

    def __setstate__(self, state: Record) -> None:
        super().__setstate__(state)
        if not hasattr(self, "stretch"):
            self.fellows = None
            self.stretch = nn.Buffer(self.head.bias.new_zeros(OCTAVES))

    def _load_from_state_dict(self, state_dict: Record, prefix: str, *others: Any) -> None:
        if (bias := state_dict.get(prefix + "head.bias")) is not None:  # before format 7 there was no stretch
            state_dict.setdefault(prefix + "stretch", bias.new_zeros(OCTAVES))
        super()._load_from_state_dict(state_dict, prefix, *others)

    def forward(
        self, values: Tensor, known: Tensor, channels: Channels, usual: Usual | None, dropout: float = 0.0
    ) -> Fill:
        form, weights, absolute = self.form, known.to(values.dtype), channels.absolute.to(values.dtype)
        pull = absolute.clamp(min=1e-6)  # a relative channel's centre says nothing of a sample
        near = [neighbours(values, known, axis, form.is_causal(axis), pull) for axis in form.lengths]
        tamed = _squashed(values, 5.0) * absolute
        low_rank = [model(tamed, weights * absolute) for model in self.of_values]
        start, own_unit, octave = (
            self._start(values, known, near, channels) if near else _without_order(low_rank[0])
        )
        level, surprise = _squashed(start) * absolute, _squashed((values - start) / own_unit) * weights
        inputs = [level + surprise, 2 * surprise, weights, *(each * absolute for each in low_rank[:1])]
        context = self.context(inputs, known, dropout)
        low_rank = [guess.where(channels.absolute, start) for guess in low_rank]
        if self.of_surprises is not None:
            low_rank.append(start + own_unit * self.of_surprises(surprise, weights))

        guesses = [*low_rank, *(guess for side in near for guess in side.guesses)]
        trust = [each for side in near for each in side.trust]
        if usual is not None:
            self._add_cycles(guesses, trust, values, known, usual)
        if self.fellows is not None:
            lines, own_level = values.where(known, start), near[0].guesses[-2] if near else 0.0
            parts = [surprise * own_unit, lines - own_level, lines, weights]
            surprises, departures, theirs, heard = self.fellows(parts, channels.seen.flatten())
            guesses += [start + surprises, own_level + departures, theirs]
            trust.append(heard)

        moves = (torch.stack(guesses, 1) - start[:, None]) / own_unit[:, None]
        features = torch.cat([moves.tanh(), torch.stack([level, *context, *trust], 1)], 1)
        mix = self.head(features.flatten(2)).to(values.dtype).unflatten(2, values.shape[1:])
        reach = torch.where(channels.absolute, torch.inf, 5.0)[:, None]
        change = mix[:, 1] + 0.1 * context[0] + (mix[:, 2:] * moves.clamp(-reach, reach)).sum(1)
        value = start + own_unit * change
        if self.fellows is not None:  # nothing has been learned of a channel that training never saw
            value = value.where(channels.seen | (start != 0), theirs)
        return Fill(value, mix[:, 0] + own_unit.log() + self._stretch_at(octave), low_rank, own_unit, octave)

    def _start(
        self, values: Tensor, known: Tensor, near: list[Neighbours], channels: Channels
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The line between the nearest values, the sample's own unit, and the octave."""
        start, total = near[0].line, near[0].weight
        if len(near) > 1:
            total = torch.stack([each.weight for each in near]).sum(0)
            start = torch.stack([each.line * each.weight for each in near]).sum(0) / total
        with torch.no_grad():
            misses = ((values - start).abs() - 0.1 * channels.span) * known
            means, counts = window_means(misses, known, 2, self.form.causal, radii=1)
            own_unit = (means[0] + 0.1 * channels.span).where(~channels.absolute & (counts[0] > 0), 1)
        return start, own_unit.clamp(min=1e-9), (-total.log2()).clamp(0, OCTAVES - 1)

    def _add_cycles(
        self, guesses: list[Tensor], trust: list[Tensor], values: Tensor, known: Tensor, usual: Usual
    ) -> None:
        """What is usual, alone and with the departures nearby; and the values one period away."""
        causal, finest = self.form.causal, usual.guesses[-1]
        departures = neighbours((values - finest) * known, known, 2, causal)
        guesses += [
            usual.guesses[PER_PERIOD - 2],
            finest,
            finest + departures.line,
            finest + departures.guesses[-2],
        ]
        trust += usual.trust
        for period in (period for period in self.form.periods if period <= _LONGEST_LAG):
            lags = [period] if causal else [period, -period]
            both = torch.stack([values, known.to(values.dtype)])
            total, count = torch.stack([shifted(both, 3, lag) for lag in lags]).sum(0)
            guesses.append((total + 1e-3 * finest) / (count + 1e-3))
            trust.append(count / len(lags))

    def _stretch_at(self, octave: Tensor) -> Tensor:
        below, stretch = octave.clamp(max=OCTAVES - 2).long(), self.stretch.to(octave.dtype)
        return stretch[below].lerp(stretch[below + 1], octave - below)

    def matrices(self) -> list[Tensor]:
        """The weights of the network's inner linear maps."""
        return [module.weight for module in self.modules() if isinstance(module, nn.Linear)]


def _without_order(start: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    return start, torch.ones_like(start), torch.zeros_like(start)


def _squashed(x: Tensor, limit: float = 3.0) -> Tensor:
    """Nearly the same for ordinary values, and bounded for outliers."""
    return (x / limit).tanh() * limit
