"""Fitting members: without some held-out entries in each fold, and then again with all entries."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._validation import hold_out_like_gaps, keys_of
from ..data import Observations
from .field import affordable
from .members import Context, Known, Member
from .sampler import is_thin

_ENOUGH = 300  # effective errors; their root mean square is then known to about 3%
_MOST_FOLDS = 4
_WORK = 100_000  # entries of all folds together, beyond which no further one is made
_CELLS_PER_ENTRY = 2  # of a field, which cost as much as one entry
_SEARCH = 50_000  # entries that cost as much as the search for a start
_NEGLIGIBLE = 1e-4  # a standardised error that need not be known better


@dataclass(frozen=True)
class Fold:
    """Held-out entries, the kind of gap that each stands for, and by name what the members made of them."""

    held: Observations
    kinds: Tensor
    members: list[Member]
    predictions: dict[str, Tensor]


def fitted(classes: Sequence[type[Member]], known: Known) -> Known:
    for each in classes:
        if all(map(known.find, each.needs)):
            known.members += each.fit(known)
    return known


def refitted(members: Sequence[Member], wanted: Sequence[Member], known: Known) -> Known:
    """The wanted members and all that they build on, given other entries."""
    needed = list(wanted)
    for member in reversed(members):
        if any(type(member) in other.needs for other in needed):
            needed.append(member)
    for member in members:
        if member in needed:
            known.members.append(member.refit(known))
    return known


def cross_validate(classes: Sequence[type[Member]], data: Observations, context: Context) -> list[Fold]:
    """Hold entries out and predict them; on small data again, while too few errors decide the result."""
    folds: list[Fold] = []
    cells = math.prod(data.shape) if affordable(data.shape, len(data), context.ordered) else 0
    size = max(len(data), sum(data.shape), cells // _CELLS_PER_ENTRY, _SEARCH * is_thin(data))
    for number in range(max(1, min(_MOST_FOLDS, _WORK // size))):
        split = hold_out_like_gaps(
            data, context.survey, context.units.mode, context.options.seed, number, context.measured
        )
        known = fitted(classes, Known(split.train, split.held, context))
        predictions = {member.name: member.predictor(known)(split.held.indices) for member in known.members}
        folds.append(Fold(split.held, split.kinds, known.members, predictions))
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


def errors_of(folds: Sequence[Fold], name: str, unit: Tensor) -> Tensor:
    """A member's errors on all held-out entries. In a fold that lacks it, the first member stands in."""
    parts = [
        fold.predictions.get(name, fold.predictions[fold.members[0].name]) - fold.held.values
        for fold in folds
    ]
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
