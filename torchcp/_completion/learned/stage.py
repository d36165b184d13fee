"""A stage in the training of one of the small networks."""

import copy
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Generic, TypeVar

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from ..._training.loop import Run
from ..._training.steps import FallingRate, Steps
from ...optim._muon import Muon

Network = TypeVar("Network", bound=nn.Module)

_ROUNDS = 3  # of orthogonalising a step; small networks gain nothing by more


@dataclass
class Stage(Steps, Generic[Network]):
    """AdamW under a rate that falls to 0. It leaves torch's generator alone, so all draws are in a batch.

    Attributes:
        draw: Gives a batch.
        cost: The loss of a network on one.
        decays: The weight decay of some parameters, by name.
        matrices: Those that take Muon's steps.
    """

    model: Network
    steps: int
    draw: Callable[[], tuple[Tensor, ...]]
    cost: Callable[..., Tensor]
    highest_rate: float
    decays: Mapping[str, float]
    matrices: Collection[str] = ()

    rate = FallingRate(warm_steps=5)
    replayable = True

    def result(self) -> Network:
        """A copy of the model that has taken the steps."""
        self.model = copy.deepcopy(self.model).requires_grad_()
        self.epoch = self.steps
        Run(self, self.optimizer()).train()
        return self.model.requires_grad_(False)

    def optimizer(self) -> Optimizer:
        groups: dict[tuple[float, bool], list[Tensor]] = {}
        for name, parameter in self.model.named_parameters():
            groups.setdefault((self.decays.get(name, 0.0), name in self.matrices), []).append(parameter)
        return Muon(
            [
                {"params": members, "weight_decay": decay, "orthogonal": orthogonal}
                for (decay, orthogonal), members in groups.items()
            ],
            self.highest_rate,
            rounds=_ROUNDS,
        )

    def batch(self, step: int) -> tuple[Tensor, ...]:
        return self.draw()

    def loss(self, batch: tuple[Tensor, ...]) -> Tensor:
        return self.cost(self.model, *batch)


def weights(tensor: Tensor) -> nn.Parameter:
    """A parameter that has a gradient only within a stage."""
    return nn.Parameter(tensor, requires_grad=False)


def uniform(random: torch.Generator, *shape: int) -> Tensor:
    return torch.rand(shape, generator=random, dtype=torch.float32, device=random.device)


def chosen(random: torch.Generator, among: int, count: int) -> Tensor:
    return torch.randint(among, (count,), generator=random, device=random.device)
