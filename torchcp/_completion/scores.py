"""The weights of the members, from their errors on held-out entries."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .ensemble import Fold, errors_of, holes_of, joined
from .extremes import unwitnessed_squares
from .members.base import Context, Known, Member
from .members.baselines import Baseline
from .members.fields import Kriged
from .members.sampled import Sampled
from .units import slices_of
from .validation.stacking import by_slice, clearly_worse, gain_of, guarded, importance, mixture

_SURE, _LARGE_GAIN = 3.0, 0.5  # standard errors; and a share of the squared error that is clear without them


@dataclass(frozen=True)
class Mixture:
    """The models and then the baselines, and how much each counts.

    Attributes:
        weights: Shape (kinds of gap, strata, members).
    """

    members: list[Member]
    weights: Tensor

    def share(self, member: Member) -> float:
        """The member's highest weight for any kind of gap, on average over the slices."""
        return float(self.weights[:, :, self.members.index(member)].mean(1).max())

    def codes(self, known: Known, cells: Tensor) -> Tensor:
        """As one fold's members give them."""
        members, weights = self.weighted(known, cells)
        return (weights * torch.stack([member.predictor(known)(cells) for member in members], dim=1)).sum(1)

    def weighted(self, known: Known, cells: Tensor) -> tuple[list[Member], Tensor]:
        """A fold's members that count, and their weights at each cell. The first stands in for any other."""
        members = {member.name: member for member in known.members}
        weights = self.weights[known.context.survey.kind_of(cells), slices_of(cells, known.context.strata)]
        own = [members.get(member.name, known.members[0]) for member in self.used]
        return own, weights[:, list(map(self.members.index, self.used))]

    @property
    def local_shares(self) -> Tensor:
        """For each kind of gap, the weight of the members that look at a cell's neighbours."""
        local = self.weights.new_tensor([member.local for member in self.members])
        return (self.weights.mean(1) @ local).clamp(max=1)

    @property
    def used(self) -> list[Member]:
        """The first member, and then the others that count anywhere."""
        return [self.members[0], *filter(self.share, self.members[1:])]


