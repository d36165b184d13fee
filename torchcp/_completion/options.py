"""What the user asked of a completion."""

from collections.abc import Mapping
from dataclasses import dataclass

from torch import nn

from ..data import Graph
from ..fitting import Smooth
from ..losses import CauchyLoss, WeightedLSLoss
from ..models import Nonnegative


@dataclass(frozen=True)
class Options:
    """The checked arguments of `fit_completion`, with None for "auto"."""

    rank: int | None
    bias: bool | None
    robust: bool
    nonnegative: Nonnegative
    graphs: Mapping[int, Graph]
    smooth: Smooth
    seed: int

    @property
    def sampled_bias(self) -> bool:
        """Biases that are not needed shrink away, so the sampler has them unless signs must be kept."""
        return not self.nonnegative if self.bias is None else self.bias

    @property
    def loss(self) -> nn.Module:
        return CauchyLoss() if self.robust else WeightedLSLoss()
