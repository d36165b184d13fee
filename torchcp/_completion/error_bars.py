"""The intervals of a completion, as plain tensors that can be saved with its model."""

from dataclasses import dataclass
from statistics import NormalDist

import torch
from torch import Tensor

from .._training.context import solver_context
from ..diagnostics import Intervals
from ..models._cp import CP
from .blend import CodedBlend, is_unchanged
from .bounds import Bounds
from .censored import Censored
from .kinds.coding import Coding
from .sampler import Posterior
from .units import Units
from .validation.gaps import GapKinds

_FEWEST_OUTSIDE = 10  # held-out entries beyond their intervals, for a slice to be calibrated by itself
_FEWEST = 30  # held-out entries, for a kind of gap to be calibrated by itself


@dataclass(frozen=True)
class Deviations:
    """The posterior deviation of one estimate, in the data's units.

    Attributes:
        field_variances: For every cell, if there is a field.
        field_shares: For each kind of gap, the share of the variance that is the field's.
    """

    posterior: Posterior
    field_variances: Tensor | None
    field_shares: Tensor
    units: Units

    def __call__(self, indices: Tensor, kinds: Tensor) -> Tensor:
        variances = self.posterior.deviations(indices).square_().mean(0) + self.posterior.noise(indices)
        if self.field_variances is not None:
            variances.lerp_(self.field_variances[indices.unbind(1)], self.field_shares[kinds].float())
        return self.units.scales_at(indices) * variances.sqrt_().clamp_(min=1e-20)


@dataclass(frozen=True)
class Calibration:
    """Split conformal intervals on errors over their posterior deviation, for each kind of gap.

    Attributes:
        scores, kinds, slices: Those ratios at the held-out entries, their kinds and slices of `strata`.
        unknown: For each mode, the slices of which too little is known to narrow their intervals.
        widest: For each slice of the units' mode, the deviation of a value about which nothing is known.
        strata: A mode whose slices are calibrated once more, each by itself.
    """

    deviations: Deviations
    scores: Tensor
    kinds: Tensor
    slices: Tensor
    kind_of: GapKinds
    unknown: list[Tensor]
    widest: Tensor
    strata: int | None

    def half_widths(self, indices: Tensor, level: float) -> Tensor:
        """For (Q, N) indices, of which -1 is a slice never seen."""
        least, indices = self._least_deviation(indices), indices.clamp(min=0)
        kinds = self.kind_of(indices)
        quantiles = self._quantiles(level)
        widths = quantiles[kinds] * self.deviations(indices, kinds)
        if self.strata is not None:
            widths *= self._factors(quantiles, level, self.strata)[indices[:, self.strata]]
        return torch.maximum(widths, least * normal_quantile(level))

    def _least_deviation(self, indices: Tensor) -> Tensor:
        unknown = (indices < 0).any(1)
        for flags, rows in zip(self.unknown, indices.unbind(1)):
            unknown |= flags[rows]
        return unknown * self.widest[self.deviations.units.slices(indices)]

    def _quantiles(self, level: float) -> Tensor:
        """For each kind of gap, the multiple of the deviation that holds this share of the errors."""

        def quantile(chosen: Tensor) -> float:
            return float(Intervals(torch.zeros_like(chosen), chosen)(chosen.new_zeros(()), level)[1])

        pooled = quantile(self.scores)
        own = (self.scores[self.kinds == kind] for kind in range(len(self.kind_of.modes) + 1))
        fewest = max(_FEWEST, 1 / (1 - level))
        return self.scores.new_tensor([quantile(each) if len(each) >= fewest else pooled for each in own])

    def _factors(self, quantiles: Tensor, level: float, mode: int) -> Tensor:
        """For each slice, the factor on those multiples that holds this share of its own errors."""
        ratios, order = (self.scores.abs() / quantiles[self.kinds]).nan_to_num(1.0, 1.0).sort()
        slices = self.slices[order]
        counts = torch.bincount(slices, minlength=len(self.unknown[mode]))
        places = counts.cumsum(0) - counts + (level * (counts + 1)).ceil().long() - 1
        factors = ratios[slices.argsort(stable=True)][places.clamp(0, len(ratios) - 1)]
        return factors.where(counts * (1 - level) >= _FEWEST_OUTSIDE, 1.0)


@dataclass(frozen=True)
class Decoder:
    """The way from the codes around a model's fills to values that the cells can hold."""

    coding: Coding
    bounds: Bounds | None
    censored: Censored | None

    def codes(self, model: CP, cells: Tensor, fills: Tensor) -> Tensor:
        blend = model.refinement
        return (
            blend.codes(cells) if isinstance(blend, CodedBlend) else fills.flatten().to(cells.device).double()
        )

    def confined(self, model: CP, cells: Tensor, values: Tensor, like: Tensor) -> Tensor:
        blend, values = model.refinement, values.to(like.dtype)
        if isinstance(blend, CodedBlend) and blend.pinned is not None:
            values = blend.pinned.confined(cells, values)
        return (values if self.bounds is None else self.bounds.clip(cells.clamp(min=0), values)).to(
            like.device
        )


@dataclass(frozen=True)
class ErrorBars:
    """They hold for as long as the model's parameters have this `fingerprint`."""

    calibration: Calibration
    decoder: Decoder
    fingerprint: Tensor

    def suits(self, model: CP) -> bool:
        return is_unchanged(model, self.calibration.kind_of.shape, self.fingerprint)

    def __call__(self, model: CP, cells: Tensor, level: float) -> Tensor:
        """The lower and the upper ends for (Q, N) cells."""
        decoder, fills, cells = self.decoder, model.predict(cells), cells.to(self.fingerprint.device).long()
        with solver_context(cells.device):
            halves = self.calibration.half_widths(decoder.coding.expanded(cells), level)
            ends = decoder.coding.ends(cells, decoder.codes(model, cells, fills), halves, level)
            ends = decoder.confined(model, cells, ends, fills)
        ends = torch.stack([ends[0].minimum(fills), ends[1].maximum(fills)])
        shares = [(1 - level) / 2, (1 + level) / 2]
        return ends if decoder.censored is None else decoder.censored.quantiles(cells, ends, shares)


def normal_quantile(level: float) -> float:
    return NormalDist().inv_cdf((1 + level) / 2)
