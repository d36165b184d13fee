"""Running totals, whose fills must lie between the known readings and must not fall."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...data._observations import Observations
from ..series import Series
from .base import Allowed, Claim, Fills


@dataclass(frozen=True)
class Rising(Claim):
    """The series do not fall between two readings, unless the second is lower."""

    series: Series

    def corrected(self, known: Observations, fills: Fills, allowed: Allowed) -> Fills:
        known = known[self.covers(known.indices)]
        if not len(known):
            return fills
        before, after = self.series.around(known, fills.cells)
        low = known.values[before].where(before >= 0, -torch.inf)
        high = known.values[after].where(after >= 0, torch.inf)
        free = (high < low) | ((before < 0) & (after < 0))
        runs = _gap_numbers(before, after).masked_fill(free, -1)
        places = self.series.places[fills.cells[:, self.series.mode]]
        values = rising(fills.values, runs, places).clamp(low, high)
        return Fills(fills.cells, values, low, high, runs, places, fills.hardness).where(~free, fills)

    def doubted(self, known: Observations, fills: Fills) -> Tensor:
        """A gap may hide a reset if it lasts half as long as the column usually rises."""
        known = known[self.covers(known.indices)]
        if not len(known):
            return super().doubted(known, fills)
        earlier, later = self.series.pairs(known)
        columns = known.indices[earlier, self.mode]
        falls = torch.bincount(
            columns[known.values[later] < known.values[earlier]], minlength=len(self.slices)
        )
        usual = torch.bincount(columns, minlength=len(self.slices)) / falls
        before, after = self.series.around(known, fills.cells)
        _, gaps, lengths = _gap_numbers(before, after).unique(return_inverse=True, return_counts=True)
        return 2 * lengths[gaps] >= usual[fills.cells[:, self.mode]]


def _gap_numbers(before: Tensor, after: Tensor) -> Tensor:
    """A number that is shared by the cells between the same two entries."""
    return (2 * before).where(before >= 0, 2 * after + 1)


def rising(values: Tensor, runs: Tensor, places: Tensor) -> Tensor:
    """The values sorted within each run. That brings them nearer to any series that rises."""
    by_time = places.argsort(stable=True)
    by_time = by_time[runs[by_time].argsort(stable=True)]
    ascending, order = values.sort(dim=-1, stable=True)
    ascending = ascending.gather(-1, runs[order].argsort(dim=-1, stable=True))
    return torch.empty_like(values).index_copy_(-1, by_time, ascending)
