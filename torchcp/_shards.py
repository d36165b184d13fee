"""Sums over the processes that each hold a part of the entries."""

from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as distributed
from torch import Tensor


class Shards:
    """The default process group if `active`, or else this process alone.

    Every method is a collective: all ranks must call it in the same order, and all get the same bits.
    """

    def __init__(self, active: bool, device: torch.device) -> None:
        if active and not (distributed.is_available() and distributed.is_initialized()):
            raise RuntimeError(
                "distributed=True needs a process group; call torch.distributed.init_process_group first"
            )
        self.active = active
        self.device = device
        self.process = distributed.get_rank() if active else 0

    def sum(self, tensor: Tensor) -> Tensor:
        if self.active:
            tensor = tensor.clone(memory_format=torch.contiguous_format)
            distributed.all_reduce(tensor)
        return tensor

    def sum_each(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """The sum of each tensor, in one message."""
        if not self.active:
            return list(tensors)
        total = self.sum(torch.cat([tensor.reshape(-1) for tensor in tensors]))
        parts = total.split([tensor.numel() for tensor in tensors])
        return [part.view(tensor.shape).to(tensor.dtype) for part, tensor in zip(parts, tensors)]

    def total(self, number: float | Tensor) -> float:
        if not self.active:
            return float(number)
        return float(self.sum(torch.tensor(float(number), dtype=torch.float64, device=self.device)))

    def largest(self, number: float) -> float:
        if not self.active:
            return number
        tensor = torch.tensor(number, dtype=torch.float64, device=self.device)
        distributed.all_reduce(tensor, distributed.ReduceOp.MAX)
        return float(tensor)

    def enter(self, parameters: Sequence[Tensor]) -> Sequence[Tensor]:
        """Replicated parameters for use on this rank's entries; their gradients are summed over ranks."""
        return _Enter.apply(self, *parameters) if self.active else parameters

    def leave(self, value: Tensor) -> Tensor:
        """The sum over ranks of a value computed from entered parameters."""
        if not self.active:
            return value
        return self.sum(value.detach()) + (value - value.detach())


class _Enter(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, shards: Shards, *parameters: Tensor) -> tuple[Tensor, ...]:
        context.shards = shards
        return tuple(parameter.view_as(parameter) for parameter in parameters)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        return None, *context.shards.sum_each(gradients)
