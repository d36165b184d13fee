"""Running totals, whose fills must lie between the known readings and must not fall."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._base import CHUNK
from ..._validation import keys_of, located
from ...data import Observations, absent_indices
from ..bounds import Bounds
from ..series import Series


@dataclass(frozen=True)
class Meters:
    """The gaps of all running totals.

    Attributes:
        keys: The cells, as ascending numbers.
        low, high: The readings before and after. Where the meter was set back between them, there are none.
        runs: A number that is shared by the cells between the same readings.
        places: Of the cells in time.
    """

    shape: list[int]
    keys: Tensor
    fills: Tensor
    low: Tensor
    high: Tensor
    runs: Tensor
    places: Tensor

    @classmethod
    def of(
        cls,
        data: Observations,
        series: Series,
        mode: int,
        columns: Tensor,
        predict: Callable[[Tensor], Tensor],
    ) -> "Meters | None":
        """For the slices of `mode` that `columns` flags, whose plain fills `predict` gives."""
        data, modes = data[columns[data.indices[:, mode]]], range(len(data.shape))
        narrow, shape = data.indices.clone(), list(data.shape)
        narrow[:, mode], shape[mode] = (columns.cumsum(0) - 1)[narrow[:, mode]], int(columns.sum())
        absent = absent_indices(narrow.cpu().numpy(), tuple(shape), 'give the column the kind "number"')
        if not (len(absent) and len(data)):
            return None
        cells = torch.from_numpy(absent).to(narrow.device)
        cells[:, mode] = columns.nonzero()[cells[:, mode], 0]
        keys, order = keys_of(cells, data.shape, modes).sort()
        before, after = series.around(data, cells := cells[order])
        values = data.values.double()
        low, high = values[before].where(before >= 0, -torch.inf), values[after].where(after >= 0, torch.inf)
        free = (high < low) | ((before < 0) & (after < 0))
        low, high = low.masked_fill(free, -torch.inf), high.masked_fill(free, torch.inf)
        runs = (2 * before).where(before >= 0, 2 * after + 1)
        runs = runs.where(~free, -1 - torch.arange(len(runs), device=runs.device))
        places = series.places[cells[:, series.mode]]
        fills = _rising(torch.cat([predict(part) for part in cells.split(CHUNK)]), runs, places)
        return cls(list(data.shape), keys, fills.clamp(low, high), low, high, runs, places)

    def predicted(self, indices: Tensor, values: Tensor) -> Tensor:
        """For (Q, N) indices, the values with those of the meters' gaps replaced."""
        chosen, places = located(self.keys, indices, self.shape)
        return values.masked_scatter(chosen, self.fills[places].to(values))

    def confined(self, indices: Tensor, values: Tensor) -> Tensor:
        """Each row of values, made to rise between the readings."""
        chosen, places = located(self.keys, indices, self.shape)
        rising = _rising(values[:, chosen], self.runs[places], self.places[places])
        return values.masked_scatter(chosen, Bounds.within(rising, self.low[places], self.high[places]))


def _rising(values: Tensor, runs: Tensor, places: Tensor) -> Tensor:
    """The values sorted within each run. That brings them nearer to any series that rises."""
    by_time = places.argsort(stable=True)
    by_time = by_time[runs[by_time].argsort(stable=True)]
    ascending, order = values.sort(dim=-1, stable=True)
    ascending = ascending.gather(-1, runs[order].argsort(dim=-1, stable=True))
    return torch.empty_like(values).index_copy_(-1, by_time, ascending)
