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
        whole: A CP model of the values. Its rows span the ordered modes that follow the last one which is
            causal or of any length.
        across: A CP model, for each position, of how far its channels lie from the line through their
            neighbours.
    """

    def __init__(self, form: Form, rank: int, width: int) -> None:
        super().__init__()
        self.form = form
        spanned: list[int] = []
        for axis, length in form.lengths.items():
            spanned = [] if length is None or form.is_causal(axis) else [*spanned, length]
        whole, across = bool(spanned) or not form.lengths, bool(form.lengths) and form.channels > 1
        self.whole = LowRank(spanned, form.channel_shape, rank) if whole else None
        self.across = (
            LowRank((), form.channel_shape, max(rank // 2, 1) if whole else rank) if across else None
        )
        near = sum(guess_count(form.is_causal(axis)) for axis in form.lengths)
        guesses = near + whole + across
        self.context = Context(form, 3 + whole, width)
        self.head = Head(form.channels, guesses + 1 + near + CONTEXT, guesses + 2)

    def forward(self, values: Tensor, known: Tensor) -> Fill:
        form, weights = self.form, known.to(values.dtype)
        near = [neighbours(values, known, axis, form.is_causal(axis)) for axis in form.lengths]
        low_rank = [] if self.whole is None else [self.whole(_squashed(values, 5.0), weights)]
        start = near[0].line if near else low_rank[0]
        if len(near) > 1:
            total = torch.stack([each.weight for each in near]).sum(0)
            start = torch.stack([each.line * each.weight for each in near]).sum(0) / total
        level, surprise = _squashed(start), _squashed(values - start) * weights
        context = self.context([level + surprise, 2 * surprise, weights, *low_rank], known)
        if self.across is not None:
            low_rank.append(start + self.across(surprise, weights))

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
