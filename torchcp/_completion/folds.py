"""Every model and baseline, tried on held-out entries."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..data import Observations
from .estimate import Context, Estimate
from .fibers import keys_of
from .field import affordable
from .holdout import hold_out
from .predictors import Baseline, Member
from .sampled import is_thin
from .units import slice_moments

_ENOUGH = 300  # effective errors; their root mean square is then known to about 3%
_MOST_FOLDS = 4
_WORK = 100_000  # entries of all folds together, beyond which no further one is made
_CELLS_PER_ENTRY = 2  # of a field, which cost as much as one entry
_SEARCH = 50_000  # entries that cost as much as the search for a start
_NEGLIGIBLE = 1e-4  # a standardised error that need not be known better
_COSTLY_SORT = 1_000_000  # entries, from which only the most promising modes are interpolated along


@dataclass(frozen=True)
class Fold:
    """Held-out entries, the kind of gap that each stands for, and what was made of them without them."""

    held: Observations
    kinds: Tensor
    estimate: Estimate
    predictions: dict[Member, Tensor]


def cross_validate(data: Observations, context: Context) -> list[Fold]:
    """Hold entries out and predict them; on small data again, while too few errors decide the result."""
    folds: list[Fold] = []
    simple = _baselines(data, context)
    cells = math.prod(data.shape) if affordable(data.shape, len(data), context.ordered) else 0
    size = max(len(data), sum(data.shape), cells // _CELLS_PER_ENTRY, _SEARCH * is_thin(data))
    for number in range(max(1, min(_MOST_FOLDS, _WORK // size))):
        split = hold_out(
            data, context.survey, context.units.mode, context.options.seed, number, context.measured
        )
        asked = split.held.indices
        guesses = {baseline: baseline.of(split.train)(asked) for baseline in simple}
        estimate = Estimate(split.train, split.held, context)
        predictions: dict[Member, Tensor] = {
            name: each(asked) for name, each in estimate.predictors().items()
        }
        predictions.update(guesses.items())
        folds.append(Fold(split.held, split.kinds, estimate, predictions))
        if _is_settled(folds, context):
            break
    return folds


def joined(folds: Sequence[Fold]) -> tuple[Observations, Tensor]:
    """The held-out entries of all folds, and their kinds."""
    parts = [fold.held for fold in folds]
    whole, weights = copy.copy(parts[0]), [part.weights for part in parts if part.weights is not None]
    whole.indices = torch.cat([part.indices for part in parts]).long()
    whole.values = torch.cat([part.values for part in parts])
    whole.weights = torch.cat(weights) if weights else None
    return whole, torch.cat([fold.kinds for fold in folds])


def errors_of(folds: Sequence[Fold], member: Member, unit: Tensor) -> Tensor:
    """A member's errors on all held-out entries. In a fold without that model, the sampled one stands in."""
    parts = [fold.predictions.get(member, fold.predictions["sampled"]) - fold.held.values for fold in folds]
    return torch.cat(parts) / unit


def holes_of(held: Observations, modes: list[int]) -> Tensor:
    """For each entry, a number that it shares with the rest of its held-out fiber or slice."""
    return keys_of(held.indices, held.shape, modes).unique(return_inverse=True)[1]


def _is_settled(folds: Sequence[Fold], context: Context) -> bool:
    """Whether the best member's error on the main kind of gap is negligible, or rests on enough holes."""
    (held, kinds), main = joined(folds), context.survey.main
    if not (chosen := kinds == main).any():
        return True
    unit = context.units.scales.max()
    best = min(
        (errors_of(folds, member, unit)[chosen].square() for member in folds[-1].predictions), key=torch.sum
    )
    squares = torch.bincount(holes_of(held[chosen], context.survey.kinds[main].modes), best)
    return bool(best.mean() < _NEGLIGIBLE**2 or squares.sum().square() > _ENOUGH * squares.square().sum())


def _baselines(data: Observations, context: Context) -> list[Baseline]:
    modes = range(len(data.shape))

    def variance_within(mode: int) -> float:
        counts, _, spreads = slice_moments(data, mode)
        spare = float((counts - 1).clamp(min=0).sum())
        return float(counts @ (spreads / context.units.scales.max()).square()) / spare if spare else math.inf

    fallback = min(modes, key=variance_within)
    promising = sorted(context.ordered) or [max(modes, key=data.shape.__getitem__)]
    return [
        *(Baseline("interpolation", n, fallback) for n in (modes if len(data) < _COSTLY_SORT else promising)),
        *(Baseline("slice mean", mode) for mode in modes),
        Baseline("mean", None),
    ]