class Scores:
    """Pools some folds. The last one's models are those that go on to see all entries.

    Args:
        strays: For some members, a further mean squared error in each kind of gap.

    Attributes:
        predictions: What the mixture gives for the held-out entries of all folds.
    """

    def __init__(self, folds: Sequence[Fold], context: Context, strays: Mapping[str, Tensor]) -> None:
        self._context, units, self._shape = context, context.units, folds[0].held.shape
        self._held, self._kinds = joined(folds)
        self._slices = slices_of(self._held.indices, context.strata).contiguous()
        self._unit = units.scales.max()  # errors are kept in this unit, so that their squares are finite
        self._strays = strays
        self._members = self._rivals(folds)
        self._models = sum(member.baseline is None for member in self._members)
        self._errors = torch.stack([errors_of(folds, member.name, self._unit) for member in self._members], 1)
        field = next((member.model for member in folds[-1].members if isinstance(member, Kriged)), None)
        self._kriged = [[mode] for mode in field.setting.places.krigings] if field else []
        self._unwitnessed = self._unwitnessed_squares(folds[-1].known)

        weights = torch.stack([self._weights(kind) for kind in range(len(context.survey.kinds))])
        self.mixture = Mixture(self._members, weights)
        mixed = (self._errors * weights[self._kinds, self._slices]).sum(1)
        self.predictions = self._held.values + self._unit * mixed

    def cautious(self) -> list[Member]:
        """The slice mean that suits the held-out entries best, and the straight lines within one unit."""
        best = self._best_baselines(self._weighted(self._errors)[0].square().sum(0))
        unfit = None, self._context.units.mode
        lines = [each for each in self._members if isinstance(each, Baseline) and each.line not in unfit]
        return [self._members[best["slice mean"]], *lines]

    def _rivals(self, folds: Sequence[Fold]) -> list[Member]:
        """The models and then the baselines, but only one of two members of which one replaces the other."""
        members = {member.name: member for member in folds[-1].members}
        for name, member in list(members.items()):
            if member.replaces is not None:
                pair = [errors_of(folds, each, self._unit) for each in (name, member.replaces)]
                standard, _ = self._weighted(torch.stack(pair, 1))
                worse = name in self._strays or clearly_worse(*standard.unbind(1))
                del members[name if worse else member.replaces]
        return sorted(members.values(), key=lambda member: (member.baseline is not None, not member.leads))

    def _unwitnessed_squares(self, known: Known | None) -> Tensor:
        """Shape (kinds of gap, members): mean squared errors that the held-out entries do not show."""
        names = [member.name for member in self._members]
        squares = self._errors.new_zeros(len(self._context.survey.kinds), len(names))
        for place, name in enumerate(names):
            squares[:, place] = self._strays.get(name, 0.0)
        if known is not None and Sampled.name in names and not self._context.options.robust:
            place = names.index(Sampled.name)
            largest = float(self._weighted(self._errors)[0][:, place].abs().max())
            squares[:, place] = unwitnessed_squares(known, largest)
        return squares

    def _weighted(self, errors: Tensor) -> tuple[Tensor, Tensor]:
        """Errors times their entries' importance: standardised, and in the data's units."""
        units = self._context.units
        ratios = (self._unit / units.scales_at(self._held.indices))[:, None]
        errors = errors * importance(errors * ratios, self._held.weights, self._context.options.robust)
        return errors * ratios, errors

    def _weights(self, kind: int) -> Tensor:
        chosen, strata = self._kinds == kind, self._context.strata
        slices = 1 if strata is None else self._shape[strata]
        weights = self._errors.new_zeros(len(self._members))
        if not chosen.any():  # nothing was measured, so the pattern serves alone
            weights[0] = 1
            return weights.repeat(slices, 1)
        standard, raw = (errors[chosen] for errors in self._weighted(self._errors))
        places = [*range(self._models), *self._best_baselines(standard.square().sum(0)).values()]
        modes = self._context.survey.kinds[kind].modes
        holes = holes_of(self._held[chosen], modes)
        if modes in self._kriged:
            return self._for_lost_places(standard, holes).repeat(slices, 1)
        errors = standard
        if self._unwitnessed[kind].any():  # they are no matter of chance, so each entry gets a twin with them
            errors = torch.cat([standard, self._unwitnessed[kind].sqrt().expand_as(standard)])
            holes = torch.cat([holes, holes + len(holes)])
        weights[places] = mixture(errors[:, places], holes, self._models)
        table, own = weights.repeat(slices, 1), self._slices[chosen]
        if strata != self._context.units.mode:  # the slices share their unit, so they are guarded together
            weights = guarded(weights[None], raw, torch.zeros_like(own), self._models)[0]
        if strata is not None:
            mean = [member.name for member in self._members].index(f"slice mean {strata}")
            table = by_slice(weights, standard, own, slices, mean)
        return guarded(table, raw, own, self._models)

    def _for_lost_places(self, errors: Tensor, holes: Tensor) -> Tensor:
        """Kriging has proved itself on all known slices, so the few held-out ones must show a clear gain."""
        weights, alone = errors.new_zeros(2, len(self._members))
        weights[: self._models] = mixture(errors[:, : self._models], holes, self._models)
        alone[[member.name for member in self._members].index(Kriged.name)] = 1
        gain, doubt = gain_of(errors @ weights, errors @ alone, holes)
        return weights if gain > min(_SURE * doubt, _LARGE_GAIN) else alone

    def _best_baselines(self, costs: Tensor) -> dict[str, int]:
        """For each simple method, the place of the member whose mode suits it best."""
        best: dict[str, int] = {}
        for place, member in enumerate(self._members):
            if member.baseline and costs[place] <= costs[best.get(member.baseline, place)]:
                best[member.baseline] = place
        return best
