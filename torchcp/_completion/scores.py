"""The mixture and the figures that follow from the errors on held-out entries."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from .._validation import clearly_worse, guarded, importance, mixture
from ..data import Observations
from .bounds import Bounds
from .ensemble import Fold, errors_of, holes_of, joined
from .members import Context, Member


@dataclass(frozen=True)
class Mixture:
    """The models and then the baselines, and how much each counts.

    Attributes:
        weights: Shape (kinds of gap, slices of the units' mode, members).
    """

    members: list[Member]
    weights: Tensor

    def share(self, member: Member) -> float:
        """The member's highest weight for any kind of gap, on average over the slices."""
        return float(self.weights[:, :, self.members.index(member)].mean(1).max())

    @property
    def local_shares(self) -> Tensor:
        """For each kind of gap, the weight of the members that look at a cell's neighbours."""
        local = self.weights.new_tensor([member.local for member in self.members])
        return (self.weights.mean(1) @ local).clamp(max=1)

    @property
    def used(self) -> list[Member]:
        """The first member, and then the others that count anywhere."""
        return [self.members[0], *filter(self.share, self.members[1:])]


@dataclass(frozen=True)
class Report:
    """The held-out figures of a `Completion`, which describes them."""

    held_out: Observations | None = None
    predictions: Tensor | None = None
    error: float | None = None
    errors: dict[str, float] = field(default_factory=dict)
    baselines: dict[str, float] = field(default_factory=dict)


class Scores:
    """Pools some folds. The last one's models are those that go on to see all entries.

    Attributes:
        predictions: What the mixture gives for the held-out entries of all folds.
    """

    def __init__(self, folds: Sequence[Fold], context: Context, bounds: Bounds | None) -> None:
        self._context, units = context, context.units
        self._held, self._kinds = joined(folds)
        self._slices = units.slices(self._held.indices).contiguous()
        self._unit = units.scales.max()  # errors are kept in this unit, so that their squares are finite
        self._members = self._rivals(folds)
        self._models = sum(member.baseline is None for member in self._members)
        self._errors = torch.stack([errors_of(folds, member.name, self._unit) for member in self._members], 1)

        weights = torch.stack([self._weights(kind) for kind in range(len(context.survey.kinds))])
        self.mixture = Mixture(self._members, weights)
        mixed = self._held.values + self._unit * (self._errors * weights[self._kinds, self._slices]).sum(1)
        self.predictions = mixed if bounds is None else bounds.clip(self._held.indices, mixed)

    def report(self) -> Report:
        kinds, held = self._context.survey.kinds, self._held
        measured = sorted(self._kinds.unique().tolist(), key=lambda kind: -kinds[kind].cells)
        misses = (self.predictions - held.values) / self._unit
        errors = {kinds[kind].name: float(self._rmse(misses, kind)) for kind in measured}
        rivals, main = self._rmse(self._errors, measured[0]), self._kinds == measured[0]
        baselines = {name: float(rivals[place]) for name, place in self._best_baselines(rivals).items()}
        predictions = self.predictions[main].to(torch.promote_types(held.values.dtype, torch.float32))
        return Report(held[main], predictions, next(iter(errors.values())), errors, baselines)

    def _rmse(self, errors: Tensor, kind: int) -> Tensor:
        return self._unit * errors[self._kinds == kind].square().mean(0).sqrt()

    def _rivals(self, folds: Sequence[Fold]) -> list[Member]:
        """The models and then the baselines, but only one of two members of which one replaces the other."""
        members = {member.name: member for member in folds[-1].members}
        for name, member in list(members.items()):
            if member.replaces is not None:
                pair = [errors_of(folds, each, self._unit) for each in (name, member.replaces)]
                standard, _ = self._weighted(torch.stack(pair, 1))
                del members[name if clearly_worse(*standard.unbind(1)) else member.replaces]
        return sorted(members.values(), key=lambda member: member.baseline is not None)

    def _weighted(self, errors: Tensor) -> tuple[Tensor, Tensor]:
        """Errors times their entries' importance: standardised, and in the data's units."""
        ratios = (self._unit / self._context.units.scales[self._slices])[:, None]
        errors = errors * importance(errors * ratios, self._held.weights, self._context.options.robust)
        return errors * ratios, errors

    def _weights(self, kind: int) -> Tensor:
        chosen, slices = self._kinds == kind, len(self._context.units.scales)
        weights = self._errors.new_zeros(len(self._members))
        if not chosen.any():  # nothing was measured, so the pattern serves alone
            weights[0] = 1
            return weights.repeat(slices, 1)
        standard, raw = (errors[chosen] for errors in self._weighted(self._errors))
        places = [*range(self._models), *self._best_baselines(standard.square().sum(0)).values()]
        holes = holes_of(self._held[chosen], self._context.survey.kinds[kind].modes)
        weights[places] = mixture(standard[:, places], holes, self._models)
        return guarded(weights, raw, self._slices[chosen], slices, self._models)

    def _best_baselines(self, costs: Tensor) -> dict[str, int]:
        """For each simple method, the place of the member whose mode suits it best."""
        best: dict[str, int] = {}
        for place, member in enumerate(self._members):
            if member.baseline and costs[place] <= costs[best.get(member.baseline, place)]:
                best[member.baseline] = place
        return best
