"""A loss and its gradient as CUDA graphs, which cost two launches in place of hundreds."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from .._base.warnings import warn
from .steps import Steps, Tensors

_MOST_SHAPES = 4  # each graph keeps its own memory; batches of further shapes take plain steps

Loss = Callable[[Tensors], Tensor]


def can_replay(device: torch.device) -> bool:
    return device.type == "cuda" and not torch.is_autocast_enabled("cuda")


class Replay:
    """A task's `loss`, captured once for each shape of batch.

    The optimizer stays outside the graph, so that any optimizer, scheduler or clipping works as usual.
    The gradients are the graph's own memory, so they must be set to None before the next backward pass.
    """

    def __init__(self, task: Steps) -> None:
        self._task = task
        self._losses: dict[object, Loss] = {}

    def __call__(self, batch: Tensors) -> Tensor:
        form = tuple(None if part is None else (part.shape, part.dtype) for part in batch)
        if form not in self._losses and len(self._losses) < _MOST_SHAPES:
            self._losses[form] = self._captured(batch)
        return self._losses.get(form, self._task.loss)(batch)

    def _captured(self, batch: Tensors) -> Loss:
        step = _Step(self._task, batch)
        buffers = {buffer: buffer.clone() for buffer in step.buffers()}
        examples = tuple(part.clone() for part in _present(batch))
        try:
            graphed = torch.cuda.make_graphed_callables(step, examples, allow_unused_input=True)
        except RuntimeError as error:
            warn(f"a step cannot be captured as a CUDA graph, so training is slower: {error}", RuntimeWarning)
            return self._task.loss
        finally:
            for buffer, before in buffers.items():  # which the calls that warm up have changed
                buffer.detach().copy_(before)
        return lambda batch: graphed(*_present(batch)).clone()  # the next replay overwrites the original


class _Step(nn.Module):
    """The form in which PyTorch captures: a module whose arguments are all tensors."""

    def __init__(self, task: Steps, like: Tensors) -> None:
        super().__init__()
        self.trained = task.trained
        self._loss = task.loss
        self._absent = [part is None for part in like]

    def forward(self, *present: Tensor) -> Tensor:
        parts = iter(present)
        return self._loss(tuple(None if absent else next(parts) for absent in self._absent))


def _present(batch: Tensors) -> list[Tensor]:
    return [part for part in batch if part is not None]
