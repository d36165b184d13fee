"""How far each prediction may be off: the models say where, and held-out entries say by how much."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

import torch
from torch import Tensor

from ..diagnostics import Intervals
from .field.field import Field
from .sampler import Posterior
from .units import Units
from .validation.gaps import GapKinds

_LEVEL_OF_DRAWS = 0.9  # draws are scaled to agree with the intervals at this level
_FEWEST_OUTSIDE = 10  # held-out entries beyond their intervals, for a slice to be calibrated by itself
_FEWEST = 30  # held-out entries, for a kind of gap to be calibrated by itself


@dataclass
class Spread:
    """The posterior spread of one estimate, in the data's units.

    Attributes:
        field_shares: For each kind of gap, the share of the variance that is the field's.
    """

    posterior: Posterior
    field: Field | None
    field_shares: Tensor
    units: Units
    seed: int

    def deviation(self, indices: Tensor, kinds: Tensor) -> Tensor:
        variances = self.posterior.deviations(indices).square_().mean(0) + self.posterior.noise(indices)
        if self.field is not None:
            variances.lerp_(self._field_variances[indices.unbind(1)], self.field_shares[kinds].float())
        return self.units.scales[self.units.slices(indices)] * variances.sqrt_().clamp_(min=1e-20)

    def errors(self, indices: Tensor, kinds: Tensor, draws: int, random: torch.Generator) -> Tensor:
        """Joint draws of the truth minus the prediction, shape (draws, Q)."""
        kept = self.posterior.deviations(indices)
        order = torch.randperm(len(kept), generator=random, device=kept.device).repeat(draws // len(kept) + 1)
        errors = kept[order[:draws]]
        errors += _normal(errors, random) * self.posterior.noise(indices).sqrt_()
        if self.field is not None:
            shares = self.field_shares[kinds].float()
            for error in errors:
                error.mul_((1 - shares).sqrt()).addcmul_(
                    self.field.errors(random)[indices.unbind(1)], shares.sqrt()
                )
        return self.units.scales[self.units.slices(indices)] * errors

    @functools.cached_property
    def _field_variances(self) -> Tensor:
        assert self.field is not None
        return self.field.variances(torch.Generator(self.field_shares.device).manual_seed(self.seed))


@dataclass(frozen=True)
class FoldErrors:
    """The errors on one fold's held-out entries, and the spread that was expected of them."""

    spread: Spread
    indices: Tensor
    kinds: Tensor
    errors: Tensor


class Uncertainty:
    """Split conformal intervals on errors over their posterior deviation, for each kind of gap.

    Nothing is computed until it is asked for.

    Args:
        unknown: For each mode, the slices of which too little is known to narrow their intervals.
        widest: For each slice of the units' mode, the deviation of a value about which nothing is known.
        strata: A mode whose slices are calibrated once more, each by itself.
    """

    def __init__(
        self,
        spread: Spread,
        trials: Sequence[FoldErrors],
        kind_of: GapKinds,
        unknown: Sequence[Tensor],
        widest: Tensor,
        strata: int | None,
    ) -> None:
        self._spread, self._trials, self._kind_of = spread, trials, kind_of
        self._unknown, self._widest, self._strata = unknown, widest, strata

    def half_widths(self, indices: Tensor, level: float) -> Tensor:
        """For (Q, N) indices, of which -1 is a slice never seen."""
        least, indices = self._least_deviation(indices), indices.clamp(min=0)
        kinds = self._kind_of(indices)
        quantiles = self._quantiles(level)
        widths = quantiles[kinds] * self._spread.deviation(indices, kinds)
        if self._strata is not None:
            widths *= self._factors(quantiles, level, self._strata)[indices[:, self._strata]]
        return torch.maximum(widths, least * _normal_quantile(level))

    def errors(self, indices: Tensor, draws: int, seed: int) -> Tensor:
        """Joint draws of the truth minus the prediction, shape (draws, Q)."""
        cells, places = indices.unique(dim=0, return_inverse=True)  # a cell has one value in each draw
        seen, random = cells.clamp(min=0), torch.Generator(indices.device).manual_seed(seed)
        kinds = self._kind_of(seen)
        errors = self._spread.errors(seen, kinds, draws, random)
        if self._trials:
            wanted = self.half_widths(cells, _LEVEL_OF_DRAWS) / _normal_quantile(_LEVEL_OF_DRAWS)
            errors *= wanted / self._spread.deviation(seen, kinds)
        return errors[:, places]

    def _least_deviation(self, indices: Tensor) -> Tensor:
        unknown = (indices < 0).any(1)
        for flags, rows in zip(self._unknown, indices.unbind(1)):
            unknown |= flags[rows]
        return unknown * self._widest[self._spread.units.slices(indices)]

    def _quantiles(self, level: float) -> Tensor:
        """For each kind of gap, the multiple of the deviation that holds this share of the errors."""
        scores, kinds = self._scores

        def quantile(chosen: Tensor) -> float:
            return float(Intervals(torch.zeros_like(chosen), chosen)(chosen.new_zeros(()), level)[1])

        pooled, own = (
            quantile(scores),
            (scores[kinds == kind] for kind in range(len(self._kind_of.modes) + 1)),
        )
        fewest = max(_FEWEST, 1 / (1 - level))
        return scores.new_tensor([quantile(each) if len(each) >= fewest else pooled for each in own])

    def _factors(self, quantiles: Tensor, level: float, mode: int) -> Tensor:
        """For each slice, the factor on those multiples that holds this share of its own errors."""
        scores, kinds = self._scores
        ratios, order = (scores.abs() / quantiles[kinds]).nan_to_num(1.0, 1.0).sort()
        slices = torch.cat([trial.indices[:, mode] for trial in self._trials])[order]
        counts = torch.bincount(slices, minlength=len(self._unknown[mode]))
        places = counts.cumsum(0) - counts + (level * (counts + 1)).ceil().long() - 1
        factors = ratios[slices.argsort(stable=True)][places.clamp(0, len(ratios) - 1)]
        return factors.where(counts * (1 - level) >= _FEWEST_OUTSIDE, 1.0)

    @functools.cached_property
    def _scores(self) -> tuple[Tensor, Tensor]:
        if not self._trials:
            raise ValueError("intervals need held-out entries, and the data has too few to hold any out")
        scores = [trial.errors / trial.spread.deviation(trial.indices, trial.kinds) for trial in self._trials]
        return torch.cat(scores), torch.cat([trial.kinds for trial in self._trials])


def _normal_quantile(level: float) -> float:
    return NormalDist().inv_cdf((1 + level) / 2)


def _normal(like: Tensor, random: torch.Generator) -> Tensor:
    return torch.randn(like.shape, generator=random, dtype=like.dtype, device=like.device)
