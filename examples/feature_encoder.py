"""Predict ratings of items that have none yet, with a network that makes their factor rows from features.

The encoder and the other two factors are trained end to end. A plain CP model is shown for comparison:
it has learnt nothing about the new items.

    python examples/feature_encoder.py [--quick]
"""

import argparse

import torch
from torch import Tensor, nn

from torchcp import CP, Observations, functional
from torchcp.losses import WeightedLSLoss
from torchcp.metrics import nmse

USERS, ITEMS, HOURS, FEATURES, RANK = 60, 300, 8, 6, 3
NEW_ITEMS = 50


class EncodedCP(nn.Module):
    """A CP model of (user, item, hour) whose item factor is a function of the items' features."""

    def __init__(self, features: Tensor) -> None:
        super().__init__()
        self.features = nn.Buffer(features)
        self.encoder = nn.Sequential(nn.Linear(FEATURES, 32), nn.Tanh(), nn.Linear(32, RANK))
        self.users = nn.Parameter(0.3 * torch.randn(USERS, RANK))
        self.hours = nn.Parameter(torch.ones(HOURS, RANK))

    def forward(self, indices: Tensor) -> Tensor:
        return functional.predict([self.users, self.encoder(self.features), self.hours], indices)


def generate() -> tuple[Tensor, Observations, Observations]:
    """The items' features, a tenth of the old items' ratings, and as many of each new item's."""
    features = torch.randn(ITEMS, FEATURES)
    items = torch.tanh(features @ torch.randn(FEATURES, RANK) / 2)
    ratings = functional.to_dense([torch.randn(USERS, RANK), items, 0.5 + torch.rand(HOURS, RANK)])
    ratings += 0.1 * torch.randn_like(ratings)
    data = Observations.from_dense(ratings, torch.rand_like(ratings) < 0.1)
    new = data.indices[:, 1] < NEW_ITEMS
    return features, data[~new], data[new]


def train(model: nn.Module, data: Observations, epochs: int) -> None:
    optimizer, loss = torch.optim.Adam(model.parameters(), lr=0.02), WeightedLSLoss()
    for _ in range(epochs):
        for batch in torch.randperm(len(data)).split(1024):
            optimizer.zero_grad()
            loss(model(data.indices[batch]), data.values[batch]).backward()
            optimizer.step()


def main(quick: bool = False) -> dict[str, float]:
    torch.manual_seed(0)
    features, old, new = generate()
    errors = {}
    for name, model in {"plain CP": CP(old.shape, RANK), "with an encoder": EncodedCP(features)}.items():
        train(model, old, epochs=10 if quick else 100)
        errors[name] = nmse(new.values, model(new.indices))
        print(f"{name:>16}: NMSE {errors[name]:.3f} on the ratings of new items")
    return errors


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="train for a tenth of the epochs")
    main(parser.parse_args().quick)
