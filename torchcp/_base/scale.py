"""Robust measures of size, which make defaults relative to the data."""

import math

import torch
from torch import Tensor

from .precision import widest
from .shards import Shards

CHUNK = 1 << 20  # entries handled at once where a temporary of full length would cost too much memory
MEDIAN_TO_DEVIATION = 1.4826  # from the median magnitude of Gaussian noise to its standard deviation
_BINS, _BINS_PER_E = 4096, 48


def median_size(numbers: Tensor, shards: Shards, weights: Tensor | None = None) -> float:
    """The median magnitude, to about 1%, of the numbers that are neither zero nor weightless; or 0.

    It comes from a histogram of logarithms, which shards can add up and which needs no sort.
    """
    chunks = [numbers[first : first + CHUNK] for first in range(0, len(numbers), CHUNK)]
    unit = shards.total(sum(float(chunk.abs().sum(dtype=widest(chunk))) for chunk in chunks))
    unit /= max(shards.total(len(numbers)), 1)
    if not 0 < unit < math.inf:
        return unit
    counts = numbers.new_zeros(_BINS, dtype=torch.int64)
    for number, chunk in enumerate(chunks):
        if weights is not None:
            chunk = chunk * (weights[number * CHUNK : (number + 1) * CHUNK] > 0)
        bins = (chunk / unit).abs_().log_().mul_(_BINS_PER_E).add_(0.75 * _BINS + 0.5).clamp_(0, _BINS - 1)
        counts += torch.bincount(bins.int(), minlength=_BINS)
    below = shards.sum(counts)[1:].cumsum(0)  # bin 0 holds the zeros
    middle = 1 + int((2 * below < below[-1]).sum())
    return unit * math.exp((middle - 0.75 * _BINS) / _BINS_PER_E) if below[-1] else 0.0
