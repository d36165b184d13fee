"""The mixture and the figures that follow from the errors on held-out entries."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..data import Observations
from .bounds import Bounds
from .estimate import Context
from .folds import Fold, errors_of, holes_of, joined
from .predictors import Baseline, Member
from .stacking import clearly_worse, guarded, importance, mixture


@dataclass(frozen=True)
class Mixture:
    """The names of the models and then the baselines, and how much each counts.

    Attributes:
        weights: Shape (kinds of gap, slices of the units' mode, members).
    """

    members: list[Member]
    weights: Tensor

    @property
    def pattern(self) -> str:
        """The CP model among the members that the user gets."""
        return "compact" if "compact" in self.members else "sampled"

    def share(self, member: Member) -> float:
        """The member's highest weight for any kind of gap, on average over the slices."""
        return (
            float(self.weights[:, :, self.members.index(member)].mean(1).max())
            if member in self.members
            else 0.0
        )

    @property
    def local_shares(self) -> Tensor:
        """For each kind of gap, the weight of the members that look at a cell's neighbours."""
        names = [member.name if isinstance(member, Baseline) else member for member in self.members]
        local = self.weights.new_tensor(
            [name not in ("sampled", "compact", "slice mean", "mean") for name in names]
        )
        return (self.weights.mean(1) @ local).clamp(max=1)

    @property
    def used(self) -> list[Member]:
        """The pattern, and then the other members that count anywhere."""
        return [
            self.pattern,
            *(each for each in self.members if each != self.pattern and self.share(each)),
        ]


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
        self._models = sum(isinstance(member, str) for member in self._members)
        self._errors = torch.stack([errors_of(folds, member, self._unit) for member in self._members], 1)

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
        """All members, but only one of two that hold the same pattern.

        A point fit at a clear rank is the more accurate, by less than the held-out entries can show.
        """
        members = list(folds[-1].predictions)
        if "compact" in members and not self._context.options.graphs:
            pair = torch.stack([errors_of(folds, name, self._unit) for name in ("compact", "sampled")], 1)
            standard, _ = self._weighted(pair)
            members.remove("compact" if clearly_worse(*standard.unbind(1)) else "sampled")
        return members

    def _weighted(self, errors: Tensor) -> tuple[Tensor, Tensor]:
        """Errors times their entries' importance: standardised, and in the data's units."""
        ratios = (self._unit / self._context.units.scales[self._slices])[:, None]
        errors = errors * importance(errors * ratios, self._held.weights, self._context.options.robust)
        return errors * ratios, errors

    def _weights(self, kind: int) -> Tensor:
        chosen, slices = self._kinds == kind, len(self._context.units.scales)
        weights = self._errors.new_zeros(len(self._members))
        if not chosen.any():  # nothing was measured, so the pattern serves alone
            weights[self._members.index("compact" if "compact" in self._members else "sampled")] = 1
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
            if isinstance(member, Baseline) and costs[place] <= costs[best.get(member.name, place)]:
                best[member.name] = place
        return best
