"""A stage of gradient descent on plain tensors, which leaves PyTorch's generator alone."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import torch
from torch import Tensor

from ...optim._muon import muon_step

Weights = dict[str, Tensor]

_WARM_UP = 5  # steps
_ROUNDS = 3  # of orthogonalising a step; small networks gain nothing by more


def trained(
    weights: Weights,
    loss: Callable[[Weights], Tensor],
    steps: int,
    rate: float,
    decays: Mapping[str, float],
    matrices: Collection[str] = (),
) -> Weights:
    """New weights, after AdamW under a rate that falls to 0. The `matrices` take Muon's steps."""
    weights = {name: each.clone().requires_grad_() for name, each in weights.items()}
    states: dict[str, dict[str, Any]] = {name: {} for name in weights}
    for step in range(steps):
        with torch.enable_grad():
            gradients = torch.autograd.grad(loss(weights), list(weights.values()), materialize_grads=True)
        now = rate * min((step + 1) / _WARM_UP, 1 - step / steps)
        for (name, each), gradient in zip(weights.items(), gradients):
            rounds = _ROUNDS if name in matrices else 0
            muon_step(each.detach(), gradient, states[name], now, decays.get(name, 0.0), rounds)
    return {name: each.detach() for name, each in weights.items()}


def uniform(random: torch.Generator, *shape: int) -> Tensor:
    return torch.rand(shape, generator=random, dtype=torch.float32, device=random.device)


def chosen(random: torch.Generator, among: int, count: int) -> Tensor:
    return torch.randint(among, (count,), generator=random, device=random.device)
