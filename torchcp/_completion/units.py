"""Centres and scales that bring the data to a common size."""

import copy
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._base.scale import CHUNK
from ..data._observations import Observations

_APART = math.log(20)  # slices whose spreads differ by more are taken to have their own units
_ABRUPT = math.log(3)  # the least step in spread at which the units can change along an ordered mode
_TIGHTER = math.log(3)  # a mode whose slices are so much narrower has the better claim to the units,
_LONGER = 10  # unless it has so many times as many
_MOST_ORDERED = 400  # slices of an ordered mode that may still be a list of variables
_CHANCE = 3.0  # over the root of its count, how far a slice's log spread may lie from the others' by chance
FEWEST_FOR_A_SPREAD = 4  # entries of a slice
_CONSTANT = 1e-9  # the scale of constant data, relative to its value


@dataclass(frozen=True)
class Units:
    """value = centre + scale * standardised value.

    Attributes:
        mode: The mode whose slices each have their own centre and scale, or None if there is one of each.
    """

    mode: int | None
    centres: Tensor
    scales: Tensor

    def slices(self, indices: Tensor) -> Tensor:
        """For each entry, its place in `centres` and `scales`."""
        return slices_of(indices, self.mode)

    def scales_at(self, indices: Tensor) -> Tensor:
        return self.scales[self.slices(indices)]

    def sizes(self, indices: Tensor, mode: int, *, logarithmic: bool = False) -> Tensor:
        """Each entry's scale, or that of its logarithm, over the usual one in its slice of `mode`."""
        if self.mode == mode:
            return self.scales.new_ones(len(indices))
        scales = self.scales / (self.scales.hypot(self.centres) if logarithmic else self.scales.max())
        return (scales / scales.square().mean().sqrt())[self.slices(indices)]

    def standardised(self, data: Observations) -> Observations:
        """The same entries in float32, with weights whose mean is 1."""
        standard, parts = copy.copy(data), []
        for indices, values in zip(data.indices.split(CHUNK), data.values.split(CHUNK)):
            slices = self.slices(indices)
            parts.append(((values - self.centres[slices]) / self.scales[slices]).float())
        standard.values = torch.cat(parts)
        standard.weights = None if data.weights is None else (data.weights / data.weights.mean()).float()
        return standard

    def restored(self, indices: Tensor, values: Tensor) -> Tensor:
        slices = self.slices(indices)
        return self.centres[slices] + self.scales[slices] * values

    def uncentred(self, columns: list[Tensor]) -> list[Tensor]:
        """The float64 factors of a standardised CP model, with one more component for the centres."""
        shifts = (self.centres / self.scales)[:, None]
        columns = [column.double() for column in columns]
        if not shifts.any():
            return columns
        return [
            torch.cat([column, torch.ones_like(column[:, :1]) * (shifts if n == (self.mode or 0) else 1)], 1)
            for n, column in enumerate(columns)
        ]

    def restored_factors(self, columns: list[Tensor]) -> list[Tensor]:
        columns = self.uncentred(columns)
        if self.mode is None:  # shared among the modes, so that no factor leaves the range of float32
            return [column * self.scales ** (1 / len(columns)) for column in columns]
        return [
            column * self.scales[:, None] if n == self.mode else column for n, column in enumerate(columns)
        ]


def along(vector: Tensor, mode: int, order: int) -> Tensor:
    """A number for each slice of a mode, shaped to broadcast."""
    return vector.view([-1 if other == mode else 1 for other in range(order)])


def slices_of(indices: Tensor, mode: int | None) -> Tensor:
    """Each entry's index in a mode, or with no mode 0."""
    return indices.new_zeros(len(indices)) if mode is None else indices[:, mode]


