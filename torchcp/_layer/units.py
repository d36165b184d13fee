"""Each channel's centre and unit, learned from the values that pass in training."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from .._base.precision import widened
from .._base.records import Record
from .statistics import Statistics

_TO_DEVIATION = 1.2533  # from the mean distance of a normal distribution to its standard deviation
_WILD = 100.0  # median distances from a batch's median; a farther value counts as if it lay there
_NARROW = 0.1  # of its channel's unit; where a typical sample spans less, its own level and scale matter
_FEWEST = 4  # values of a sample, for it to show its span


class Units(Statistics):
    """The mean of each channel's known values so far, and their mean distance from it.

    Attributes:
        settled: The channels that no longer learn, because a fit has seen all of their data.
        spans: For each channel, the sum over samples of the log of their own spread in its unit; and their
            number.
    """

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.centre = nn.Buffer(torch.zeros(channels))
        self.spread = nn.Buffer(torch.zeros(channels))
        self.count = nn.Buffer(torch.zeros(channels, dtype=torch.int64))
        self.settled = nn.Buffer(torch.zeros(channels, dtype=torch.bool))
        self.spans = nn.Buffer(torch.zeros(2, channels))

    def __setstate__(self, state: Record) -> None:
        super().__setstate__(state)
        if not hasattr(self, "spans"):
            self.spans = nn.Buffer(self.centre.new_zeros(2, len(self.centre)))

    def _load_from_state_dict(self, state_dict: Record, prefix: str, *others: Any) -> None:
        if (centre := state_dict.get(prefix + "centre")) is not None:  # before format 7 there were no spans
            state_dict.setdefault(prefix + "spans", centre.new_zeros(2, len(centre)))
        super()._load_from_state_dict(state_dict, prefix, *others)

    @torch.no_grad()
    def learn(self, values: Tensor, known: Tensor) -> None:
        """Merge in a batch that is still in the data's own units."""
        known = known.flatten(1) & ~self.settled[:, None]
        values = _tamed(values.flatten(1), known)
        added = known.sum(1)
        total = (self.count + added).clamp(min=1)
        # The first values are measured from one of themselves, so that a constant has a spread of exactly 0.
        highest = pad(values.where(known, -torch.inf), (0, 1), value=-torch.inf).amax(1)
        before = widened(self.centre).where((self.count > 0) | (added == 0), highest)
        shares = known.to(before.dtype) / total[:, None]
        centre = before + ((values - before[:, None]) * shares).sum(1)
        earlier = torch.hypot(self.spread.to(centre.dtype), centre - before) * (self.count / total)
        self.spread.copy_(earlier + ((values - centre[:, None]).abs() * shares).sum(1))
        self.centre.copy_(centre)
        self.count.add_(added)

    @torch.no_grad()
    def learn_spans(self, values: Tensor, known: Tensor) -> None:
        """Merge in the samples of a batch of shape (channels, samples, positions), after `learn`."""
        counts = known.sum(2)
        means = (values * known).sum(2) / counts.clamp(min=1)
        spreads = ((values - means[..., None]).abs() * known).sum(2) / counts.clamp(min=1)
        shares = spreads / widened(self.spread)[:, None]
        counted = (counts >= _FEWEST) & (shares > 1e-6) & shares.isfinite() & ~self.settled[:, None]
        self.spans.add_(torch.stack([shares.log().where(counted, 0).sum(1), counted.sum(1)]).to(self.spans))

    def settle(self) -> None:
        self.settled.copy_(self.count > 0)

    @property
    def span(self) -> Tensor:
        """Of a typical sample in each channel, in the channel's unit."""
        return widened(self.spans[0] / self.spans[1].clamp(min=1)).exp()

    @property
    def absolute(self) -> Tensor:
        """Whether each channel's values are read as they are, and not relative to their sample."""
        return self.spans[0] >= math.log(_NARROW) * self.spans[1]

    def forward(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Copies of the centres, and positive units, in a shape that broadcasts against a batch.

        A constant channel is measured by its value. One of zeros, or without values, takes the largest unit.
        """
        centre, spread = widened(self.centre).clone(), widened(self.spread) * _TO_DEVIATION
        unit = spread.where(spread > 0, centre.abs())
        unit = unit.where(unit > 0, unit.flatten().amax(0))
        shape = (-1, *(1,) * (like.ndim - 1))
        return centre.view(shape), unit.where(unit > 0, 1).view(shape)


def _tamed(values: Tensor, known: Tensor) -> Tensor:
    """Values equal to the median do not count for the median distance, so rare rain is not taken for wild."""
    median = pad(values.where(known, torch.nan), (0, 1), value=torch.nan).nanmedian(1, keepdim=True).values
    distances = pad(
        (values - median).abs().where(known & (values != median), torch.nan), (0, 1), value=torch.nan
    )
    reach = _WILD * distances.nanmedian(1, keepdim=True).values
    return values.fmin(median + reach).fmax(median - reach)
