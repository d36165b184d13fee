"""How far each prediction may be off: the models say where, and held-out entries say by how much."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._training.context import solver_context
from ..models._cp import CP
from .blend import is_unchanged
from .error_bars import Calibration, Decoder, Deviations, ErrorBars, normal_quantile
from .field.field import Field
from .sampler import Posterior
from .units import Units, slices_of
from .validation.gaps import GapKinds

_LEVEL_OF_DRAWS = 0.9  # draws are scaled to agree with the intervals at this level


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

    @functools.cached_property
    def deviations(self) -> Deviations:
        random = torch.Generator(self.field_shares.device).manual_seed(self.seed)
        variances = None if self.field is None else self.field.variances(random)
        return Deviations(self.posterior, variances, self.field_shares, self.units)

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
        return self.units.scales_at(indices) * errors


@dataclass(frozen=True)
class FoldErrors:
    """The errors on one fold's held-out entries, and the spread that was expected of them."""

    spread: Spread
    indices: Tensor
    kinds: Tensor
    errors: Tensor

    def without(self, kind: int) -> "FoldErrors":
        kept = self.kinds != kind
        return FoldErrors(self.spread, self.indices[kept], self.kinds[kept], self.errors[kept])


@dataclass
class Uncertainty:
    """All that a completion's `ErrorBars` are made from, which is done when they are first needed."""

    spread: Spread
    trials: Sequence[FoldErrors]
    kind_of: GapKinds
    unknown: list[Tensor]
    widest: Tensor
    strata: int | None
    decoder: Decoder
    fingerprint: Tensor

    @functools.cached_property
    def error_bars(self) -> ErrorBars:
        if not self.trials:
            raise ValueError("intervals need held-out entries, and the data has too few to hold any out")
        with solver_context(self.widest.device):
            parts = [
                (
                    each.errors / each.spread.deviations(each.indices, each.kinds),
                    each.kinds,
                    slices_of(each.indices, self.strata).long(),
                )
                for each in self.trials
            ]
            scores, kinds, slices = map(torch.cat, zip(*parts))
            calibration = Calibration(
                self.spread.deviations,
                scores,
                kinds,
                slices,
                self.kind_of,
                self.unknown,
                self.widest,
                self.strata,
            )
        return ErrorBars(calibration, self.decoder, self.fingerprint)

    def suits(self, model: CP) -> bool:
        return is_unchanged(model, self.kind_of.shape, self.fingerprint)

    def __call__(self, model: CP, cells: Tensor, level: float) -> Tensor:
        return self.error_bars(model, cells, level)

    def errors(self, indices: Tensor, draws: int, seed: int) -> Tensor:
        """Joint draws of the truth minus the prediction, shape (draws, Q)."""
        cells, places = indices.unique(dim=0, return_inverse=True)  # a cell has one value in each draw
        seen, random = cells.clamp(min=0), torch.Generator(indices.device).manual_seed(seed)
        kinds = self.kind_of(seen)
        errors = self.spread.errors(seen, kinds, draws, random)
        if self.trials:
            halves = self.error_bars.calibration.half_widths(cells, _LEVEL_OF_DRAWS)
            errors *= halves / normal_quantile(_LEVEL_OF_DRAWS) / self.spread.deviations(seen, kinds)
        return errors[:, places]


def _normal(like: Tensor, random: torch.Generator) -> Tensor:
    return torch.randn(like.shape, generator=random, dtype=like.dtype, device=like.device)
