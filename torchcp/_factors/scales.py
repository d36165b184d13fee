"""The natural units of a problem, in which starts and penalties are chosen."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._base.precision import wide, widest
from .._base.scale import MEDIAN_TO_DEVIATION, median_size
from .._problem.entries import Entries
from .._problem.problem import Problem
from .._training.context import normal
from ..losses._base import traits_of
from ..losses._squared import WeightedLSLoss
from ..models._cp import CP
from ..models._parts import is_bounded, kernel_factors

_PLENTIFUL = 50  # entries for each parameter, beyond which the choice of a prior hardly matters
_MANY_CLICKS = 30_000
EVEN = 0.75  # the effective share of the entries, below which a few heavy ones decide a fit
_PLAINLY_SHORTER = 10  # times; such a mode is context
_USUAL_KURTOSIS = 9  # of a product of two Gaussians
_SKEWED = 0.5  # the deviation of the slices' numbers of entries over their mean


class Scales:
    """Sizes of components and of noise, all as root mean squares over the entries.

    Attributes:
        modes: Those that carry a component's scale: all but the context modes.
        weight: The sum of all weights.
        sampling: The size of a component that fits noise of size 1 by chance.
    """

    def __init__(self, problem: Problem) -> None:
        squares, shape = problem.entries.squares, problem.model.shape
        self.modes = [mode for mode in range(len(shape)) if mode not in problem.penalty.context]
        self.cells = float(math.prod(shape[mode] for mode in self.modes))
        self.entries = float(math.prod(shape) if squares.background else problem.entries.count)
        self.weight = problem.entries.weight + squares.background * (self.entries - problem.entries.count)
        self.rows = sum(shape[mode] for mode in self.modes)
        self.sampling = math.sqrt(self.rows / self.entries)

    def ridge(self, level: float) -> float:
        """The least-squares ridge that removes components up to about this size."""
        return self.weight / self.cells * self._column_norm(level) ** (2 * len(self.modes) - 2)

    def precision(self, size: float) -> float:
        """One over the mean square of the elements of a balanced component of this size."""
        return self.rows / (len(self.modes) * self._column_norm(size) ** 2)

    def entries_per_parameter(self, rank: int) -> float:
        return self.entries / (rank * self.rows)

    def draw(self, model: CP, size: float, random: torch.Generator, rank: int | None = None) -> list[Tensor]:
        """Random factors for the model, whose components have the given size."""
        like, factors = model.factors[0], []
        for mode, rows in enumerate(model.shape):
            shape = (rows, model.rank if rank is None else rank)
            if mode in self.modes:
                factor = normal(shape, random, like)
                factor *= self._column_norm(size) / math.sqrt(rows)
            else:
                factor = like.new_ones(shape)
            factors.append(factor.abs_() if is_bounded(model, mode) else factor)
        return factors

    def _column_norm(self, size: float) -> float:
        return (size * math.sqrt(self.cells)) ** (1 / len(self.modes))


def component_sizes(model: CP) -> Tensor:
    """The root mean square of each component over all cells, in float64."""
    norms = [
        factor.detach().norm(dim=0, dtype=widest(factor)) / math.sqrt(len(factor)) for factor in model.factors
    ]
    return torch.stack(norms).prod(0)


def free_parameters(sizes: Sequence[int], rank: int) -> int:
    """The degrees of freedom of a CP model with modes of these sizes."""
    if len(sizes) == 2:
        rank = min(rank, *sizes)
        return rank * (sum(sizes) - rank)
    return rank * (sum(sizes) - len(sizes) + 1)


def sweepable(problem: Problem) -> Problem:
    """An objective without graphs that sweeps can minimise, and whose solution is a good start."""
    loss, plain = problem.loss, problem.variant(graphs=False)
    if problem.data_term.is_least_squares or traits_of(loss).robust:
        return plain
    data = problem.data.with_values(traits_of(loss).linearised(problem.data.values))
    return plain.variant(data=data, loss=WeightedLSLoss())


def data_size(problem: Problem) -> float:
    """The weighted root mean square of the values, or 1 if they are all zero."""
    return math.sqrt(problem.entries.mean_square) or 1.0


def variance(problem: Problem) -> float:
    mean = problem.entries.average()
    return problem.entries.average(lambda values: (values - mean).square_())


def weight_moments(entries: Entries, power: float = 1.0) -> tuple[float, float]:
    """The mean of the positive weights, raised to a power; and Kish's effective share of their number."""
    if entries.squares.weights is None:
        return 1.0, 1.0
    weights, count = wide(entries.squares.weights).pow(power), float(wide(entries.counts(0)).sum())
    total, squares = entries.shards.total(weights.sum()), entries.shards.total(weights @ weights)
    return total / count, total**2 / squares / count