def find_units(
    data: Observations, ordered: Collection[int], *, centred: bool, robust: bool, among: Sequence[int] = ()
) -> Units:
    """Own units for the shortest mode whose slices differ widely, since its scales are known best.

    Args:
        centred: Whether the model has biases. Without them all centres are 0, which keeps the data's rank
            and sign.
        robust: Keep outliers from inflating the scales.
        among: The modes to choose from, however little their slices differ.
    """
    moments = {mode: slice_moments(data, mode, robust) for mode in among or range(len(data.shape))}
    apart = among or [mode for mode, each in moments.items() if _log_range(*each, mode in ordered) > _APART]
    mode = min(reversed(apart), key=data.shape.__getitem__, default=None)
    if mode is not None:  # its slices may differ only in which of another mode's slices they have lost
        bar, longest = _log_spread(*moments[mode]) - _TIGHTER, _LONGER * data.shape[mode]
        rivals = [n for n, each in moments.items() if data.shape[n] <= longest and _log_spread(*each) < bar]
        mode = min(rivals, key=data.shape.__getitem__, default=mode)
    counts, centres, scales = slice_moments(data, None, robust) if mode is None else moments[mode]
    if not centred:
        centres, scales = torch.zeros_like(centres), torch.hypot(centres, scales)
    measured = scales > 0
    usual = scales[measured].median() if measured.any() else centres.abs().max().clamp(min=1e-20) * _CONSTANT
    constant = (_CONSTANT * centres.abs()).where(centres != 0, _CONSTANT * usual)
    known, scales = counts > 0, scales.where(measured, constant)
    return Units(mode, centres.where(known, centres[known].median()), scales.where(known, usual))


def slice_moments(
    data: Observations, mode: int | None, robust: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    """The count, mean and standard deviation of each slice in float64, or with no mode of all entries."""
    size = 1 if mode is None else data.shape[mode]
    unit = float(data.values.abs().max()) or 1.0  # squares must not overflow
    counts = torch.zeros(size, dtype=torch.float64, device=data.values.device)
    centres, limits = torch.zeros_like(counts), torch.full_like(counts, math.inf)
    # The second pass is centred, and so free of cancellation. Further ones cut outliers back.
    for number in range(6 if robust else 2):
        sums, squares = torch.zeros_like(counts), torch.zeros_like(counts)
        for indices, values in zip(data.indices.split(CHUNK), data.values.split(CHUNK)):
            slices, values = slices_of(indices, mode).contiguous(), values.double() / unit
            if number == 0:
                counts += torch.bincount(slices, minlength=size)
            else:
                values -= centres[slices]
            if number > 1:
                values.clamp_(-limits[slices], limits[slices])
            sums += torch.bincount(slices, values, size)
            squares += torch.bincount(slices, values.square_(), size)
        shifts = sums / counts.clamp(min=1)
        centres, spreads = centres + shifts, (squares / counts.clamp(min=1) - shifts**2).clamp(min=0).sqrt()
        limits = 2.5 * spreads
    return counts, centres * unit, spreads.where(spreads > 1e-14 * centres.abs(), 0) * unit


def _show_a_spread(counts: Tensor, spreads: Tensor) -> Tensor:
    return (counts >= FEWEST_FOR_A_SPREAD) & (spreads > 0)


def _log_spread(counts: Tensor, _: Tensor, spreads: Tensor) -> float:
    """The mean over the entries, of the slices that show a spread."""
    measured = _show_a_spread(counts, spreads)
    return float(spreads[measured].log() @ counts[measured] / counts[measured].sum())


def _log_range(counts: Tensor, centres: Tensor, spreads: Tensor, ordered: bool) -> float:
    """The log ratio of the widest spread, or of that of the centres, to the narrowest, beyond chance."""
    measured = _show_a_spread(counts, spreads)
    if 2 * measured.sum() < counts.count_nonzero() or measured.sum() < 2:
        return 0.0
    logs, chance, centres = spreads[measured].log(), _CHANCE / counts[measured].sqrt(), centres[measured]
    # A spectrum or a long series has one unit, however much its spread varies.
    if ordered and (len(counts) > _MOST_ORDERED or (logs.diff().abs() - chance[1:]).max() < _ABRUPT):
        return 0.0
    widest = torch.maximum((logs - chance).max(), (centres - centres.median()).abs().mean().log())
    return float(widest - (logs + chance).min())
