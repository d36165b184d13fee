"""The gaps whose fills claims have corrected, as a completion keeps them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..bounds import Bounds
from ..validation.fibers import keys_of, located
from .base import Fills
from .meters import rising


@dataclass(frozen=True)
class Pinned:
    """Some `Fills`, whose cells are ascending `keys`, and each of which is in a run."""

    shape: list[int]
    keys: Tensor
    fills: Tensor
    low: Tensor
    high: Tensor
    runs: Tensor
    places: Tensor

    @classmethod
    def of(cls, fills: Fills, plain: Tensor, shape: tuple[int, ...]) -> "Pinned | None":
        """Those of the fills that say more than the `plain` values, if any do."""
        chosen = (fills.values != plain) | fills.low.isfinite() | fills.high.isfinite()
        if not chosen.any():
            return None
        keys, order = keys_of(fills.cells[chosen], shape, range(len(shape))).sort()
        fills = fills.at(chosen).at(order)
        runs = fills.runs.where(fills.runs >= 0, -1 - torch.arange(len(keys), device=keys.device))
        return cls(list(shape), keys, fills.values, fills.low, fills.high, runs, fills.places)

    def predicted(self, indices: Tensor, values: Tensor) -> Tensor:
        """For (Q, N) indices, the values with those of the pinned gaps replaced."""
        chosen, places = located(self.keys, indices, self.shape)
        return values.masked_scatter(chosen, self.fills[places].to(values))

    def confined(self, indices: Tensor, values: Tensor) -> Tensor:
        """Each row of values, made to rise in each run and to lie in each cell's range."""
        chosen, places = located(self.keys, indices, self.shape)
        ordered = rising(values[:, chosen], self.runs[places], self.places[places])
        within = Bounds.within(ordered, self.low[places], self.high[places])
        settled = self.low[places] == self.high[places]
        return values.masked_scatter(chosen, within.where(~settled, self.fills[places].to(values)))