def is_thin(problem: Problem) -> bool:
    """Whether the prior matters. Where a few large values hold most of the signal, entries count for less."""
    entries, size = Scales(problem).entries_per_parameter(problem.model.rank), data_size(problem)
    if entries < _PLENTIFUL or problem.traits.robust:  # for which those are the outliers
        return entries < _PLENTIFUL
    kurtosis = problem.entries.average(lambda values: (values / size).square_().square_())
    return entries * _USUAL_KURTOSIS < _PLENTIFUL * kurtosis


def main_pairs(shape: Sequence[int]) -> list[tuple[int, ...]]:
    """The pairs of modes that may play the parts of users and items, with the rest as their context."""
    longest = sorted(range(len(shape)), key=lambda mode: -shape[mode])[:3]
    rivals = [mode for mode in longest if _PLAINLY_SHORTER * shape[mode] > shape[longest[1]]]
    return [tuple(sorted(pair)) for pair in itertools.combinations(rivals, 2)]


def has_many_clicks(problem: Problem) -> bool:
    """Whether the data is a large matrix of implicit feedback, whose fit is judged by its lists."""
    implicit = bool(problem.traits.absent_weight) and problem.data_term.is_least_squares
    return implicit and len(problem.data.shape) == 2 and problem.entries.count >= _MANY_CLICKS


def is_skewed(problem: Problem) -> bool:
    """Whether the slices of some mode differ widely in their numbers of entries."""
    counts = (problem.entries.counts(mode) for mode in Scales(problem).modes)
    return any(len(count) > 1 and count.std() > _SKEWED * count.mean() for count in counts)


def predictions(problem: Problem) -> Tensor:
    """The model's output at this shard's entries."""
    return problem.entries.squares.predict(kernel_factors(problem.model))


def residual_size(problem: Problem, scales: Scales) -> float:
    """The residuals' root mean square; under a robust loss, that of those which are no outliers."""
    squares = problem.entries.squares
    if problem.traits.robust:
        residuals = predictions(problem).sub_(squares.values)
        return MEDIAN_TO_DEVIATION * median_size(residuals, problem.entries.shards, squares.weights)
    return math.sqrt(2 * max(float(squares(kernel_factors(problem.model))), 0.0) / scales.weight)


def relative_residual(problem: Problem) -> float:
    return residual_size(problem, Scales(problem)) / data_size(problem)


def sweeps_within(problem: Problem, rank: int, work: float, least: int, most: int) -> int:
    """How many sweeps at this rank fit into a budget of multiply-adds. It is no time, so fits repeat."""
    width, shape = max(rank, 16), problem.model.shape
    listed = problem.entries.count * len(shape) + 6 * sum(
        len(graph.edges) for graph in problem.graphs.values()
    )
    return int(min(max(work / (width**2 * (listed + sum(shape) * width)), least), most))


def least_noise(problem: Problem) -> float:
    """The noise below which a robust loss is not narrowed, since its weights would outrun the dtype."""
    return problem.entries.size * math.sqrt(torch.finfo(problem.entries.squares.values.dtype).eps)
