"""Losses that give large residuals little say."""

import copy
import math
from typing import Self

import torch
from torch import Tensor

from .._base.arguments import check_number
from ._base import EntryLoss, Reduction

ASSUMED_NOISE = 0.1  # of the data's median magnitude, where no residuals are at hand to tell
CAUCHY_WIDTH = 2.385  # in deviations of the noise


class RobustLoss(EntryLoss):
    """A loss that is quadratic for residuals within some width, and grows more slowly beyond it.

    Without a given width, `fit` sets one from the noise that it finds. `Objective` and a direct call
    take the noise to be a tenth of the targets' median magnitude.
    """

    majorised = True
    robust = True
    _WIDTH_PER_NOISE: float

    def __init__(self, width: float | None, reduction: Reduction) -> None:
        super().__init__(reduction)
        self._width = width

    @property
    def has_open_width(self) -> bool:
        return self._width is None

    def for_noise(self, noise: float) -> Self:
        if self._width is not None:
            return self
        settled: Self = copy.copy(self)
        settled._width = self._WIDTH_PER_NOISE * noise
        return settled

    def costs(self, prediction: Tensor, target: Tensor) -> Tensor:
        width: float | Tensor | None = self._width
        if width is None:
            sizes = target.detach().abs().to(prediction.dtype)
            median = sizes.masked_fill(sizes == 0, math.nan).nanmedian().nan_to_num(1.0)
            width = self._WIDTH_PER_NOISE * ASSUMED_NOISE * median
        return self._penalty((prediction - target) / width, width)

    def parabola(self, prediction: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        assert self._width is not None
        return self._curvature(prediction.sub_(target).div_(self._width), self._width), target

    def _penalty(self, ratio: Tensor, width: float | Tensor) -> Tensor:
        """The cost of a residual of `ratio` widths."""
        raise NotImplementedError

    def _curvature(self, ratio: Tensor, width: float) -> Tensor:
        """The cost's derivative over the residual, computed in the place of `ratio`."""
        raise NotImplementedError


class SmoothedL1Loss(RobustLoss):
    """The CPAL1 loss: w sqrt(r^2 + eps) for the residual r and the weight w of each entry.

    Args:
        eps: The smoothing, in squared units of the data; by default the square of 0.3 times the noise.

    Examples:
        >>> SmoothedL1Loss(eps=16.0)(torch.tensor([3.0]), torch.tensor([0.0]))
        tensor(5.)
    """

    _WIDTH_PER_NOISE = 0.3

    def __init__(self, eps: float | None = None, reduction: Reduction = "mean") -> None:
        super().__init__(
            None if eps is None else math.sqrt(check_number(eps, "eps", positive=True)), reduction
        )
        self._eps = eps

    @property
    def eps(self) -> float | None:
        return self._eps if self._eps is not None or self._width is None else self._width**2

    def _penalty(self, ratio: Tensor, width: float | Tensor) -> Tensor:
        return width * torch.hypot(ratio, ratio.new_ones(()))

    def _curvature(self, ratio: Tensor, width: float) -> Tensor:
        return ratio.square_().add_(1).rsqrt_().div_(width)


class HuberLoss(RobustLoss):
    """w r^2 / 2 for a residual r within `delta`, and w delta (|r| - delta / 2) beyond.

    Args:
        delta: In the units of the data; by default 1.345 times the noise, which keeps 95% of the
            efficiency of least squares on Gaussian noise.

    Examples:
        >>> HuberLoss(delta=1.0)(torch.tensor([3.0]), torch.tensor([0.0]))
        tensor(2.5000)
    """

    _WIDTH_PER_NOISE = 1.345

    def __init__(self, delta: float | None = None, reduction: Reduction = "mean") -> None:
        super().__init__(None if delta is None else check_number(delta, "delta", positive=True), reduction)

    @property
    def delta(self) -> float | None:
        return self._width

    def _penalty(self, ratio: Tensor, width: float | Tensor) -> Tensor:
        inner = ratio.clamp(-1, 1)
        return width**2 * inner * (ratio - inner / 2)

    def _curvature(self, ratio: Tensor, width: float) -> Tensor:
        return ratio.abs_().clamp_(min=1).reciprocal_()


class CauchyLoss(RobustLoss):
    """w scale^2 log(1 + (r / scale)^2) / 2, under which a gross outlier has almost no pull at all.

    It is not convex, so it needs a good start, which `fit` provides.

    Args:
        scale: In the units of the data; by default 2.385 times the noise, which keeps 95% of the
            efficiency of least squares on Gaussian noise.

    Examples:
        >>> CauchyLoss(scale=1.0)(torch.tensor([1.0]), torch.tensor([0.0]))
        tensor(0.3466)
    """

    _WIDTH_PER_NOISE = CAUCHY_WIDTH

    def __init__(self, scale: float | None = None, reduction: Reduction = "mean") -> None:
        super().__init__(None if scale is None else check_number(scale, "scale", positive=True), reduction)

    @property
    def scale(self) -> float | None:
        return self._width

    def convex_start(self) -> HuberLoss:
        return HuberLoss(self.scale)

    def _penalty(self, ratio: Tensor, width: float | Tensor) -> Tensor:
        return width**2 / 2 * ratio.square().log1p()

    def _curvature(self, ratio: Tensor, width: float) -> Tensor:
        return ratio.square_().add_(1).reciprocal_()
