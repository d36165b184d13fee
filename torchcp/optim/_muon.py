"""The optimizer of a `CompletionLayer`."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from .._base.precision import widened
from .._base.samples import without_autocast

_MOMENTUM, _MEMORY = 0.9, 0.99  # the decay of the mean gradient, and of the mean of its square
_QUINTIC, _ROUNDS = (3.4445, -4.775, 2.0315), 5  # brings every singular value near 1
_ADAM_SIZE = 0.2  # the usual root mean square of a step of Adam at rate 1


class Muon(torch.optim.Optimizer):
    """Muon (Jordan and others) for the groups marked `"orthogonal": True`, and AdamW for the rest.

    Muon steps along the orthogonal factor of a matrix's momentum. PyTorch's own is newer than the oldest
    release that we support, takes matrices only, and computes in bfloat16, which most CPUs emulate.
    """

    def __init__(self, params: Iterable[Any], lr: float, weight_decay: float = 0.0) -> None:
        super().__init__(params, {"lr": lr, "weight_decay": weight_decay, "orthogonal": False})

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            value = None if closure is None else closure()
        for group in self.param_groups:
            for parameter in (each for each in group["params"] if each.grad is not None):
                rates, rounds = (group["lr"], group["weight_decay"]), _ROUNDS * group["orthogonal"]
                muon_step(parameter, parameter.grad, self.state[parameter], *rates, rounds)
        return value


def muon_step(
    parameter: Tensor, gradient: Tensor, state: dict[str, Any], rate: float, decay: float, rounds: int
) -> None:
    """Move one parameter in place: by Muon with so many `rounds`, or else by AdamW. `state` starts empty."""
    if not state:
        state.update(steps=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
    state["steps"] += 1
    mean = state["mean"].lerp_(gradient, 1 - _MOMENTUM)
    if rounds:
        direction = _orthogonal(gradient.lerp(mean, _MOMENTUM), rounds)
        size = _ADAM_SIZE * max(parameter.shape) ** 0.5
    else:
        square = state["square"].lerp_(gradient.square(), 1 - _MEMORY)
        direction = mean / widened(square).sqrt().add_(1e-9)
        size = (1 - _MEMORY ** state["steps"]) ** 0.5 / (1 - _MOMENTUM ** state["steps"])
    parameter.mul_(1 - rate * decay)
    parameter.sub_(direction, alpha=rate * size)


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
