"""A covariance over all cells that is diagonal in a Kronecker product of bases."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..units import along
from .axis import Axis
from .basis import ProductBasis, product_basis

_NUGGET = 1e-6  # of the mean variance; float32 could not solve for less
_PRIOR_PER_BAND, _PRIOR_PER_INTERACTION = 3.0, 30.0  # coefficients that speak for leaving a variance alone


@dataclass
class Evidence:
    """Coefficients over their prior deviation, which would be standard normal if all cells were known.

    Attributes:
        fitted: Those of the posterior mean.
        resolved, unresolved: For one simulated field, those of its posterior mean and of its error.
            They say how large `fitted` should be, given the gaps. None if there are no gaps.
    """

    fitted: Tensor
    resolved: Tensor | None = None
    unresolved: Tensor | None = None

    @functools.cached_property
    def _expected(self) -> list[Tensor]:
        return [each.square() for each in (self.resolved, self.unresolved) if each is not None]

    def share(self, pool: Callable[[Tensor], Tensor]) -> Tensor | float:
        """The share of the coefficients' variance that the known cells explain."""
        if not self._expected:
            return 1.0
        resolved, unresolved = map(pool, self._expected)
        return resolved / (resolved + unresolved + 1e-9)

    def log_excess(self, pool: Callable[[Tensor], Tensor], count: Tensor | int, prior: float) -> Tensor:
        """The step for the log variance of each pool: MacKay's update, which is far faster than EM's."""
        excess = (pool(self.fitted.square()) + prior) / (count * self.share(pool) + prior)
        limit = math.log(10 if self._expected else 1000)
        return excess.log().clamp(-limit, limit)

    def correlations(self, mode: int) -> Tensor:
        """The expected correlations among the coefficients along a mode, as EM has them."""
        products = _gram(self.fitted, mode)
        if self.resolved is not None and self.unresolved is not None:
            # Either simulated part gives an unbiased estimate, and the smaller one has less noise.
            share = float(self.share(torch.sum))
            products += share * _gram(self.unresolved, mode) - (1 - share) * _gram(self.resolved, mode)
        products *= len(products) / self.fitted.numel()
        sizes = (
            products.diagonal().clamp(min=1).sqrt()
        )  # a variance that is still rising must not pass for a correlation
        return products.div_(torch.outer(sizes, sizes)).fill_diagonal_(1)


class Covariance:
    """D U diag(S) U' D, where D and U are the Kronecker products of the modes' scales and bases.

    The spectrum S is the product of the modes' own spectra and a smooth interaction. Through that, what the
    slices share may be smooth while what is their own is rough, which a separable covariance cannot say.
    """

    def __init__(self, axes: Sequence[Axis], entries: int) -> None:
        self.axes, self.shape, self._entries = list(axes), tuple(axis.size for axis in axes), entries
        self._interaction = axes[0].scales.new_zeros([axis.coarse.count for axis in axes])
        self.assemble()

    def assemble(self) -> None:
        """Compute the `basis`, and `scales` and `spectrum` for every cell."""
        self.basis = product_basis(
            [axis.basis for axis in self.axes], self.shape, self._interaction, self._entries
        )
        for axis in self.axes:  # only the product of the levels is determined, so one place holds it
            level = axis.spectrum.mean()
            axis.spectrum, self._interaction = axis.spectrum / level, self._interaction + level.log()
        self.scales = outer(axis.scales for axis in self.axes)
        spectrum = self._spread(self._interaction).exp_().mul_(outer(axis.spectrum for axis in self.axes))
        self.spectrum = spectrum.add_(_NUGGET * spectrum.mean() + 1e-20)

    def precisions(self) -> Tensor:
        """The diagonal of U diag(1 / S) U'."""
        return ProductBasis([axis.basis for axis in self.axes]).variances(self.spectrum.reciprocal())

    def learn(self, evidence: Evidence, counts: Sequence[Tensor]) -> None:
        """One step towards the likeliest covariance; `counts` are the known cells of each mode's slices."""
        cells, order = math.prod(self.shape), len(self.shape)

        def accept(step: Tensor) -> Tensor:
            evidence.fitted = evidence.fitted * (-step / 2).exp()  # so that no later step repeats this one
            return step

        self._interaction += accept(evidence.log_excess(torch.sum, cells, _PRIOR_PER_BAND))
        for mode, axis in enumerate(self.axes):
            if axis.correlated:
                axis.spectrum = (
                    axis.spectrum * accept(along(self._step(evidence, mode), mode, order)).flatten().exp()
                )
        sizes = outer(axis.coarse.pool(torch.ones_like(axis.scales)) for axis in self.axes)
        step = evidence.log_excess(self._pool, sizes, _PRIOR_PER_INTERACTION)
        self._interaction += step
        accept(self._spread(step))

        for mode, axis in enumerate(self.axes):
            if axis.full:
                axis.rotate(evidence.correlations(mode), counts[mode])
            elif axis.own_scales and not axis.correlated:
                pool = functools.partial(slice_sums, mode=mode)
                known = torch.full_like(axis.scales, cells / axis.size) * evidence.share(pool)
                axis.rescale(pool(evidence.fitted.square()), known)
        self.assemble()

    def _step(self, evidence: Evidence, mode: int) -> Tensor:
        """The step for one mode's log spectrum: for each learned vector, or smooth over the cosines."""
        axis, fibers = self.axes[mode], math.prod(self.shape) // self.shape[mode]
        if axis.full:
            return evidence.log_excess(lambda numbers: slice_sums(numbers, mode), fibers, _PRIOR_PER_BAND)
        sizes = fibers * axis.fine.pool(torch.ones_like(axis.scales))
        step = evidence.log_excess(
            lambda numbers: axis.fine.pool(slice_sums(numbers, mode)), sizes, _PRIOR_PER_BAND
        )
        return axis.fine.spread(step)

    def _pool(self, numbers: Tensor) -> Tensor:
        for axis in self.axes:
            numbers = axis.coarse.pool(numbers).movedim(0, -1).contiguous()
        return numbers

    def _spread(self, numbers: Tensor) -> Tensor:
        for axis in reversed(self.axes):
            numbers = axis.coarse.spread(numbers.movedim(-1, 0).contiguous())
        return numbers


def outer(vectors: Iterable[Tensor]) -> Tensor:
    return functools.reduce(lambda product, vector: product[..., None] * vector, vectors)


def slice_sums(numbers: Tensor, mode: int) -> Tensor:
    return numbers.reshape(math.prod(numbers.shape[:mode]), numbers.shape[mode], -1).sum((0, 2))


def _gram(numbers: Tensor, mode: int) -> Tensor:
    unfolded = numbers.movedim(mode, 0).reshape(numbers.shape[mode], -1)
    return unfolded @ unfolded.T
