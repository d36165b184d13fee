"""A Gaussian field around the slices' means, learned from an array with gaps."""

import copy
import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..places import Places
from ..units import along
from .axis import Axis, learns_basis
from .conditional import Conditional
from .covariance import Covariance, Evidence, slice_sums

_ROUNDS_ON_THE_START, _ROUNDS, _FURTHER_ROUNDS = 2, 4, 2
_STEPS, _TOLERANCE = 16, 0.04  # in a round; each goes on from the last, so they add up
_SIMULATED_STEPS = 10
_LAST_STEPS, _LAST_TOLERANCE = 60, 0.007
_FEWEST_SIMULATIONS, _MOST_SIMULATIONS = 10, 32  # behind each cell's variance
_SIMULATED_CELLS = 2**18
_ENOUGH_FOR_A_MEAN = 40  # known cells in a slice; with fewer, taking its mean away would distort the rest


def affordable(shape: Sequence[int], entries: int, smooth: Collection[int]) -> bool:
    """Whether a field could learn something here, at a cost that is in proportion to the entries.

    The `smooth` modes are ordered, or are places.
    """
    cells = math.prod(shape)
    useful = bool(smooth) or any(learns_basis(size, entries / size) for size in shape)
    return useful and cells <= min(max(2**18, 50 * entries), 2**22 + 4 * entries, 2**25)


class Setting(NamedTuple):
    """What the fields of one array share.

    Attributes:
        ordered: The modes whose neighbouring slices are alike.
        care: A factor on the rounds of learning, and on the precision of the solves.
    """

    ordered: Collection[int]
    random: torch.Generator
    care: float = 1.0
    places: Places = Places({})


