"""Fitting members: without some held-out entries in each fold, and then again with all entries."""

import copy
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._training.hashes import subset
from ..data._observations import Observations
from .claims.base import is_dense
from .field.field import affordable
from .members.base import Context, Known, Member
from .preparation import Setup
from .sampler import is_thin
from .validation.fibers import keys_of
from .validation.stacking import best_mixed, gain_of, importance

_ENOUGH = 300  # effective errors; their root mean square is then known to about 3%
_WORK = 25_000  # entries of all folds together, for each fold that the effort allows
_CELLS_PER_ENTRY = 2  # of a field, which cost as much as one entry
_SEARCH = 50_000  # entries that cost as much as the search for a start
_NEGLIGIBLE = 1e-4  # a standardised error that need not be known better


@dataclass(frozen=True)
class Fold:
    """Entries that were held out, and by name what the members made of them.

    Attributes:
        values, held: The entries as the user gave them, and their codes.
        kinds: For each code, the kind of gap that it stands for.
        known: What the members were fitted to. It is kept only for a dense array.
    """

    values: Observations
    held: Observations
    kinds: Tensor
    members: list[Member]
    predictions: dict[str, Tensor]
    known: Known | None

    def of(self, name: str) -> Tensor:
        """A member's predictions. If this fold lacks it, the first member stands in."""
        return self.predictions.get(name, self.predictions[self.members[0].name])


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
    for member in filter(needed.__contains__, members):
        known.members.append(member.refit(known))
    return known


def cross_validate(classes: Sequence[type[Member]], setup: Setup) -> list[Fold]:
    """Hold entries out and predict them; on small data again, while too few errors decide the result."""
    folds: list[Fold] = []
    parts: list[Known] = []
    data, context = setup.codes, setup.context
    cells = math.prod(data.shape) if affordable(data.shape, len(data), context.ordered) else 0
    size = max(len(data), sum(data.shape), cells // _CELLS_PER_ENTRY, _SEARCH * is_thin(data))
    most = context.options.effort.folds
    for number in range(max(1, min(most, most * _WORK // size))):
        kinds = context.hold_out(data, context.options.seed, number, context.measured)
        held, values = subset(data, kinds >= 0), subset(setup.data, kinds[: len(setup.data)] >= 0)
        known = Known(subset(data, kinds < 0), held, context)
        fitted([each for each in classes if not each.learned], known)
        predictions = {member.name: member.predict(known, held.indices) for member in known.members}
        kept = known if is_dense(setup.data) else None
        folds.append(Fold(values, held, kinds[kinds >= 0].long(), known.members, predictions, kept))
        parts.append(known)
        if _is_settled(folds, context):
            break

    known.spared = joined(folds)[0].indices
    for each in classes:
        if each.learned and all(map(known.find, each.needs)) and (member := _trained(each, known, folds[-1])):
            for fold, part in zip(folds[:-1], parts):
                if all(map(part.find, each.needs)):
                    part.members.append(own := member.refit(part))
                    fold.predictions[own.name] = own.predict(part, fold.held.indices)
    return folds


def _trained(kind: type[Member], known: Known, fold: Fold) -> Member | None:
    """Train a learned member while it improves the fold's mixture, and add its best stage to the fold."""
    held, context, best = fold.held, known.context, None
    unit, effort = context.units.scales_at(held.indices), context.options.effort
    errors = torch.stack([(each - held.values) / unit for each in fold.predictions.values()], 1)
    factors = importance(errors, held.weights, context.options.robust)
    holes = holes_of(held, context.survey.kinds[context.survey.main].modes)
    if not (effort.stages and (errors * factors).abs().mean(0).min() > _NEGLIGIBLE):
        return None
    least = best_mixed(errors * factors)
    for member in itertools.islice(kind.fit(known), effort.stages):
        if not (predictions := member.predict(known, held.indices)).isfinite().all():  # it has diverged
            break
        mixed = best_mixed(torch.cat([errors, ((predictions - held.values) / unit)[:, None]], 1) * factors)
        gain, doubt = gain_of(mixed, least, holes)
        if gain > effort.least_gain / 4:  # keeping a stage costs far less than training the next
            best, least, fold.predictions[member.name] = member, mixed, predictions
        if not gain > max(effort.least_gain, doubt / 2):
            break
    known.members += [best] if best else []
    return best


def joined(folds: Sequence[Fold], *, coded: bool = True) -> tuple[Observations, Tensor]:
    """The held-out entries of all folds, as codes or as values, and their kinds."""
    parts = [fold.held if coded else fold.values for fold in folds]
    whole, weights = copy.copy(parts[0]), [part.weights for part in parts if part.weights is not None]
    whole.indices = torch.cat([part.indices for part in parts]).long()
    whole.values = torch.cat([part.values for part in parts])
    whole.weights = torch.cat(weights) if weights else None
    return whole, torch.cat([fold.kinds[: len(part)] for fold, part in zip(folds, parts)])


def errors_of(folds: Sequence[Fold], name: str, unit: Tensor) -> Tensor:
    return torch.cat([fold.of(name) - fold.held.values for fold in folds]) / unit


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
