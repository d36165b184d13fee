"""Losses on entries, called as `loss(prediction, target, weight=None)`, and the loss on a graph."""

from ._by_table import TableLosses as TableLosses
from ._described import describe_loss as describe_loss
from ._described import described_loss as described_loss
from ._described import in_data_units as in_data_units
from ._graph import GraphLoss
from ._likelihoods import BernoulliLoss, PoissonLoss
from ._robust import CauchyLoss, HuberLoss, SmoothedL1Loss
from ._squared import ImplicitLoss, WeightedLSLoss

__all__ = [
    "BernoulliLoss",
    "CauchyLoss",
    "GraphLoss",
    "HuberLoss",
    "ImplicitLoss",
    "PoissonLoss",
    "SmoothedL1Loss",
    "WeightedLSLoss",
]
