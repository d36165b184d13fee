"""The task of a subclass whose batches only its own `training_step` understands."""

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._training.batches import BatchError
from .._training.feed import Feed
from .._training.gradients import in_units
from .._training.options import USUAL_RATE
from .._training.steps import Tensors
from .._training.task import Task
from ..models._parts import project
from ..models._plain import core_of

_USUAL_SIZE = 0.02  # of a network's weights, so that the default rate is Adam's own


class FreeTask(Task):
    """Nothing is known of the data, and so nothing is started or finished."""

    steps = 0

    def start(self, feed: Feed) -> None:
        self.sparse = bool(getattr(core_of(self.model), "sparse", ()))

    def optimizer(self) -> Optimizer:
        parameters = [parameter for parameter in self.model.parameters() if parameter.requires_grad]
        if self.options.optimizer is not None:
            return self.options.optimizer(parameters)
        group = {"params": parameters, "lr": self.options.learning_rate or USUAL_RATE, "unit": _USUAL_SIZE}
        return in_units(torch.optim.Adam([group]))

    def batch(self, step: int) -> Tensors:
        return ()

    def loss(self, batch: Tensors) -> Tensor:
        raise BatchError(
            "the loader's batches are not entries, so training_step must compute their loss itself"
        )

    def after_step(self) -> None:
        project(self.model)
