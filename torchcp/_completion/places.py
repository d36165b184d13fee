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
        """A standardised array without gaps, in which the slices that lack entries come from their neighbours.

        If those have units of their own, a slice's units are kriged too: its own may come from held-out entries.
        """
        for mode, kriging in self.krigings.items():
            known = has_entries(data, mode)
            if known.all():
                continue
            lost = (~known).nonzero()[:, 0]
            rows = kriging(_rows(standard, mode), known, lost)
            if units.mode == mode:
                own = torch.stack([units.centres / units.scales, units.scales.log()], dim=1)
                shifts, logs = kriging(own, known, lost).unbind(1)
                rows = (rows + shifts[:, None]) * (logs - own[lost, 1]).exp()[:, None] - own[lost, :1]
            slices = standard.movedim(mode, 0)
            standard = slices.index_copy(0, lost, rows.view(-1, *slices.shape[1:]).to(slices)).movedim(
                0, mode
            )
        return standard.contiguous()


def has_entries(data: Observations, mode: int) -> Tensor:
    return torch.bincount(data.indices[:, mode], minlength=data.shape[mode]) > 0


def _rows(array: Tensor, mode: int) -> Tensor:
    return array.movedim(mode, 0).reshape(array.shape[mode], math.prod(array.shape) // array.shape[mode])
