"""Models and losses as users write them."""

import torch
from torch import nn

from torchcp import CP, Observations, synthetic

SHAPE = (12, 10, 8)
_DATA = synthetic.random_problem(SHAPE, 2, missing=0.3).data
DATA = Observations(_DATA.indices, (_DATA.values / _DATA.values.std()).float(), SHAPE)


def scaled(data, scale):
    return Observations(data.indices, scale * data.values, data.shape)


def error_of(model, data):
    return ((model(data.indices) - data.values).square().mean().sqrt() / data.values.std()).item()


class Squashed(CP):
    def forward(self, indices):
        return 5 * torch.sigmoid(super().forward(indices))


class Tucker(nn.Module):
    def __init__(self, shape: list[int], rank: int):
        super().__init__()
        self.rows = nn.ModuleList(nn.Embedding(size, rank) for size in shape)
        self.core = nn.Parameter(0.1 * torch.randn(rank, rank, rank))

    def forward(self, indices):
        return torch.einsum("abc,na,nb,nc->n", self.core, *(rows(i) for rows, i in zip(self.rows, indices.T)))


class Network(nn.Module):
    def __init__(self, shape, layer):
        super().__init__()
        self.cp, self.head = CP(shape, 4), nn.Sequential(nn.Linear(4, 16), layer, nn.ReLU(), nn.Linear(16, 1))

    def forward(self, indices):
        return self.head(self.cp.components(indices))[:, 0]


class NoiseLevel(nn.Module):
    """The Gaussian likelihood, whose best deviation is the root mean square of the residuals."""

    def __init__(self):
        super().__init__()
        self.logarithm = nn.Parameter(torch.zeros(()))

    def forward(self, prediction, target):
        return ((prediction - target) / self.logarithm.exp()).square().mean() / 2 + self.logarithm
