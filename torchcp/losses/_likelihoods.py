"""Negative log-likelihoods of counts and clicks."""

import torch
from torch import Tensor

from .._kernels import traced
from ._base import EntryLoss, MajorisedLoss


class PoissonLoss(EntryLoss):
    """For counts y, with the model's output p as the logarithm of the rate: w (e^p - y p + y log y - y).

    This is half the deviance, which is zero at a perfect fit. `mean` turns outputs into rates.

    Examples:
        >>> PoissonLoss()(torch.tensor([0.0]), torch.tensor([1.0]))
        tensor(0.)
    """

    def mean(self, prediction: Tensor) -> Tensor:
        return prediction.exp()

    def _check_targets(self, target: Tensor) -> None:
        if not traced(target) and (target < 0).any():
            raise ValueError(
                f"PoissonLoss needs counts, which are not negative, got {target.min():g}; "
                "for signed values use WeightedLSLoss"
            )

    def _costs(self, prediction: Tensor, target: Tensor) -> Tensor:
        return prediction.exp() - target * prediction + (torch.xlogy(target, target) - target)

    def _linearised(self, target: Tensor) -> Tensor:
        return (target + 0.5).log()


class BernoulliLoss(MajorisedLoss):
    """For clicks y between 0 and 1, with the model's output p as the logit: w (log(1 + e^p) - y p).

    `mean` turns outputs into probabilities.

    Examples:
        >>> BernoulliLoss()(torch.tensor([0.0]), torch.tensor([1.0]))
        tensor(0.6931)
    """

    def mean(self, prediction: Tensor) -> Tensor:
        return prediction.sigmoid()

    def _check_targets(self, target: Tensor) -> None:
        if not traced(target) and ((target < 0) | (target > 1)).any():
            raise ValueError(
                f"BernoulliLoss needs labels between 0 and 1, got {target.min():g} to {target.max():g}; "
                "code a click as 1 and none as 0"
            )

    def _costs(self, prediction: Tensor, target: Tensor) -> Tensor:
        return -torch.nn.functional.logsigmoid(-prediction) - target * prediction

    def _parabola(self, prediction: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """The bound of Jaakkola and Jordan."""
        size = prediction.abs_().clamp_(min=1e-8)
        curvature = (size / 2).tanh_().div_(2 * size)
        return curvature, (target - 0.5) / curvature

    def _linearised(self, target: Tensor) -> Tensor:
        return 4 * (target - 0.5)
