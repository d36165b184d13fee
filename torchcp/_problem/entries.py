"""The known entries of a problem, ready for the kernels, and their sums over all ranks."""

import functools
from collections.abc import Callable
from types import ModuleType

import torch
from torch import Tensor

from .._base.precision import wide, widest
from .._base.scale import CHUNK, median_size
from .._base.shards import Shards
from .._kernels.dispatch import backend, size_of
from ..data._observations import Observations
from ..losses._dense_squares import DenseSquares
from ..losses._squares import Squares


class Entries:
    """This rank's entries in the dtype and on the device of `like`. Problems on the same data share one.

    Attributes:
        squares: The entries, which it sorts by a mode on first use, or also holds as an array.
        count, weight: Their number and total weight, over all ranks.
    """

    @torch.inference_mode(False)  # what is prepared outlives a validation loop
    def __init__(self, data: Observations, like: Tensor, background: float, distributed: bool) -> None:
        data = data.to(like.device, like.dtype)
        self.shards = Shards(distributed, like.device)
        dense = None if distributed or background else DenseSquares.of(data)
        self.squares = dense or Squares(
            data.indices, data.values, data.weights, data.shape, self.shards, background
        )
        self.count = int(self.shards.total(len(data)))
        self.weight = self.shards.total(
            len(data) if data.weights is None else data.weights.sum(dtype=widest(data.weights))
        )
        self._slice_counts: dict[int, Tensor] = {}

    @property
    def kernels(self) -> ModuleType:
        """The back end that solves for the rows. It is the same on all ranks, which must round alike."""
        return backend(self.squares.values, size_of(self.squares.shape, self.count))

    def counts(self, mode: int) -> Tensor:
        """The number of entries with a positive weight in each slice of a mode."""
        if mode not in self._slice_counts:
            counts = self.shards.sum(self.squares.counts(mode))
            self._slice_counts[mode] = counts.to(self.squares.values.dtype)
        return self._slice_counts[mode]

    def sums(self, mode: int, centre: float) -> tuple[Tensor, Tensor]:
        """For each slice of a mode, the sum of its weights, and of its weighted values less `centre`."""
        squares = self.squares
        sums = squares.values.new_zeros(2, squares.shape[mode], dtype=widest(squares.values))
        for part in (slice(first, first + CHUNK) for first in range(0, len(squares.values), CHUNK)):
            values = wide(squares.values[part]) - centre
            weights = torch.ones_like(values) if squares.weights is None else wide(squares.weights[part])
            sums.index_add_(1, squares.indices[part, mode], torch.stack([weights, weights * values]))
        weights, values = self.shards.sum(sums).to(squares.values.dtype)
        return weights, values

    def average(self, function: Callable[[Tensor], Tensor] = lambda values: values) -> float:
        """The weighted mean of a function of the values, in float64."""
        return self.shards.total(self.squares.total(function)) / (self.weight or 1.0)

    @functools.cached_property
    def mean_square(self) -> float:
        return self.shards.total(self.squares.energy) / (self.weight or 1.0)

    @functools.cached_property
    def size(self) -> float:
        """The median magnitude of the values that are not zero, or 1 if all are."""
        return median_size(self.squares.values, self.shards, self.squares.weights) or 1.0
