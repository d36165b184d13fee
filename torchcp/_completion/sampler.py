"""The global pattern: the posterior of a CP model, by Gibbs sampling."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from .._factors.auto import search_start
from .._factors.rank import MAX_RANK
from .._kernels.dispatch import predicting
from .._problem.problem import Problem
from .._training.context import generator
from .._training.progress import Bar
from ..data._observations import Observations
from ..losses._robust import HuberLoss
from ..losses._squared import WeightedLSLoss
from ..models import from_description
from ..models._cp import CP
from ..models._parts import bias_parameters, is_bounded, kernel_factors, model_copy
from ..optim._sampling.chain import Chain
from .options import Options

_FIRST_WIDTH = 16  # components and biases together: one vector register
_BURN_IN = 40
_BRIEF = 0.6  # of the sweeps, where a field follows
_LEAST_CARE = 0.5  # for a pattern that no field follows; a hastier chain would not settle
_FEW_DRAWS, _DRAWS = 12, 48
_KEPT = 12  # draws, for the spread
_KEPT_PER_ENTRY = 4  # numbers; long modes keep fewer draws
_PLENTIFUL = 200  # entries for each parameter, beyond which a third of the draws do
# Annealing often misses components where the entries are below both of these multiples: of the root of the
# number of cells, and of that number. The search for a start finds them.
_THIN, _SPARSE = 20, 0.2


@dataclass(frozen=True)
class Posterior:
    """Summaries of a chain, with all models as standardised factors without biases.

    Attributes:
        variance: That of the noise in an entry of weight 1, before its slices' `levels` divide it.
    """

    mean: list[Tensor]
    draws: list[list[Tensor]]
    variance: float
    levels: list[Tensor | None]

    def noise(self, indices: Tensor) -> Tensor:
        """The noise's variance at each entry."""
        variances = torch.full((len(indices),), self.variance, dtype=torch.float32, device=indices.device)
        for level, rows in zip(self.levels, indices.unbind(1)):
            if level is not None:
                variances /= level[rows]
        return variances

    def deviations(self, indices: Tensor) -> Tensor:
        """Each kept draw minus the mean, shape (draws, Q)."""
        predict = predicting(self.mean, indices).predict
        return torch.stack([predict(draw, indices) for draw in self.draws]).sub_(predict(self.mean, indices))


class Sampler:
    """A chain on standardised entries, which can be given more of them.

    Args:
        start: A sampler of a lower rank to go on from.
        brief: Shorten the burn-in, since a field will follow.
    """

    def __init__(
        self,
        data: Observations,
        rank: int,
        options: Options,
        seed: int,
        bar: Bar,
        start: "Sampler | None",
        *,
        brief: bool,
    ) -> None:
        form = {
            "shape": data.shape,
            "rank": rank,
            "bias": options.sampled_bias,
            "nonnegative": options.nonnegative,
        }
        self.model = from_description({"kind": "CP", **form}, device=data.values.device, dtype=torch.float32)
        self._loss: nn.Module = HuberLoss() if options.robust else WeightedLSLoss()
        self._bar, self._problem, random = bar, Problem(self.model, data, self._loss), generator(seed)
        self._care = (
            max(options.effort.care * _BRIEF, _BRIEF / 3) if brief else max(options.effort.care, _LEAST_CARE)
        )
        _draw_start(self.model, None if start is None else start.model, random)
        if is_thin(data):
            search_start(self._problem, random)
        self._chain = Chain(self._problem, seed, round(self._care * _BURN_IN), model_copy(self.model))
        self._plentiful = len(data) > _PLENTIFUL * rank * sum(data.shape)

    def scoring_posterior(self) -> Posterior:
        """A first, short run."""
        return self._run(self._chain.burn_in, self._scaled(_FEW_DRAWS))

    def final_posterior(self, data: Observations, *, precise: bool) -> Posterior:
        """Go on with all entries. A mean that is mixed with much else need not be `precise`."""
        self._problem = Problem(self.model, data, self._loss)
        self._chain.use(self._problem)
        return self._run(0, self._scaled(_DRAWS if precise else _FEW_DRAWS))

    def next_draw(self, data: Observations) -> Posterior:
        """Make one sweep on other values."""
        self._problem = Problem(self.model, data, self._loss)
        self._chain.use(self._problem)
        return self._run(0, 1)

    def _scaled(self, draws: int) -> int:
        return max(round(draws * self._care) // (3 if self._plentiful else 1), 3)

    def _run(self, burn_in: int, draws: int) -> Posterior:
        size = sum(parameter.numel() for parameter in self.model.parameters())
        stride = max(
            1, draws // max(3, min(_KEPT, (2**22 + _KEPT_PER_ENTRY * len(self._problem.data)) // size))
        )
        chain = self._chain
        chain.advance(burn_in)
        chain.restart_mean()
        kept = []
        variance = 0.0
        for number in range(1, draws + 1):
            chain.advance()
            self._bar.update()
            variance += chain.noise.variance / draws
            if number % stride == 0:
                kept.append(_columns(self.model))
        posterior = Posterior(_columns(chain.mean), kept, variance, chain.noise.levels)
        self._problem.entries.squares.release()
        self._chain.use(self._problem)  # which frees its weighted copies of the sorted entries
        return posterior


def highest_rank(shape: Sequence[int]) -> int:
    return min(math.prod(shape) // max(shape), MAX_RANK)  # no tensor of this shape has a higher rank


def first_rank(shape: Sequence[int], options: Options) -> int:
    return min(max(_FIRST_WIDTH - options.sampled_bias * len(shape), _FIRST_WIDTH // 2), highest_rank(shape))


def is_thin(data: Observations) -> bool:
    """Whether the chain needs the search for a start."""
    cells = math.prod(data.shape)
    return len(data.shape) > 2 and len(data) < min(_THIN * math.sqrt(cells), _SPARSE * cells)


def _columns(model: CP) -> list[Tensor]:
    return [column.detach().clone() for column in kernel_factors(model)]


def _draw_start(model: CP, start: CP | None, random: torch.Generator) -> None:
    size = 0.3 * model.rank ** (-0.5 / len(model.shape))
    for mode, factor in enumerate(model.factors):
        factor.copy_(
            torch.randn(factor.shape, generator=random, dtype=torch.float32, device="cpu").mul_(size)
        )
        if is_bounded(model, mode):
            factor.abs_()
    if start is not None:
        for ours, theirs in zip(model.factors, start.factors):
            ours[:, : start.rank] = theirs
        for ours, theirs in zip(bias_parameters(model), bias_parameters(start)):
            ours.copy_(theirs)
