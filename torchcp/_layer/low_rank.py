"""A CP model whose rows are solved for, sample by sample."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .._base.precision import widened
from .._base.samples import without_autocast
from ..functional import khatri_rao, ridge_rows


class LowRank(nn.Module):
    """Learned factors for the channels and the last ordered modes, and a learned precision for each channel.

    Every sample gets its own row, and so does every position of the ordered modes that have no factor.

    Args:
        lengths: The sizes of the ordered modes that have a factor.
    """

    def __init__(self, lengths: Sequence[int], channel_shape: Sequence[int], rank: int) -> None:
        super().__init__()
        self.shape = (*lengths, *channel_shape)
        rank = min(rank, math.prod(self.shape))
        factors = [_slow_waves(size, rank) for size in lengths]
        factors += [torch.randn(size, rank) for size in channel_shape]
        self.factors = nn.ParameterList([*factors[:-1], factors[-1] * (0.5 / rank**0.5)])
        self.log_precision = nn.Parameter(torch.zeros(math.prod(channel_shape)))

    def forward(self, values: Tensor, weights: Tensor) -> Tensor:
        """The model's values under the rows that fit the weighted values best."""
        factors = [widened(factor) for factor in self.factors]
        values, weights = values.movedim(0, -1), weights.movedim(0, -1) * widened(self.log_precision).exp()
        rows = ridge_rows(factors, values.reshape(-1, *self.shape), weights.reshape(-1, *self.shape), 1.0)
        with without_autocast(values.device):
            return (rows @ khatri_rao(factors).T).view(values.shape).movedim(-1, 0).contiguous()


def _slow_waves(length: int, count: int) -> Tensor:
    """Smooth columns of about unit size, with a random speed and phase."""
    speed, phase = 4 * torch.randn(count), 2 * math.pi * torch.rand(count)
    return 2**0.5 * (torch.linspace(0, 1, length)[:, None] * speed + phase).cos()
