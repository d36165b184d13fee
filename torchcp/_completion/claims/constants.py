"""Slices that hold one value throughout, as a sensor does that is switched off."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ...data._observations import Observations
from .base import Allowed, Claim, Fills, is_dense

_FEWEST = 20  # known values of a slice
_CHANCE = 0.01  # that any slice of the mode would show one value alone


@dataclass(frozen=True)
class Constant(Claim):
    """The gaps of each slice have its one known value."""

    values: Tensor

    def corrected(self, known: Observations, fills: Fills, allowed: Allowed) -> Fills:
        values = allowed(fills.cells, self.values[fills.cells[:, self.mode]])
        return fills._replace(values=values, low=values, high=values)

    def doubted(self, known: Observations, fills: Fills) -> Tensor:
        """All gaps, since they may hide all that happens, as a lost day does between two nights."""
        return torch.ones_like(fills.values, dtype=torch.bool)


def constants(data: Observations) -> Iterator[Constant]:
    if not is_dense(data):
        return
    values = data.values.double()
    for mode, slices in enumerate(data.indices.T):
        slices, size = slices.long(), data.shape[mode]
        low, high = (
            values.new_zeros(size).scatter_reduce_(0, slices, values, end, include_self=False)
            for end in ("amin", "amax")
        )
        counts = torch.bincount(slices, minlength=size)
        shown = (low == high) & (counts >= _FEWEST)
        if shown.any():
            ordered = values.sort().values
            equal = torch.searchsorted(ordered, low, right=True) - torch.searchsorted(ordered, low)
            shown &= size * (equal / len(values)) ** (counts - 1) < _CHANCE
        if shown.any():
            yield Constant(mode, shown, low)
