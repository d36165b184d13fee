"""Losses on entries, called as `loss(prediction, target, weight=None)`, and the loss on a graph."""

from ._base import EntryLoss as EntryLoss
from ._base import MajorisedLoss as MajorisedLoss
from ._base import as_sum as as_sum
from ._base import is_builtin as is_builtin
from ._base import summed_loss as summed_loss
from ._by_table import TableLosses as TableLosses
from ._described import describe_loss as describe_loss
from ._described import described_loss as described_loss
from ._described import has_rates as has_rates
from ._described import in_data_units as in_data_units
from ._graph import GraphLoss
from ._hooks import check_targets as check_targets
from ._hooks import entry_costs as entry_costs
from ._hooks import for_noise as for_noise
from ._hooks import has_open_link as has_open_link
from ._hooks import has_open_weights as has_open_weights
from ._hooks import has_open_width as has_open_width
from ._hooks import linearised as linearised
from ._hooks import listed_weights as listed_weights
from ._hooks import parabola as parabola
from ._hooks import takes_rates as takes_rates
from ._likelihoods import BernoulliLoss, PoissonLoss
from ._robust import ASSUMED_NOISE as ASSUMED_NOISE
from ._robust import CAUCHY_WIDTH as CAUCHY_WIDTH
from ._robust import CauchyLoss, HuberLoss, SmoothedL1Loss
from ._robust import RobustLoss as RobustLoss
from ._softmax import SoftmaxLoss
from ._squared import ImplicitLoss, WeightedLSLoss
from ._squares import GraphSquares as GraphSquares
from ._squares import Squares as Squares
from ._squares import cross_gram as cross_gram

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
