"""A few steps of preconditioned conjugate gradients for every row, from any back end's gradients."""

import dataclasses
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .layout import Layout, SharedSystem

Gradients = Callable[[Sequence[Tensor], Layout], Tensor]  # of the cost, in the rows of the layout's mode

_NEAR = 1e-3  # of a row's mean distance from its bounds


class _Quadratic:
    """The whole system of each row.

    Attributes:
        slope: Its gradient at the present rows.
    """

    def __init__(
        self, gradients: Gradients, factors: Sequence[Tensor], layout: Layout, system: SharedSystem
    ) -> None:
        self._gradients = gradients
        self._factors = factors
        self._zeros = dataclasses.replace(layout, values=torch.zeros_like(layout.values))
        self._system = system
        self.slope = gradients(factors, layout).add_(system.gradient)
        if system.shared is not None:
            self.slope.addmm_(factors[layout.mode], system.shared)

    def unshared_times(self, rows: Tensor) -> Tensor:
        """Where all values are 0, the entries' gradient is their Hessian times the rows."""
        product = self._gradients(self._zeros.with_rows(self._factors, rows), self._zeros)
        return product.addcmul_(self._system.curvature, rows)

    def times(self, rows: Tensor) -> Tensor:
        product = self.unshared_times(rows)
        return product if self._system.shared is None else product.addmm_(rows, self._system.shared)


def conjugate_by(
    gradients: Gradients, factors: Sequence[Tensor], layout: Layout, system: SharedSystem, steps: int
) -> Tensor:
    """For each row, its move in that many steps."""
    quadratic = _Quadratic(gradients, factors, layout, system)

    def smoothing(slope: Tensor) -> tuple[Tensor, Tensor]:
        smoothed = slope @ system.inverse
        shared = torch.addcmul(slope, system.diagonal, smoothed, value=-1)
        return smoothed, quadratic.unshared_times(smoothed).add_(shared, alpha=system.share)

    return _descend(quadratic.slope, smoothing, steps)


def bounded_conjugate_by(
    gradients: Gradients,
    factors: Sequence[Tensor],
    layout: Layout,
    system: SharedSystem,
    steps: int,
    lower: Tensor,
) -> Tensor:
    """The same with moves of at least `lower` <= 0. No row goes uphill, and only a stationary one stays.

    Elements that press against their bounds go there, and the others take the steps. The move is clipped to
    the bounds, and is replaced by a clipped gradient step if that has turned it uphill. Its length is exact.
    """
    quadratic = _Quadratic(gradients, factors, layout, system)
    slope = quadratic.slope
    near = _NEAR * lower.nan_to_num(neginf=0).mean(1, keepdim=True)
    held = (lower >= near) & (slope > 0)

    def smoothing(slope: Tensor) -> tuple[Tensor, Tensor]:
        smoothed = (slope.masked_fill(held, 0) @ system.inverse).masked_fill_(held, 0)
        return smoothed, quadratic.times(smoothed)

    move = torch.where(held, lower, _descend(slope.clone(), smoothing, steps))
    plain = (slope * system.inverse.diagonal()).masked_fill_(held, 0).neg_()
    plain *= _ratio(move.norm(dim=1, keepdim=True), plain.norm(dim=1, keepdim=True))
    move = move.maximum(lower)
    move = move.where(_dot(move, slope) < 0, plain.maximum(lower))
    return move.mul_(_ratio(-_dot(move, slope), _dot(move, quadratic.times(move))).clamp_(0, 1))


def _descend(slope: Tensor, smoothing: Callable[[Tensor], tuple[Tensor, Tensor]], steps: int) -> Tensor:
    """`smoothing` gives the preconditioned slope, and the Hessian times that. The slope is overwritten."""
    move, direction, bend = (torch.zeros_like(slope) for _ in range(3))
    size = slope.new_zeros(len(slope), 1)
    for _ in range(steps):
        smoothed, product = smoothing(slope)
        before = size
        size = _dot(slope, smoothed)
        kept = _ratio(size, before)
        direction = smoothed.addcmul_(kept, direction)
        bend = product.addcmul_(kept, bend)
        length = _ratio(size, _dot(direction, bend))
        move.addcmul_(length, direction, value=-1)
        slope.addcmul_(length, bend, value=-1)
    return move


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(1, keepdim=True)


def _ratio(above: Tensor, below: Tensor) -> Tensor:
    return (above / below).where(below > 0, 0)
