"""What solvers and starts ask of a loss.

The losses are public, so a method with a plain name would be released. These functions are the only way to
their private ones.
"""

# ruff: noqa: SLF001

from typing import Any

from torch import Tensor, nn

from ._base import EntryLoss, MajorisedLoss, is_builtin
from ._likelihoods import PoissonLoss
from ._robust import RobustLoss
from ._squared import ImplicitLoss


def entry_costs(loss: EntryLoss, prediction: Tensor, target: Tensor) -> Tensor:
    """Each entry's cost, without weights or checks."""
    return loss._costs(prediction, target)


def parabola(loss: MajorisedLoss, prediction: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """The curvature and centre of the parabola that touches the loss from above. Overwrites `prediction`."""
    return loss._parabola(prediction, target)


def check_targets(loss: nn.Module, target: Tensor) -> None:
    if isinstance(loss, EntryLoss):
        loss._check_targets(target)


def linearised(loss: nn.Module, target: Tensor) -> Tensor:
    """Values whose least-squares fit is a good start for this loss."""
    return loss._linearised(target) if isinstance(loss, EntryLoss) else target


def loss_options(loss: EntryLoss) -> dict[str, Any]:
    """The constructor's arguments, as plain data."""
    return loss._options()


def has_open_width(loss: nn.Module) -> bool:
    """Whether the loss is robust, and its width is left to the fit."""
    return isinstance(loss, RobustLoss) and loss._width is None


def for_noise(loss: nn.Module, noise: float) -> nn.Module:
    """The loss itself, or if its width is open a copy that suits noise of this standard deviation."""
    return loss._for_noise(noise) if isinstance(loss, RobustLoss) else loss


def has_open_weights(loss: ImplicitLoss) -> bool:
    """Whether the weight of absent entries, and the power of the listed ones', are left to the fit."""
    return loss._open


def listed_weights(loss: nn.Module, weights: Tensor | None) -> Tensor | None:
    """The entries' weights as the loss counts them."""
    return loss._compressed(weights) if isinstance(loss, ImplicitLoss) else weights


def has_open_link(loss: Any) -> bool:
    """Whether the model is to decide if its output is a rate or a log rate."""
    return isinstance(loss, PoissonLoss) and loss.link is None and is_builtin(loss)


def takes_rates(loss: Any) -> bool:
    """Whether the output is a rate, so that the loss says nothing useful at or below zero."""
    return isinstance(loss, PoissonLoss) and loss.link == "identity"
