"""What the loop needs of anything that it trains."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, cast

from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR

from .._base.records import Record
from ..optim._base import StopReason

Tensors = tuple[Tensor | None, ...]


@dataclass(frozen=True)
class FallingRate:
    """A learning rate that falls in a straight line to zero at the last step.

    Attributes:
        warm_steps, warm_share: It first rises, for so many steps or for this share of all.
    """

    warm_steps: int = 1
    warm_share: float = 0.0

    def scheduler(self, optimizer: Optimizer, steps: float) -> LambdaLR:
        """Over infinitely many steps, the rate stays level."""
        steps = max(steps, 1)
        warm_up = self.warm_share * steps if self.warm_share else self.warm_steps
        return LambdaLR(optimizer, lambda step: max(min((step + 1) / warm_up, 1 - step / steps), 0))


class Steps(ABC):
    """Batches, their loss and an optimizer, with a rule for when to stop.

    Attributes:
        steps, epoch: The most steps to take on its own batches, and the steps between two verdicts.
        rate: The course of the learning rate, if it has one.
        seed: If batches or losses draw from torch's generator, the seed that they follow.
        replayable: Whether `loss` is the same operations for all batches of one shape, and never waits.
        whole: Whether `loss` is the exact objective, already summed over the ranks.
        sparse: Whether the gradients are sparse.
    """

    model: nn.Module
    steps: int
    epoch: int = 1
    rate: FallingRate | None = None
    seed: int | None = None
    replayable = False
    whole = False
    sparse = False

    @property
    def trained(self) -> nn.Module:
        """It holds all parameters that `loss` has a gradient in."""
        return self.model

    @abstractmethod
    def optimizer(self) -> Optimizer:
        """A new one. A `Solver` says by itself when to stop."""

    @abstractmethod
    def batch(self, step: int) -> Tensors:
        """The batch of a step, on the model's device. No earlier step's draws bear on it."""

    def given_batch(self, step: int, batch: object) -> Tensors:
        """The same from a batch of the driver's."""
        return tuple(batch) if isinstance(batch, list | tuple) else (cast(Tensor, batch),)

    @abstractmethod
    def loss(self, batch: Any) -> Tensor: ...

    def after_step(self) -> None:  # noqa: B027
        """Follows each step of a PyTorch optimizer."""

    def verdict(self, losses: list[float], optimizer: Optimizer) -> StopReason | None:
        """After an epoch on its own batches, with its steps' losses: a reason to stop, or None."""
        return None

    def state_dict(self) -> Record:
        """What a resumed run needs beside the model and the optimizer. It may share their tensors."""
        return {}

    def load_state_dict(self, state: Record) -> None:  # noqa: B027
        """The inverse of `state_dict`, which is called after the start."""
