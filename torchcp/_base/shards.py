"""Sums over the processes that each hold a part of the entries."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
import torch.distributed as distributed
from torch import Tensor

from .precision import widest


class Shards:
    """The default process group if `active`, or else this process alone.

    All ranks must call its collectives in the same order. They take tensors from any device, and send them
    from the model's, because NCCL refuses others.
    """

    def __init__(self, active: bool, device: torch.device) -> None:
        if active and not (distributed.is_available() and distributed.is_initialized()):
            raise RuntimeError(
                "distributed=True needs a process group; call torch.distributed.init_process_group first"
            )
        self.active = active
        self.device = device
        self.process = distributed.get_rank() if active else 0
        self.processes = distributed.get_world_size() if active else 1

    def sum(self, tensor: Tensor) -> Tensor:
        """The same bits on all ranks."""
        if not self.active:
            return tensor
        sent = self._sendable(tensor).clone()
        distributed.all_reduce(sent)
        return sent.to(tensor.device).to(tensor.dtype)

    def sum_sparse(self, tensor: Tensor) -> Tensor:
        """The sum of sparse tensors. Their stored rows travel, by a collective that all back ends have."""
        tensor = tensor.coalesce()
        indices, values = self.joined(tensor.indices().T), self.joined(tensor.values())
        return torch.sparse_coo_tensor(indices.T, values, tensor.shape, check_invariants=False).coalesce()

    def share(self, count: int) -> slice:
        """This rank's range of so many rows."""
        each = -(-count // self.processes)
        return slice(min(self.process * each, count), min((self.process + 1) * each, count))

    def sum_share_(self, gram: Tensor, gradient: Tensor) -> None:
        """Replace this rank's `share` of the rows' equations by its sum over the ranks."""
        (count, width), own = gradient.shape, self.share(len(gradient))
        summed = gram.new_empty(-(-count // self.processes), width + 1, width)
        sent = gram.new_zeros(self.processes * len(summed), width + 1, width)
        sent[:count, :width], sent[:count, width] = gram, gradient
        _collective("reduce_scatter_single", "reduce_scatter_tensor")(summed.view(-1), sent.view(-1))
        gram[own], gradient[own] = (
            summed[: own.stop - own.start, :width],
            summed[: own.stop - own.start, width],
        )

    def gather(self, own: Tensor, count: int) -> Tensor:
        """All `count` rows, from each rank's `share` of them."""
        if not self.active:
            return own
        sent = torch.nn.functional.pad(own, (0, 0, 0, -(-count // self.processes) - len(own))).contiguous()
        rows = own.new_empty(self.processes * len(sent), own.shape[1])
        _collective("all_gather_single", "all_gather_into_tensor")(rows.view(-1), sent.view(-1))
        return rows[:count]

    def exchange(self, targets: Tensor, *columns: Tensor) -> list[Tensor]:
        """Send each row of the columns to the rank that `targets` names, and return the rows that arrive."""
        order, sent = targets.argsort(stable=True), torch.bincount(targets, minlength=self.processes)
        distributed.all_to_all_single(
            coming := torch.empty_like(sent, device=self.device), self._sendable(sent)
        )
        sizes, arrived = (coming.tolist(), sent.tolist()), []
        for column in columns:
            rows = self._sendable(column[order])
            distributed.all_to_all_single(
                room := rows.new_empty(sum(sizes[0]), *rows.shape[1:]), rows, *sizes
            )
            arrived.append(room.to(column.device).to(column.dtype))
        return arrived

    def _sendable(self, tensor: Tensor) -> Tensor:
        dtype = widest(self.device) if tensor.dtype == torch.float64 else tensor.dtype
        return tensor.to(dtype).to(self.device).contiguous()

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
        return float(self.sum(torch.tensor(float(number), dtype=torch.float64, device="cpu")))

    def largest(self, number: float) -> float:
        if not self.active:
            return number
        return float(self.maximum(torch.tensor(number, dtype=widest(self.device), device=self.device)))

    def maximum(self, tensor: Tensor) -> Tensor:
        """Element by element."""
        if not self.active:
            return tensor
        sent = self._sendable(tensor).clone()
        distributed.all_reduce(sent, distributed.ReduceOp.MAX)
        return sent.to(tensor.device).to(tensor.dtype)

    def agree_(self, tensors: Iterable[Tensor]) -> None:
        """Give the tensors the values that they have on rank 0."""
        for tensor in tensors if self.active else ():
            distributed.broadcast(sent := self._sendable(tensor.detach()), 0)
            tensor.detach().copy_(sent)

    def joined(self, own: Tensor) -> Tensor:
        """The rows of all ranks, of which each may have any number."""
        if not self.active:
            return own
        targets = torch.arange(self.processes, device=own.device).repeat_interleave(len(own))
        return self.exchange(targets, torch.cat([own] * self.processes))[0]

    def enter(self, parameters: Sequence[Tensor]) -> Sequence[Tensor]:
        """Replicated parameters for use on this rank's entries; their gradients are summed over ranks."""
        return _Enter.apply(self, *parameters) if self.active else parameters

    def leave(self, value: Tensor) -> Tensor:
        """The sum over ranks of a value computed from entered parameters."""
        if not self.active:
            return value
        return self.sum(value.detach()) + (value - value.detach())


def _collective(name: str, older_name: str) -> Callable[..., object]:
    return getattr(distributed, name, None) or getattr(distributed, older_name)


class _Enter(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, shards: Shards, *parameters: Tensor) -> tuple[Tensor, ...]:
        context.shards = shards
        return tuple(parameter.view_as(parameter) for parameter in parameters)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        return None, *context.shards.sum_each([gradient.to_dense() for gradient in gradients])
