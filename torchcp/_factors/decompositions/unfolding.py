"""The entries of a tensor as those of a matrix, whose rows are the slices of one mode."""

import copy
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._kernels.dense import mode_products
from ..._problem.entries import Entries
from ...data._dense import DenseObservations
from ...data._observations import Observations, fiber_keys
from ...models._tucker import contracted

_FIBERS_PER_ENTRY = 4  # beyond which only the fibers with entries get a column
_AT_ONCE = 1 << 22  # numbers of partly contracted cores


class Unfolding:
    """Unfolded, a Tucker model is a CP model of order two: a mode's factor, and the `design` of its fibers.

    Attributes:
        squares: The entries of the matrix, for the kernels of any CP model.
    """

    def __init__(self, data: Observations, mode: int, like: Tensor) -> None:
        self._mode = mode
        self._fibers: Tensor | None = None  # the other indices of each column, unless all fibers have one
        size, columns = data.shape[mode], math.prod(data.shape) // data.shape[mode]
        every_fiber = columns <= _FIBERS_PER_ENTRY * len(data)
        matrix: Observations
        if every_fiber and isinstance(data, DenseObservations):
            matrix = DenseObservations(data.array.movedim(mode, 0).reshape(size, columns))
        else:
            keys = fiber_keys(data, mode).long()
            if not every_fiber:
                keys, self._fibers = _numbered(keys, data.indices[:, self._others(len(data.shape))])
                columns = len(self._fibers)
            matrix = copy.copy(data)
            matrix.indices, matrix.shape = torch.stack([data.indices[:, mode], keys], 1), (size, columns)
        self.entries = Entries(matrix, like, 0.0, False)
        self.squares = self.entries.squares

    def design(self, core: Tensor, factors: Sequence[Tensor]) -> Tensor:
        """For each column, the core contracted with that fiber's rows of the other factors."""
        core, others = core.movedim(self._mode, -1), [factors[n] for n in self._others(len(factors))]
        if self._fibers is None:
            return mode_products(core, [factor.T for factor in others]).reshape(-1, core.shape[-1])
        parts = self._fibers.split(max(_AT_ONCE // core[0].numel(), 1))
        return torch.cat([contracted(core, [a[rows] for a, rows in zip(others, part.T)]) for part in parts])

    def _others(self, order: int) -> list[int]:
        return [mode for mode in range(order) if mode != self._mode]


def _numbered(keys: Tensor, indices: Tensor) -> tuple[Tensor, Tensor]:
    """The keys numbered from 0, and for each number the indices of its entries."""
    distinct, numbers = keys.unique(return_inverse=True)
    return numbers, indices.new_empty(len(distinct), indices.shape[1]).index_copy_(0, numbers, indices).long()
