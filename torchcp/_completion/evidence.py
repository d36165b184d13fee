"""The one test by which witnesses decide on a hypothesis."""

from typing import NamedTuple

import torch
from torch import Tensor

CLEAR = 1.5  # standard errors; three like witnesses reach it, and two never do


class Witnesses(NamedTuple):
    """Cells at which fills were made with and without a hypothesis.

    Attributes:
        slices: The column, or other slice, that each cell speaks about.
        gains: How much better the fill with the hypothesis was.
    """

    slices: Tensor
    gains: Tensor


def support(count: int, *groups: Witnesses) -> Tensor:
    """For each of `count` slices, the sum of the groups' mean gains, in standard errors.

    Those are measured around no gain, so k like witnesses weigh the root of k, and none weigh 0.
    """
    total = groups[0].gains.new_zeros(count)
    variance = torch.zeros_like(total)
    for slices, gains in groups:
        sizes = torch.bincount(slices, minlength=count).clamp(min=1)
        total += torch.bincount(slices, gains, count) / sizes
        variance += torch.bincount(slices, gains.square(), count) / sizes.square()
    return (total / variance.sqrt()).nan_to_num(0.0)
