"""The optimizer of the package's small networks."""

# ruff: noqa: SLF001 (PyTorch documents its foreach operations under these names)

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._base.precision import widened
from .._base.records import Record
from .._base.samples import without_autocast
from ._base import EagerOptimizer
from ._replayed import ReplayedUpdate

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

    @functools.cached_property
    def _replayed(self) -> ReplayedUpdate:
        return ReplayedUpdate()

    def __setstate__(self, state: Record) -> None:
        super().__setstate__(state)
        for group in self.param_groups:  # those of checkpoints before version 6 lack these
            group.setdefault("betas", _BETAS)
            group.setdefault("rounds", self.defaults["rounds"])

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            value = None if closure is None else closure()
        groups = [(group, [p for p in group["params"] if p.grad is not None]) for group in self.param_groups]
        groups = [(group, parameters) for group, parameters in groups if parameters]
        if groups:
            rates = [self._count_step(*each) for each in groups]
            tensors = [each for _, own in groups for p in own for each in (p, p.grad, self.state[p]["mean"])]
            betas = tuple(tuple(group["betas"]) for group, _ in groups)
            self._replayed(functools.partial(self._update, groups), rates, tensors, betas)
        return value

    def _count_step(self, group: Record, parameters: list[Tensor]) -> tuple[float, float]:
        """What the group's weights are multiplied by in this step, and its rate."""
        for parameter in parameters:
            state = self.state[parameter]
            if not state:
                state.update(steps=0, mean=torch.zeros_like(parameter), square=torch.zeros_like(parameter))
            state["steps"] += 1
        momentum, memory = group["betas"]
        unbiased = (1 - memory ** state["steps"]) ** 0.5 / (1 - momentum ** state["steps"])
        return 1 - group["lr"] * group["weight_decay"], group["lr"] * (1 if group["orthogonal"] else unbiased)

    def _update(self, groups: Sequence[tuple[Record, list[Any]]], rates: Iterable[Any]) -> None:
        for (group, parameters), (kept, rate) in zip(groups, rates):
            gradients = [parameter.grad for parameter in parameters]
            means = [self.state[parameter]["mean"] for parameter in parameters]
            momentum, memory = group["betas"]
            torch._foreach_lerp_(means, gradients, 1 - momentum)
            if group["orthogonal"]:
                steps = _orthogonal_steps(torch._foreach_lerp(gradients, means, momentum), group["rounds"])
            else:
                squares = [self.state[parameter]["square"] for parameter in parameters]
                torch._foreach_lerp_(squares, torch._foreach_mul(gradients, gradients), 1 - memory)
                roots = torch._foreach_sqrt([widened(square) for square in squares])
                torch._foreach_add_(roots, 1e-9)
                steps = list(torch._foreach_div(means, roots))
            torch._foreach_mul_(steps, rate)
            torch._foreach_mul_(parameters, kept)
            torch._foreach_sub_(parameters, steps)


def _orthogonal_steps(matrices: Sequence[Tensor], rounds: int) -> list[Tensor]:
    """Matrices of one shape are orthogonalised together."""
    steps = list(matrices)
    for shape in dict.fromkeys(matrix.shape for matrix in matrices):
        places = [place for place, matrix in enumerate(matrices) if matrix.shape == shape]
        together = _orthogonal(torch.stack([matrices[place] for place in places]), rounds).contiguous()
        for place, step in zip(places, together.mul_(_ADAM_SIZE * max(shape) ** 0.5)):
            steps[place] = step
    return steps


def _orthogonal(matrices: Tensor, rounds: int) -> Tensor:
    """Roughly U V' of each matrix's singular value decomposition, by Newton-Schulz iteration."""
    if matrices.shape[1] > matrices.shape[2]:
        return _orthogonal(matrices.mT, rounds).mT
    linear, cubic, quintic = _QUINTIC
    with without_autocast(matrices.device):
        matrices = widened(matrices)
        matrices = matrices / (torch.linalg.matrix_norm(matrices, keepdim=True) + 1e-12)
        for _ in range(rounds):
            gram = matrices @ matrices.mT
            matrices = matrices.baddbmm(
                gram.baddbmm(gram, gram, beta=cubic, alpha=quintic), matrices, beta=linear
            )
    return matrices
