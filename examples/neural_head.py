"""Complete a tensor whose entries are a non-linear function of low-rank components.

Readings come from a sensor that saturates. A small network on top of `CP.components` learns that curve
together with the factors; a plain CP model of the same rank cannot bend.

    python examples/neural_head.py [--quick]
"""

import argparse

import torch
from torch import Tensor, nn

from torchcp import CP, Observations, functional
from torchcp.losses import WeightedLSLoss
from torchcp.metrics import nmse

SHAPE, RANK = (40, 30, 20), 3


class NeuralCP(nn.Module):
    """A CP model's sum, plus a network's correction from the same components."""

    def __init__(self) -> None:
        super().__init__()
        self.cp = CP(SHAPE, RANK)
        self.head = nn.Sequential(nn.Linear(RANK, 32), nn.ReLU(), nn.Linear(32, 1))

    def forward(self, indices: Tensor) -> Tensor:
        components = self.cp.components(indices)
        return components.sum(-1) + self.head(components).squeeze(-1)


def generate() -> Observations:
    signal = functional.to_dense([torch.randn(size, RANK) for size in SHAPE])
    readings = torch.tanh(signal) + 0.02 * torch.randn(SHAPE)
    return Observations.from_dense(readings, torch.rand(SHAPE) < 0.4)


def train(model: nn.Module, data: Observations, epochs: int) -> None:
    optimizer, loss = torch.optim.Adam(model.parameters(), lr=0.03), WeightedLSLoss()
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs)
    for _ in range(epochs):
        for batch in torch.randperm(len(data)).split(512):
            optimizer.zero_grad()
            loss(model(data.indices[batch]), data.values[batch]).backward()
            optimizer.step()
        schedule.step()


def main(quick: bool = False) -> dict[str, float]:
    torch.manual_seed(0)
    known, held_out = generate().split(0.2)
    errors = {}
    for name, model in {"plain CP": CP(SHAPE, RANK), "with a head": NeuralCP()}.items():
        train(model, known, epochs=25 if quick else 100)
        errors[name] = nmse(held_out.values, model(held_out.indices))
        print(f"{name:>12}: NMSE {errors[name]:.3f} on held-out entries")
    return errors


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="train for a quarter of the epochs")
    main(parser.parse_args().quick)
