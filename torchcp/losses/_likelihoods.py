"""Negative log-likelihoods of counts and clicks."""

from typing import Literal, get_args

import torch
from torch import Tensor

from .._base.arguments import check_choice
from .._base.deferred import fails
from .._base.records import Record
from .._kernels.dispatch import traced
from ._base import EntryLoss, Reduction, is_builtin

Link = Literal["log", "identity"]
Absent = Literal["missing", "zero"]

_LEAST_RATE = 1e-4  # as a share of the count; below it the logarithm goes on as a straight line
LEAST_SPARSE_RATE = 1e-15  # the same where nearly all cells may be zeros
_BELOW_ZERO = 100.0  # the weight of a negative rate's square, which keeps a signed model's loss bounded


class PoissonLoss(EntryLoss):
    """For counts y with the rate m: w (m - y log m + y log y - y).

    This is half the deviance, which is zero at a perfect fit. `mean` turns outputs into rates.

    Args:
        link: With "log" the model's output is log m, and with "identity" it is m. By default `fit`,
            `Objective` and `CompletionModule` take "identity" for a non-negative model without biases, whose
            rates could otherwise not fall below 1, and else "log". Their `loss` is then a copy with that
            link. Called by itself, the default is "log".
        absent: With "zero", a cell that is not listed is a count of zero, as in CP-APR. An `Objective` adds
            the rates of those cells exactly, at a cost that follows the listed entries. It needs the identity
            link, and a non-negative model without biases. Called by itself, the loss sees only the entries
            that it is given.

    Examples:
        >>> PoissonLoss()(torch.tensor([0.0]), torch.tensor([1.0]))
        tensor(0.)
        >>> PoissonLoss(link="identity")(torch.tensor([0.5]), torch.tensor([0.0]))
        tensor(0.5000)
    """

    likelihood = True
    link: Link | None = "log"  # for a loss that was pickled without one
    absent: Absent = "missing"

    def __init__(
        self, reduction: Reduction = "mean", *, link: Link | None = None, absent: Absent = "missing"
    ) -> None:
        super().__init__(reduction)
        if link is not None:
            check_choice(link, "link", get_args(Link))
        check_choice(absent, "absent", get_args(Absent))
        self.absent = absent
        self.absent_counts = absent == "zero"
        self.absent_weight = float(self.absent_counts)
        if self.absent_counts and link == "log":
            raise ValueError('absent="zero" adds up the rates of all cells, which needs link="identity"')
        self.link = "identity" if self.absent_counts else link

    def options(self) -> Record:
        return {name: value for name, value in super().options().items() if value != "missing"}

    @property
    def takes_rates(self) -> bool:
        return self.link == "identity"

    @property
    def takes_log_rates(self) -> bool:
        return self.link != "identity"

    @property
    def has_open_link(self) -> bool:
        return self.link is None and is_builtin(self)

    def mean(self, prediction: Tensor) -> Tensor:
        return prediction.clamp(min=0) if self.link == "identity" else prediction.exp()

    def check_targets(self, target: Tensor) -> None:
        if not traced(target) and fails(
            ~(target < 0).any(), "PoissonLoss needs counts, which are not negative"
        ):
            raise ValueError(
                f"PoissonLoss needs counts, which are not negative, got {target.min():g}; "
                "for signed values use WeightedLSLoss"
            )

    def costs(self, prediction: Tensor, target: Tensor) -> Tensor:
        if self.link != "identity":
            return prediction.exp() - target * prediction + (torch.xlogy(target, target) - target)
        # A step onto a bound makes a rate exactly 0, where the cost and its slope must stay finite.
        ratio = prediction / target.where(target > 0, 1)
        least = LEAST_SPARSE_RATE if self.absent_counts else _LEAST_RATE
        logarithm = ratio.clamp(min=least).log() - (least - ratio).relu() / least
        return prediction - target - target * logarithm + _BELOW_ZERO * (-prediction).relu().square()

    def linearised(self, target: Tensor) -> Tensor:
        return target if self.link == "identity" else (target + 0.5).log()


class BernoulliLoss(EntryLoss):
    """For clicks y between 0 and 1, with the model's output p as the logit: w (log(1 + e^p) - y p).

    `mean` turns outputs into probabilities.

    Examples:
        >>> BernoulliLoss()(torch.tensor([0.0]), torch.tensor([1.0]))
        tensor(0.6931)
    """

    majorised = True
    likelihood = True

    def mean(self, prediction: Tensor) -> Tensor:
        return prediction.sigmoid()

    def check_targets(self, target: Tensor) -> None:
        outside = (target < 0) | (target > 1)
        if not traced(target) and fails(~outside.any(), "BernoulliLoss needs labels between 0 and 1"):
            raise ValueError(
                f"BernoulliLoss needs labels between 0 and 1, got {target.min():g} to {target.max():g}; "
                "code a click as 1 and none as 0"
            )

    def costs(self, prediction: Tensor, target: Tensor) -> Tensor:
        return -torch.nn.functional.logsigmoid(-prediction) - target * prediction

    def parabola(self, prediction: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """The bound of Jaakkola and Jordan."""
        size = prediction.abs_().clamp_(min=1e-8)
        curvature = (size / 2).tanh_().div_(2 * size)
        return curvature, (target - 0.5) / curvature

    def linearised(self, target: Tensor) -> Tensor:
        return 4 * (target - 0.5)
