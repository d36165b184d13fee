"""What is done to a mixture's fills: the bounds of the user and of their kind, a leash, and exact zeros."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .bounds import Bounds
from .ensemble import Fold, joined
from .kinds.coding import Coding
from .kinds.forms import Zeros
from .preparation import Setup
from .units import along, slice_moments

_FREE_REACH = 4.0  # deviations from its column's mean that any fill may lie
_FEWEST = 10  # held-out entries of a column, for its error to be known
# The shares by which turning small fills into zeros may raise the squared error: on the held-out entries,
# where luck may hide the cost, and if each fill is the mean of what its cell may hold.
_ZEROS_COST = 0.01
_EXPECTED_COST = 0.02


@dataclass(frozen=True)
class Limits:
    """Fills are bounded as `codes`, decoded, and bounded as `values`. Only the latter bound intervals."""

    codes: Bounds | None
    coding: Coding
    values: Bounds | None

    @classmethod
    def of(cls, setup: Setup, bounds: Bounds | None) -> "Limits":
        """An amount is at least 0, unless the user's bounds say otherwise."""
        findings, coding = setup.findings, setup.context.coding
        if findings.amounts.any():
            shape = [1] * len(setup.data.shape)
            zero = torch.zeros(shape, dtype=torch.float64, device=findings.amounts.device)
            floor = Bounds(zero, zero + torch.inf).opened(findings.mode, ~findings.amounts)
            own = bounds or floor
            bounds = Bounds(own.low.where(own.low.isfinite() | (own.high < 0), floor.low), own.high)
        return cls(bounds and bounds.opened(coding.mode, coding.coded), coding, bounds)

    def tightened(
        self, setup: Setup, folds: Sequence[Fold], predictions: Tensor, settled: Tensor
    ) -> "Limits":
        """By what a mixture predicted for the held-out entries, of which a cycle has `settled` some as 0."""
        separate = setup.findings.separate
        codes = _leash(setup, folds, predictions).inside(self.codes) if separate else self.codes
        coding = _with_thresholds(self.coding, folds, self.clipped(folds, predictions), settled, separate)
        return Limits(codes, coding, self.values)

    def filled(self, cells: Tensor, codes: Tensor) -> Tensor:
        """The values of some cells, from a mixture's codes for them."""
        codes = codes if self.codes is None else self.codes.clip(self.coding.expanded(cells), codes)
        return self._bounded(cells, self.coding.decoded(cells, codes))

    def allowed(self, cells: Tensor, values: Tensor) -> Tensor:
        """The nearest values that the cells can hold."""
        return self._bounded(cells, self.coding.nearest(cells, values))

    def _bounded(self, cells: Tensor, values: Tensor) -> Tensor:
        return values if self.values is None else self.values.clip(cells, values)

    def clipped(self, folds: Sequence[Fold], predictions: Tensor) -> list[Tensor]:
        """The predicted codes of each fold, within their bounds."""
        parts = zip(folds, predictions.split([len(fold.held) for fold in folds]))
        return [own if self.codes is None else self.codes.clip(fold.held.indices, own) for fold, own in parts]


def _leash(setup: Setup, folds: Sequence[Fold], predictions: Tensor) -> Bounds:
    """Bounds on the codes that keep a table's fills from running away.

    Held-out entries cannot rule out a rare huge fill. So a fill may lie only as far from its column's mean
    as the farthest known value does, times the ratio of what the mixture explains to what it misses.
    """
    mode, codes, (held, _) = setup.findings.mode, setup.codes, joined(folds)
    counts, means, spreads = slice_moments(codes, mode)
    columns, slices = codes.indices[:, mode].long(), held.indices[:, mode]
    farthest = torch.zeros_like(means).scatter_reduce_(
        0, columns, (codes.values - means[columns]).abs(), "amax"
    )
    tried = torch.bincount(slices, minlength=len(means))
    misses, sizes = (
        torch.bincount(
            slices, ((guess - held.values) / spreads[slices]).nan_to_num(0, 0, 0).square(), len(means)
        )
        for guess in (predictions, means[slices])
    )
    missed = (
        (misses / sizes).where(tried >= _FEWEST, misses.sum() / sizes.sum()).nan_to_num(1.0).clamp(1e-30, 1)
    )
    reach = (farthest * (1 / missed - 1).sqrt()).maximum(_FREE_REACH * spreads)
    reach = reach.where((counts >= _FEWEST) & (spreads > 0), torch.inf)
    return Bounds(*(along(end, mode, len(codes.shape)) for end in (means - reach, means + reach)))


def _with_thresholds(
    coding: Coding, folds: Sequence[Fold], codes: Sequence[Tensor], settled: Tensor, separate: bool
) -> Coding:
    """Raise each threshold for exact zeros until as many fills are 0 as values are, or the error rises."""
    number = next((n for n, form in enumerate(coding.forms) if isinstance(form, Zeros)), None)
    if number is None:
        return coding
    columns = torch.cat([fold.values.indices[:, coding.mode] for fold in folds]).long()
    truth = torch.cat([fold.values.values for fold in folds]).double()
    fills = torch.cat([each[: len(fold.values)] for each, fold in zip(codes, folds)]).clamp(min=0)
    thresholds = fills.new_zeros(len(coding.form_of))
    for column in (coding.form_of == number).nonzero()[:, 0].tolist() if separate else [slice(None)]:
        chosen = (columns == column) & ~settled if separate else ~settled
        own, order = fills[chosen].sort()
        values, unit = truth[chosen][order], float(truth[chosen].norm(torch.inf)) if len(own) else 0.0
        squares, snapped = (((each - values) / (unit or 1.0)).square() for each in (own, 0))
        cheap = (snapped - squares).cumsum(0) <= _ZEROS_COST * squares.sum()
        cheap &= (own / (unit or 1.0)).square().cumsum(0) <= _EXPECTED_COST * squares.sum()
        places = cheap[: int((values == 0).sum())].nonzero()
        if len(places):
            thresholds[column] = own[places[-1, 0]]
    return dataclasses.replace(
        coding, forms=[*coding.forms[:number], Zeros(thresholds), *coding.forms[number + 1 :]]
    )
