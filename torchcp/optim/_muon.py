"""The optimizer of the package's small networks."""

# ruff: noqa: SLF001 (PyTorch documents its foreach operations under these names)

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._base.precision import widened
from .._base.records import Record
from .._base.samples import without_autocast
from ._base import EagerOptimizer

_BETAS = (0.9, 0.99)  # the decay of the mean gradient, and of the mean of its square
_QUINTIC = (3.4445, -4.775, 2.0315)  # its iteration brings every singular value near 1
_ADAM_SIZE = 0.2  # the usual root mean square of a step of Adam at rate 1


class Muon(EagerOptimizer):
    """Muon (Jordan and others) for the groups marked `"orthogonal": True`, and AdamW for the rest.

    Muon steps along the orthogonal factor of a matrix's momentum, which takes so many `rounds` to find.
    PyTorch's own takes matrices only, and computes in bfloat16, which most CPUs emulate.
    """

    def __init__(self, params: ParamsT, lr: float, weight_decay: float = 0.0, rounds: int = 5) -> None:
        defaults = {"lr": lr, "weight_decay": weight_decay, "betas": _BETAS, "rounds": rounds}
        super().__init__(params, defaults | {"orthogonal": False})

    def __setstate__(self, state: Record) -> None:
        super().__setstate__(state)
        for group in self.param_groups:  # those of checkpoints before version 6 lack these
            group.setdefault("betas", _BETAS)
            group.setdefault("rounds", self.defaults["rounds"])

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            value = None if closure is None else closure()
        for group in self.param_groups:
            parameters = [each for each in group["params"] if each.grad is not None]
            if parameters:
                self._update(parameters, [each.grad for each in parameters], group)
        return value

    def _update(self, parameters: list[Tensor], gradients: list[Tensor], group: Record) -> None:
        states = [self.state[parameter] for parameter in parameters]
        for state, gradient in zip(states, gradients):
            if not state:
                state.update(steps=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
            state["steps"] += 1
        rate = group["lr"]
        momentum, memory = group["betas"]
        means = [state["mean"] for state in states]
        torch._foreach_lerp_(means, gradients, 1 - momentum)
        torch._foreach_mul_(parameters, 1 - rate * group["weight_decay"])
        if group["orthogonal"]:
            for parameter, ahead in zip(parameters, torch._foreach_lerp(gradients, means, momentum)):
                size = _ADAM_SIZE * max(parameter.shape) ** 0.5
                parameter.sub_(_orthogonal(ahead, group["rounds"]), alpha=rate * size)
            return
        squares = [state["square"] for state in states]
        torch._foreach_lerp_(squares, torch._foreach_mul(gradients, gradients), 1 - memory)
        roots = torch._foreach_sqrt([widened(square) for square in squares])
        torch._foreach_add_(roots, 1e-9)
        steps = states[0]["steps"]
        size = (1 - memory**steps) ** 0.5 / (1 - momentum**steps)
        torch._foreach_sub_(parameters, torch._foreach_div(means, roots), alpha=rate * size)


def _orthogonal(matrix: Tensor, rounds: int) -> Tensor:
    """Roughly U V' of the matrix's singular value decomposition, by Newton-Schulz iteration."""
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonal(matrix.T, rounds).T
    linear, cubic, quintic = _QUINTIC
    with without_autocast(matrix.device):
        matrix = widened(matrix) / (widened(matrix).norm() + 1e-12)
        for _ in range(rounds):
            gram = matrix @ matrix.T
            matrix = matrix.addmm(gram.addmm(gram, gram, beta=cubic, alpha=quintic), matrix, beta=linear)
    return matrix
