"""Losses on entries, called as `loss(prediction, target, weight=None)`, and the loss on a graph."""

from ._graph import GraphLoss
from ._likelihoods import BernoulliLoss, PoissonLoss
from ._robust import CauchyLoss, HuberLoss, SmoothedL1Loss
from ._softmax import SoftmaxLoss
from ._squared import ImplicitLoss, WeightedLSLoss

__all__ = [
    "BernoulliLoss",
    "CauchyLoss",
    "GraphLoss",
    "HuberLoss",
    "ImplicitLoss",
    "PoissonLoss",
    "SmoothedL1Loss",
    "SoftmaxLoss",
    "WeightedLSLoss",
]
