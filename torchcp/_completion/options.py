"""What the user asked of a completion."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from torch import nn

from .._space.spaces import Space
from .._training.options import Smooth
from ..data._graph import Graph
from ..losses._robust import CauchyLoss
from ..losses._squared import WeightedLSLoss
from ..models._constraints import Nonnegative


@dataclass(frozen=True)
class Effort:
    """How much work a completion may take.

    Attributes:
        folds: The most times that entries are held out.
        care: A factor on the sampler's sweeps and the field's rounds and steps.
        stages: The most stages of a learned member, each of which takes about as long as all before it.
        least_gain: The share of the held-out squared error that a stage must save to earn the next.
    """

    folds: int
    care: float
    stages: int
    least_gain: float


EFFORTS = {
    "quick": Effort(1, 0.3, 0, 1),
    "normal": Effort(3, 1, 4, 0.02),
    "thorough": Effort(6, 2, 5, 0.001),
}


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
    effort: Effort
    spaces: dict[int, list[Space]] = field(default_factory=dict)  # from the graphs and the coordinates

    @property
    def sampled_bias(self) -> bool:
        """Biases that are not needed shrink away, so the sampler has them unless signs must be kept."""
        return not self.nonnegative if self.bias is None else self.bias

    @property
    def loss(self) -> nn.Module:
        return CauchyLoss() if self.robust else WeightedLSLoss()
