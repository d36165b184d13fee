"""Every predictor's errors on held-out entries, and the weights and reports that follow from them."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..data import Observations
from .fibers import keys_of
from .gaps import Kind
from .predictors import Baseline
from .stacking import clearly_worse, guarded, importance, mixture
from .units import Units


@dataclass(frozen=True)
class Fold:
    """Held-out entries, the kind of gap that each stands for, and what each predictor made of them."""

    held: Observations
    kinds: Tensor
    predictions: dict[str | Baseline, Tensor]


class Scores:
    """Pools some folds. The last one's models are those that go on to see all entries.

    Attributes:
        members: The names of the models, and then the baselines.
        weights: Shape (kinds of gap, slices of the units' mode, members).
        compact: Whether the point fit takes the sampled pattern's place.
    """

    def __init__(
        self, folds: Sequence[Fold], kinds: Sequence[Kind], units: Units, *, robust: bool, graphs: bool
    ) -> None:
        self.held, self.kinds = (
            _joined([fold.held for fold in folds]),
            torch.cat([fold.kinds for fold in folds]),
        )
        self._slices = units.slices(self.held.indices).contiguous()
        scales = units.scales[self._slices]
        self._unit = float(
            units.scales.max()
        )  # errors are kept in this unit, so that their squares are finite

        def errors(member: str | Baseline) -> Tensor:
            parts = [fold.predictions.get(member, fold.predictions["sampled"]) for fold in folds]
            return (torch.cat(parts) - self.held.values) / self._unit

        def standardised(errors: Tensor) -> Tensor:
            return importance(errors * (self._unit / scales)[:, None], self.held.weights, robust)

        # A point fit at a clear rank is the more accurate, by less than a few entries can show.
        self.members = list(folds[-1].predictions)
        self.compact = "compact" in self.members
        if self.compact and not graphs:
            pair = standardised(torch.stack([errors("compact"), errors("sampled")], 1))
            self.compact = not clearly_worse(*pair.unbind(1))
            self.members.remove("sampled" if self.compact else "compact")
        self._errors = torch.stack([errors(member) for member in self.members], 1)
        self._simple = slice(sum(isinstance(member, str) for member in self.members), None)
        standard = standardised(self._errors)
        self.weights = torch.stack(
            [
                self._weights(standard, number, kind.modes, len(units.scales))
                for number, kind in enumerate(kinds)
            ]
        )

    def predictions(self) -> Tensor:
        """What the mixture gives for the held-out entries."""
        errors = (self._errors * self.weights[self.kinds, self._slices]).sum(1)
        return self.held.values + errors * self._unit

    def baselines(self, kind: int) -> dict[str, float]:
        """Each simple method's root mean square error, along the mode that suits it best."""
        errors = self._errors[self.kinds == kind].square().mean(0).sqrt() * self._unit
        return {name: float(errors[place]) for name, place in self._best_baselines(errors).items()}

    def _weights(self, standard: Tensor, kind: int, modes: list[int], slices: int) -> Tensor:
        chosen = self.kinds == kind
        if not chosen.any():  # nothing was measured, so the model that knows most serves alone
            name = next(name for name in ("compact", "sampled") if name in self.members)
            return standard.new_tensor([member == name for member in self.members]).repeat(slices, 1)
        simple = self._best_baselines(standard[chosen].square().sum(0))
        places = [*range(self._simple.start), *simple.values()]
        holes = keys_of(self.held.indices[chosen], self.held.shape, modes).unique(return_inverse=True)[1]
        weights = standard.new_zeros(len(self.members))
        weights[places] = mixture(standard[chosen][:, places], holes, self._simple.start)
        return guarded(weights, self._errors[chosen], self._slices[chosen], slices, self._simple)

    def _best_baselines(self, costs: Tensor) -> dict[str, int]:
        best: dict[str, int] = {}
        for place, member in enumerate(self.members):
            if isinstance(member, Baseline) and costs[place] <= costs[best.get(member.name, place)]:
                best[member.name] = place
        return best


def _joined(parts: Sequence[Observations]) -> Observations:
    whole, weights = copy.copy(parts[0]), [part.weights for part in parts if part.weights is not None]
    whole.indices = torch.cat([part.indices for part in parts]).long()
    whole.values = torch.cat([part.values for part in parts])
    whole.weights = torch.cat(weights) if weights else None
    return whole
