"""What the losses on entries share."""

import functools
import inspect
from typing import Literal, Self, cast

from torch import Tensor, nn

from .._base.arguments import check_choice
from .._base.modules import rewiring
from .._base.precision import widened
from .._base.records import Record

Reduction = Literal["mean", "sum", "none"]


class EntryLoss(nn.Module):
    """A cost for each entry, times its weight; "mean" divides the sum by the number of entries."""

    # What starts and solvers ask of a loss. A loss of the user's gets these answers; see `traits_of`.
    majorised = False  # it has a `parabola`
    robust = False  # it is quadratic only within some width
    likelihood = False  # it needs no noise level to be a negative log-likelihood
    competing = False  # an entry competes with the rest of its fiber, so the outputs are no values
    absent_weight = 0.0  # of each cell that is not listed, as a zero
    absent_counts = False  # those zeros are counts, and cost their rates
    weight_power = 1.0  # to which the listed entries' weights are raised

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
        self.check_targets(target)
        return self._reduced(self.costs(prediction, target), weight)

    def mean(self, prediction: Tensor) -> Tensor:
        """The value that the model's output stands for, in the units of the data."""
        return prediction

    @property
    def ranks(self) -> bool:
        """Whether absent cells count against the model, so that it is judged by its lists."""
        return self.competing or bool(self.background)

    @property
    def background(self) -> float:
        """The weight of an absent cell's square, which Gram matrices add up."""
        return 0.0 if self.absent_counts else self.absent_weight

    @property
    def takes_rates(self) -> bool:
        """Whether the output is a rate, so that the loss says nothing useful at or below zero."""
        return False

    @property
    def takes_log_rates(self) -> bool:
        return False

    @property
    def has_open_link(self) -> bool:
        """Whether the model is to decide if its output is a rate or a log rate."""
        return False

    @property
    def has_open_width(self) -> bool:
        """Whether the loss is robust, and its width is left to the fit."""
        return False

    @property
    def has_open_weights(self) -> bool:
        """Whether `absent_weight` and `weight_power` are left to the fit."""
        return False

    def for_noise(self, noise: float) -> Self:
        """This loss, or if its width is open a copy that suits noise of this standard deviation."""
        return self

    def convex_start(self) -> "EntryLoss | None":
        """For a loss that is not convex, a convex one whose minimum is a good start."""
        return None

    def listed_weights(self, weights: Tensor | None) -> Tensor | None:
        """The entries' weights as the loss counts them."""
        return weights if weights is None or self.weight_power == 1 else weights.pow(self.weight_power)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.options().items())

    def _reduced(self, costs: Tensor, weight: Tensor | None) -> Tensor:
        costs = costs if weight is None else weight * costs
        if self.reduction == "none":
            return costs
        return costs.sum() if self.reduction == "sum" else costs.mean()

    def options(self) -> Record:
        """The constructor's arguments, as plain data."""
        kind: type = type(self)
        return {name: getattr(self, name) for name in _argument_names(kind) if hasattr(self, name)}

    def check_targets(self, target: Tensor) -> None:
        """Raise if the loss is not defined for these values."""

    def costs(self, prediction: Tensor, target: Tensor) -> Tensor:
        """Each entry's cost, without weights or checks."""
        raise NotImplementedError

    def linearised(self, target: Tensor) -> Tensor:
        """Values whose least-squares fit is a good start for this loss."""
        return target

    def parabola(self, prediction: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """The curvature c and centre y of a c (p - y)^2 / 2 + constant that touches the loss from above.

        It may overwrite `prediction`.
        """
        raise NotImplementedError


_UNKNOWN = EntryLoss()


def traits_of(loss: object) -> EntryLoss:
    """What answers for a loss: itself if it is or extends one of the package's, and else the defaults."""
    return loss if isinstance(loss, EntryLoss) else _UNKNOWN


@functools.cache
def _argument_names(kind: type) -> list[str]:
    return list(inspect.signature(kind).parameters)


def is_builtin(loss: object) -> bool:
    """Whether fast paths may stand in for the loss; a subclass or a hook may change what it computes."""
    return type(loss).__module__.startswith(f"{__package__}.") and rewiring(cast(nn.Module, loss)) is None


def summed_loss(loss: nn.Module, output: Tensor, values: Tensor, weights: Tensor | None) -> Tensor:
    """Any loss summed over some entries, whichever way it reduces."""
    if len(output) == 0:
        return output.sum()
    return as_sum(loss, loss(output, values, *(() if weights is None else (weights,))), len(output))


def as_sum(loss: nn.Module, total: Tensor, count: int) -> Tensor:
    if total.numel() != 1:
        raise ValueError(f"the loss must return one number, got shape {tuple(total.shape)}; reduce it")
    return total.reshape(()) * (1 if getattr(loss, "reduction", "mean") == "sum" else count)
