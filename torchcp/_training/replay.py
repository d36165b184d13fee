"""A task's loss and its gradients from one CUDA graph."""

from collections.abc import Hashable

import torch
from torch import Tensor

from .._base.capture import Graphs
from .steps import Steps, Tensors

_MOST_SHAPES = 4  # batches of further shapes take plain steps


class Replay:
    """It is captured once for each shape of batch.

    The optimizer stays outside the graph, so that any optimizer or scheduler works as usual.
    """

    def __init__(self, task: Steps, device: torch.device) -> None:
        self._task = task
        self._device = device
        self._parameters = list(task.trained.parameters())
        self._graphs: Graphs[tuple[Tensor, dict[Tensor, Tensor]]] = Graphs()
        self._inputs: dict[Hashable, Tensors] = {}
        self._gradients: dict[Tensor, Tensor] = {}

    def loss(self, batch: Tensors) -> Tensor:
        """It has no history for autograd; `backward` stands in."""
        form = tuple(None if part is None else (part.shape, part.dtype) for part in batch)
        if form not in self._inputs and len(self._inputs) < _MOST_SHAPES:
            self._inputs[form] = tuple(None if part is None else torch.empty_like(part) for part in batch)
        if form not in self._inputs:
            value, self._gradients = self._differentiated(batch)
            return value
        inputs = self._inputs[form]
        for own, part in zip(inputs, batch):
            if own is not None and part is not None:
                own.copy_(part)
        # A callback may freeze a parameter, replace its memory, or switch to evaluation.
        key = form, self._task.trained.training, *((p.data_ptr(), p.requires_grad) for p in self._parameters)
        value, self._gradients = self._graphs(key, lambda: self._differentiated(inputs), self._device)
        return value.clone()

    def backward(self) -> None:
        """Give the parameters the gradients of the last loss, which hold until the next."""
        for parameter, gradient in self._gradients.items():
            parameter.grad = gradient

    def _differentiated(self, batch: Tensors) -> tuple[Tensor, dict[Tensor, Tensor]]:
        trained = [parameter for parameter in self._parameters if parameter.requires_grad]
        value = self._task.loss(batch)
        found = zip(trained, torch.autograd.grad(value, trained, allow_unused=True))
        # A fused optimizer needs gradients that are laid out as their parameters are.
        return value.detach(), {p: _laid_out(each, p) for p, each in found if each is not None}


def _laid_out(gradient: Tensor, parameter: Tensor) -> Tensor:
    if gradient.is_sparse or gradient.stride() == parameter.stride():
        return gradient
    return torch.empty_like(parameter).copy_(gradient)