class Field:
    """Kriging of the gaps, under a `Covariance` that is learned by maximum likelihood.

    Args:
        values: The standardised array in float32, with NaN in its gaps.
        start: A guess at every cell. The first covariance is learned from the array filled with it, and
            whatever the solves do not reach stays as it is there.
    """

    def __init__(self, values: Tensor, start: Tensor, setting: Setting) -> None:
        self.setting, self.known, ordered = setting, ~values.isnan(), setting.ordered
        entries, order = sum(self._counts()[0].tolist()), values.ndim
        own = [mode for mode in range(order) if mode not in ordered]
        self._centres = _slice_means(values, own)
        best = {mode: kriging.choices[0] for mode, kriging in setting.places.krigings.items()}
        axes = [
            Axis(size, entries / size, mode in ordered, values.device, best.get(mode))
            for mode, size in enumerate(values.shape)
        ]
        self.covariance = covariance = Covariance(axes, round(entries))
        known_part = (values - self._centres).nan_to_num_()
        for mode in own * 2:
            squares = slice_sums((known_part / covariance.scales).square_(), mode)
            covariance.axes[mode].rescale(squares, self._counts()[mode])
            covariance.assemble()
        self._residual = values.where(self.known, start) - self._centres
        for _ in range(_ROUNDS_ON_THE_START):
            whitened = self._conditional().whitened(self.scaled)
            covariance.learn(Evidence(whitened), self._counts())
        self._learn(_ROUNDS)

    @property
    def mean(self) -> Tensor:
        """The known values, and the posterior mean in the gaps."""
        return self._residual + self._centres

    def given(self, values: Tensor) -> "Field":
        """A copy that knows other cells of the same array. One that it no longer knows leaves no trace."""
        starts = self._residual.masked_fill(self.known, 0)
        field: Field = self._copy(~values.isnan(), (values - self._centres).where(~values.isnan(), starts))
        field._learn(_FURTHER_ROUNDS if self.setting.care >= 1 else 0)
        return field

    def continued(self) -> "Field":
        """A copy that has learned for longer, and has solved for its gaps more precisely."""
        field: Field = self._copy(self.known, self._residual)
        field._learn(_ROUNDS + _FURTHER_ROUNDS, 2 * _LAST_STEPS)
        return field

    def without(self, hidden: Tensor, start: Tensor) -> "Field":
        """A copy that has forgotten some cells, and has learned its covariance again without them.

        The `start` of those cells must owe nothing to their values.
        """
        field: Field = self._copy(self.known & ~hidden, (start - self._centres).where(hidden, self._residual))
        field._learn(_FURTHER_ROUNDS, _STEPS)
        return field

    @property
    def scaled(self) -> Tensor:
        """The mean without the slices' means, and in units of their scales."""
        return self._residual / self.covariance.scales

    def errors(self, random: torch.Generator) -> Tensor:
        """One joint draw of the truth minus `mean`."""
        return self._simulated_error(self._conditional(), random) * self.covariance.scales

    def variances(self, random: torch.Generator) -> Tensor:
        """Each gap's posterior variance; for a known cell, its variance given all the others."""
        # Only the variance of a cell's mean given the others is simulated. The rest is exact.
        covariance, conditional = self.covariance, self._conditional()
        alone, total = covariance.precisions().reciprocal(), torch.zeros_like(self._residual)
        count = min(max(_SIMULATED_CELLS // total.numel(), _FEWEST_SIMULATIONS), _MOST_SIMULATIONS)
        for _ in range(count):
            error = self._simulated_error(conditional, random)
            total += (
                error - alone * covariance.basis.filtered(error, covariance.spectrum.reciprocal())
            ).square_()
        return (alone + total * ~self.known / count) * covariance.scales.square()

    def _copy(self, known: Tensor, residual: Tensor) -> "Field":
        field: Field = copy.copy(self)
        field.known, field._residual, field.covariance = known, residual, copy.deepcopy(self.covariance)
        return field

    def _learn(self, rounds: int, last_steps: int = _LAST_STEPS) -> None:
        care, known, counts = self.setting.care, float(self.known.float().mean()), self._counts()
        for _ in range(math.ceil(rounds * care)):
            conditional = self._conditional()
            fitted = conditional.whitened(self._settle(conditional, _STEPS, _TOLERANCE))
            white = self._normal(self.setting.random)
            unresolved = conditional.whitened(conditional.error(white, _SIMULATED_STEPS, _TOLERANCE))
            # An exact solve would split the noise in the proportion of known cells to gaps.
            evidence = Evidence(fitted, _sized(white - unresolved, known), _sized(unresolved, 1 - known))
            self.covariance.learn(evidence, counts)
        self._settle(
            self._conditional(),
            max(round(care * last_steps), _STEPS),
            _LAST_TOLERANCE * min(_LAST_STEPS / last_steps, 1) / care,
        )

    def _settle(self, conditional: Conditional, steps: int, tol: float) -> Tensor:
        scaled = conditional.mean(self.scaled, steps, tol)
        self._residual = scaled * self.covariance.scales
        return scaled

    def _simulated_error(self, conditional: Conditional, random: torch.Generator) -> Tensor:
        return conditional.error(self._normal(random), _LAST_STEPS, _TOLERANCE)

    def _conditional(self) -> Conditional:
        return Conditional(self.covariance, (~self.known).float())

    def _counts(self) -> list[Tensor]:
        return [slice_sums(self.known, mode).float() for mode in range(self.known.ndim)]

    def _normal(self, random: torch.Generator) -> Tensor:
        return torch.randn(self.known.shape, generator=random, dtype=torch.float32, device=self.known.device)


def _sized(numbers: Tensor, mean_square: float) -> Tensor:
    return numbers * (mean_square / numbers.square().mean().clamp(min=1e-30)).sqrt()


def _slice_means(values: Tensor, modes: Sequence[int]) -> Tensor:
    """The sum of a mean for each slice of these modes, by backfitting."""
    means, known = values.new_zeros([1] * values.ndim), ~values.isnan()
    for mode in [mode for mode in modes if known.sum() > _ENOUGH_FOR_A_MEAN * values.shape[mode]] * 3:
        sums = slice_sums((values - means).nan_to_num_(), mode)
        means = means + along(sums / (slice_sums(known, mode) + 1), mode, values.ndim)
    return means
