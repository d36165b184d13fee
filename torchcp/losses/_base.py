"""What the losses on entries share."""

import functools
import inspect
from typing import Any, Literal

from torch import Tensor, nn

from .._base.arguments import check_choice
from .._base.modules import rewiring
from .._base.precision import widened

Reduction = Literal["mean", "sum", "none"]


class EntryLoss(nn.Module):
    """A cost for each entry, times its weight; "mean" divides the sum by the number of entries."""

    def __init__(self, reduction: Reduction = "mean") -> None:
        super().__init__()
        check_choice(reduction, "reduction", ("mean", "sum", "none"))
        self.reduction = reduction

    def forward(self, prediction: Tensor, target: Tensor, weight: Tensor | None = None) -> Tensor:
        """The loss, in at least float32. What `target` holds where `weight` is zero has no effect."""
        if prediction.shape != target.shape:
            raise ValueError(
                f"prediction and target must have the same shape, got {tuple(prediction.shape)} "
                f"and {tuple(target.shape)}"
            )
        prediction = widened(prediction)
        target = widened(target) if target.is_floating_point() else target.to(prediction.dtype)
        if weight is not None:
            sizes = zip(weight.shape[::-1], target.shape[::-1])
            if weight.ndim > target.ndim or any(own != 1 and own != size for own, size in sizes):
                raise ValueError(
                    f"weight must broadcast to the target's shape {tuple(target.shape)}, "
                    f"got {tuple(weight.shape)}"
                )
            target = target.masked_fill(weight == 0, 0)
        self._check_targets(target)
        return self._reduced(self._costs(prediction, target), weight)

    def mean(self, prediction: Tensor) -> Tensor:
        """The value that the model's output stands for, in the units of the data."""
        return prediction

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self._options().items())

    def _reduced(self, costs: Tensor, weight: Tensor | None) -> Tensor:
        costs = costs if weight is None else weight * costs
        if self.reduction == "none":
            return costs
        return costs.sum() if self.reduction == "sum" else costs.mean()

    def _options(self) -> dict[str, Any]:
        """The constructor's arguments, as plain data."""
        kind: type = type(self)
        return {name: getattr(self, name) for name in _argument_names(kind) if hasattr(self, name)}

    def _check_targets(self, target: Tensor) -> None:
        """Raise if the loss is not defined for these values."""

    def _costs(self, prediction: Tensor, target: Tensor) -> Tensor:
        raise NotImplementedError

    def _linearised(self, target: Tensor) -> Tensor:
        """Values whose least-squares fit is a good start for this loss."""
        return target


class MajorisedLoss(EntryLoss):
    """A loss that lies below a parabola which touches it at any given prediction."""

    def _parabola(self, prediction: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """The curvature c and centre y of c (p - y)^2 / 2 + constant. It may overwrite `prediction`."""
        raise NotImplementedError


@functools.cache
def _argument_names(kind: type) -> list[str]:
    return list(inspect.signature(kind).parameters)


def is_builtin(loss: nn.Module) -> bool:
    """Whether fast paths may stand in for the loss; a subclass or a hook may change what it computes."""
    return type(loss).__module__.startswith(f"{__package__}.") and rewiring(loss) is None


def summed_loss(loss: nn.Module, output: Tensor, values: Tensor, weights: Tensor | None) -> Tensor:
    """Any loss summed over some entries, whichever way it reduces."""
    if len(output) == 0:
        return output.sum()
    return as_sum(loss, loss(output, values, *(() if weights is None else (weights,))), len(output))


def as_sum(loss: nn.Module, total: Tensor, count: int) -> Tensor:
    if total.numel() != 1:
        raise ValueError(f"the loss must return one number, got shape {tuple(total.shape)}; reduce it")
    return total.reshape(()) * (1 if getattr(loss, "reduction", "mean") == "sum" else count)
