"""From standardised known values to fills and their scales."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from .form import Form
from .low_rank import LowRank
from .neighbours import guess_count, neighbours
from .network import CONTEXT, Context, Head


class Fill(NamedTuple):
    """For every cell, though only the gaps' numbers mean anything.

    Attributes:
        low_rank: The guesses of the CP models, which the loss also scores so that they learn quickly.
    """

    value: Tensor
    log_scale: Tensor
    low_rank: list[Tensor]


class Filler(nn.Module):
    """Makes the guesses that have a closed form, and lets the network choose a step towards each.

    Attributes:
        of_values: CP models of the values. One has a row for each position, across the channels. In the
            other a row also spans the ordered modes that follow the last one that is causal or of any length.
        of_surprises: A CP model, with a row for each position, of how far the channels lie from the line
            through their neighbours.
    """

    def __init__(self, form: Form, rank: int, width: int) -> None:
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
        guesses = near + len(self.of_values) + across
        self.context = Context(form, 3 + bool(self.of_values), width)
        self.head = Head(form.channels, guesses + 1 + near + CONTEXT, guesses + 2)

    def forward(self, values: Tensor, known: Tensor, dropout: float = 0.0) -> Fill:
        form, weights = self.form, known.to(values.dtype)
        near = [neighbours(values, known, axis, form.is_causal(axis)) for axis in form.lengths]
        tamed = _squashed(values, 5.0)
        low_rank = [model(tamed, weights) for model in self.of_values]
        start = near[0].line if near else low_rank[0]
        if len(near) > 1:
            total = torch.stack([each.weight for each in near]).sum(0)
            start = torch.stack([each.line * each.weight for each in near]).sum(0) / total
        level, surprise = _squashed(start), _squashed(values - start) * weights
        context = self.context([level + surprise, 2 * surprise, weights, *low_rank[:1]], known, dropout)
        if self.of_surprises is not None:
            low_rank.append(start + self.of_surprises(surprise, weights))

        moves = [guess - start for guess in (*low_rank, *(guess for each in near for guess in each.guesses))]
        trust = [each for side in near for each in side.trust]
        features = torch.stack([*(move.tanh() for move in moves), level, *context, *trust], 1)
        mix = self.head(features.flatten(2)).to(values.dtype).unflatten(2, values.shape[1:])
        log_scale, shift, *steps = mix.unbind(1)
        value = start + shift + 0.1 * context[0]
        for step, move in zip(steps, moves):
            value = value.addcmul(step, move)
        return Fill(value, log_scale, low_rank)

    def matrices(self) -> list[Tensor]:
        """The weights of the network's inner linear maps."""
        return [module.weight for module in self.modules() if isinstance(module, nn.Linear)]

    def widen(self, log_factor: Tensor) -> None:
        """Multiply all scales by a factor."""
        if self.head.bias.requires_grad:
            self.head.bias.detach()[0] += log_factor


def _squashed(x: Tensor, limit: float = 3.0) -> Tensor:
    """Nearly the same for ordinary values, and bounded for outliers."""
    return (x / limit).tanh() * limit
