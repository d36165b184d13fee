"""Each channel's centre and unit, learned from the values that pass in training."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from .._base.precision import widened

_TO_DEVIATION = 1.2533  # from the mean distance of a normal distribution to its standard deviation


class Units(nn.Module):
    """The mean of each channel's known values so far, and their mean distance from it.

    Attributes:
        settled: The channels that no longer learn, because a fit has seen all of their data.
    """

    centre: Tensor
    spread: Tensor
    count: Tensor
    settled: Tensor

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.register_buffer("centre", torch.zeros(channels))
        self.register_buffer("spread", torch.zeros(channels))
        self.register_buffer("count", torch.zeros(channels, dtype=torch.int64))
        self.register_buffer("settled", torch.zeros(channels, dtype=torch.bool))

    @torch.no_grad()
    def learn(self, values: Tensor, known: Tensor) -> None:
        """Merge in a batch that is still in the data's own units."""
        values, known = values.flatten(1), known.flatten(1) & ~self.settled[:, None]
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

    def settle(self) -> None:
        self.settled.copy_(self.count > 0)

    def forward(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Copies of the centres, and positive units, in a shape that broadcasts against a batch.

        A constant channel is measured by its value. One of zeros, or without values, takes the largest unit.
        """
        centre, spread = widened(self.centre).clone(), widened(self.spread) * _TO_DEVIATION
        unit = spread.where(spread > 0, centre.abs())
        unit = unit.where(unit > 0, unit.flatten().amax(0))
        shape = (-1, *(1,) * (like.ndim - 1))
        return centre.view(shape), unit.where(unit > 0, 1).view(shape)
