"""The modes whose slices are places, and the slices of theirs that have no entry."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._space.kriging import Kriging
from .._space.spaces import Space
from ..data._observations import Observations
from .units import Units


@dataclass(frozen=True)
class Places:
    """For the modes whose graph or coordinates tell something, the kriging that suits them."""

    krigings: dict[int, Kriging]

    @classmethod
    def of(cls, spaces: dict[int, list[Space]], values: Tensor, start: Tensor) -> "Places":
        """From an array with NaN in its gaps, and a guess at those."""
        measured = ~values.isnan()
        found = {
            mode: Kriging.chosen(own, _rows(values.where(measured, start), mode), _rows(measured, mode))
            for mode, own in spaces.items()
        }
        return cls({mode: kriging for mode, kriging in found.items() if kriging.informs})

    def filled(self, standard: Tensor, data: Observations, units: Units) -> Tensor:
        """A standardised array without gaps, with its slices that lack entries kriged from the others."""
        for mode in self.krigings:
            known = has_entries(data, mode)
            if not known.all():
                standard = self.kriged(standard, mode, known, (~known).nonzero()[:, 0], units)
        return standard

    def kriged(self, standard: Tensor, mode: int, known: Tensor, nodes: Tensor, units: Units) -> Tensor:
        """Such an array with some slices replaced, each from the known ones but itself.

        Where slices have their own units, those are kriged too, since they may come from held-out entries.
        """
        kriging = self.krigings[mode]
        rows = kriging(_rows(standard, mode), known, nodes)
        if units.mode == mode:
            own = torch.stack([units.centres / units.scales, units.scales.log()], dim=1)
            spaces = list(dict.fromkeys(choice.space for choice in kriging.choices))
            shifts, logs = (
                Kriging.chosen(spaces, column, known[:, None])(column, known, nodes)[:, 0]
                for column in own.split(1, 1)
            )
            rows = (rows + shifts[:, None]) * (logs - own[nodes, 1]).exp()[:, None] - own[nodes, :1]
        slices = standard.movedim(mode, 0)
        slices = slices.index_copy(0, nodes, rows.view(-1, *slices.shape[1:]).to(slices))
        return slices.movedim(0, mode).contiguous()


def has_entries(data: Observations, mode: int) -> Tensor:
    return torch.bincount(data.indices[:, mode], minlength=data.shape[mode]) > 0


def _rows(array: Tensor, mode: int) -> Tensor:
    return array.movedim(mode, 0).reshape(array.shape[mode], math.prod(array.shape) // array.shape[mode])
