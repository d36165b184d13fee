"""What a field and its known cells look like around a gap, as the inputs of a network."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..._layer.neighbours import neighbours
from ..field.field import Field

_LAGS = (-1, 1, -2, 2, -3, 3)
_SHORTEST = 5  # of a mode that is read as ordered
_ALIKE, _CROSSED = 8, 4  # slices that are read in a mode without order, and beside the next steps in time
_LIKE_STEPS, _APART = 16, 8  # steps in time that look like the present one, and how far off they must be
_MOST_CANDIDATES = 2048
_CELLS_AT_ONCE = 2**15


class Inputs(NamedTuple):
    """A row for each of some gaps.

    Attributes:
        moves: The distances from the field's value to other guesses, in the `unit`.
        unit: About the size of the field's error.
    """

    features: Tensor
    moves: Tensor
    unit: Tensor
    cells: Tensor


class Surroundings:
    """Each slice has its fellows: the next ones in an ordered mode, and else those that move with it."""

    def __init__(self, field: Field) -> None:
        changes = field.scaled
        self.ordered = [mode for mode in sorted(field.setting.ordered) if changes.shape[mode] >= _SHORTEST]
        for mode in self.ordered:
            changes = changes - (changes.roll(_LAGS[-1], mode) + changes.roll(-_LAGS[-1], mode)) / 2
        self._fellows = []
        for mode, size in enumerate(changes.shape):
            own = torch.arange(size, device=changes.device)[:, None]
            if mode in self.ordered:  # mirrored at the ends
                fellows = size - 1 - (size - 1 - (own + own.new_tensor(_LAGS)).abs()).abs()
            else:
                fellows = _nearest(torch.nn.functional.normalize(_slices(changes, mode)), _ALIKE, 1)
            self._fellows.append(fellows - own)

    def inputs(self, field: Field, cells: Tensor) -> Iterator[Inputs]:
        """For (Q, N) indices of the field's gaps, a bounded number at a time."""
        mean, scaled, covariance = field.mean.contiguous(), field.scaled.contiguous(), field.covariance
        known, precisions = field.known.float(), covariance.precisions()
        # At a known cell, its distance from what all other cells say of it, in deviations.
        surprises = covariance.basis.filtered(scaled, 1 / covariance.spectrum) * precisions.rsqrt() * known
        usual = surprises.abs().sum() / known.sum() + 1e-12
        unrest = [
            ((surprises.abs().sum(n, keepdim=True) + usual) / (known.sum(n, keepdim=True) + 1)).expand_as(
                mean
            )
            for n in range(mean.ndim)
        ]
        sides = [neighbours(mean * known, field.known, mode, False) for mode in self.ordered]
        guesses = [guess for side in sides for guess in (*side.guesses, side.line)] + self._echoes(field)
        trust = [each for side in sides for each in side.trust]
        strides = cells.new_tensor(mean.stride())

        for part in cells.split(_CELLS_AT_ONCE):
            index, here = part.unbind(1), (part * strides).sum(1, keepdim=True)
            offsets = [each[rows] * step for each, rows, step in zip(self._fellows, index, mean.stride())]
            value, own, scale = mean.take(here), scaled.take(here), covariance.scales[index][:, None]
            moves = [guess[index][:, None] - value for guess in guesses]
            for mode, offset in enumerate(offsets):
                there = here + offset
                moves.append(
                    mean.take(there) - value if mode in self.ordered else scale * (scaled.take(there) - own)
                )
            for first, second in self._corners(offsets):
                corner, sides_of_it = (
                    here + first + second,
                    scaled.take(here + first) + scaled.take(here + second),
                )
                moves.append(scale * (scaled.take(corner) - sides_of_it + own))
                offsets = [*offsets, first + second]
            around = here + torch.cat(offsets, 1)
            seen, surprise = known.take(around), surprises.take(around)
            fibers = torch.stack([each[index] for each in unrest], 1).log()
            local = surprise.abs().sum(1, keepdim=True) + 2 * fibers.mean(1, keepdim=True).exp()
            local = local / (seen.sum(1, keepdim=True) + 2) + 0.02 * usual
            unit = scale * precisions[index][:, None].rsqrt() * local
            moved = torch.cat(moves, 1) / unit
            features = [(moved / 2).asinh(), (surprise / local).asinh(), seen, fibers - local.log()]
            features += [(local / usual).log(), own.asinh(), value.asinh(), value.clamp(-4, 4)]
            features += [each[index][:, None] for each in trust]
            yield Inputs(torch.cat(features, 1), moved.clamp(-30, 30), unit[:, 0], part)

    def _corners(self, offsets: list[Tensor]) -> list[tuple[Tensor, Tensor]]:
        """Pairs of offsets in two modes, of which one or both are ordered."""
        nearest = [each[:, : 2 if mode in self.ordered else _CROSSED] for mode, each in enumerate(offsets)]
        return [
            (nearest[a].repeat_interleave(nearest[b].shape[1], 1), nearest[b].repeat(1, nearest[a].shape[1]))
            for a, b in itertools.combinations(range(len(offsets)), 2)
            if a in self.ordered or b in self.ordered
        ]

    def _echoes(self, field: Field) -> list[Tensor]:
        """Guesses from other steps of the longest ordered mode that look like this one."""
        mean = field.mean
        mode = max(self.ordered, key=mean.shape.__getitem__)
        if mean.shape[mode] < 2 * (_LIKE_STEPS + _APART):
            return []
        alike = _nearest((_slices(field.scaled, mode) / 2).asinh(), _LIKE_STEPS, _APART).unbind(1)
        first, second = (
            sum((each.index_select(mode, n) for n in alike), 0 * mean) / len(alike)
            for each in (mean, mean**2)
        )
        spread, missed = (second - first**2).clamp(min=0).sqrt(), first - mean
        return [first, mean + spread, *(mean + missed.roll(lag, mode) for lag in _LAGS[:2])]


def _slices(array: Tensor, mode: int) -> Tensor:
    return array.movedim(mode, 0).reshape(array.shape[mode], -1)


def _nearest(rows: Tensor, count: int, apart: int) -> Tensor:
    """For each row, the numbers of the nearest ones that differ from its own by `apart` or more."""
    numbers = torch.arange(len(rows), device=rows.device)
    stride = 1 + (len(rows) - 1) // _MOST_CANDIDATES
    candidates, reach = numbers[::stride], 1 + apart // stride
    others, found = rows[candidates], []
    for part in numbers.split(_MOST_CANDIDATES // 4):
        costs = others.square().sum(1).addmm(rows[part], others.T, alpha=-2)
        around = part[:, None] // stride + torch.arange(-reach, reach + 1, device=rows.device)
        around = around.clamp(0, len(candidates) - 1)
        close = (candidates[around] - part[:, None]).abs() < apart
        costs.scatter_(1, around, costs.gather(1, around).masked_fill(close, torch.inf))
        found.append(candidates[costs.topk(min(count, len(candidates) - 1), largest=False).indices])
    return torch.cat(found)
