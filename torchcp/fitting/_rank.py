"""The choice of the rank, and of biases, from the training entries alone."""

import copy
import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor, nn

from .._base import Shards, check_choice, check_count, check_flag, wide
from .._kernels import predict
from .._problem import Problem, check_data
from .._validation import hold_out, lost_fibers
from ..data import Graph, Observations
from ..losses import CauchyLoss, WeightedLSLoss
from ..models import CP, Nonnegative, checked_nonnegative, from_description, kernel_factors
from . import _advice
from ._auto import auto_start
from ._options import Smooth, smoothness
from ._prepare import generator, solver_context
from ._progress import Bar, progress_bar
from ._scales import data_size, free_parameters
from ._solvers import polish
from ._tuning import Questions, Tuner, first_smoothness, predictable, tune

MAX_RANK = 64
_NEAR, _CLIFF = 1.03, 1.5  # costs over the lowest: as good as it, and plainly short of a component
# Shares of the cost that a larger model must gain: by held-out entries, without any, and for its biases.
_LEAST_GAIN, _LEAST_ESTIMATED_GAIN, _LEAST_BIAS_GAIN = 0.005, 0.1, 0.02
_LUCK = 3  # standard errors to beat a model whose search saw nothing more: one of many rivals wins by luck
_MOST_PARAMETERS = 0.6  # for each entry, without held-out ones; beyond it the estimate of the error is wild
_FLOAT32_ERROR = 1e-3  # of the data's size; below it, float32 would limit the fit
_FLOAT32_SIZES = 1e-10, 1e10  # whose squares and their sums float32 still holds
_HIGHEST_BISECTED = 16  # above this rank, a few components hardly matter
LEAST_TO_HOLD_OUT = 300  # with fewer entries, generalised cross-validation stands in


@dataclass(frozen=True)
class RankSelection:
    """The error at each rank that was tried, and the lowest rank that is not clearly worse than the best.

    Attributes:
        errors: The root mean square error on held-out entries, or the mean absolute one for robust
            fits and for held-out fibers, where a few large errors would drown the rest.
        bias: Whether the models have biases.
        fibers: The mode along which whole fibers were held out, or None for single entries.

    Examples:
        >>> from torchcp import synthetic
        >>> selection = select_rank(synthetic.random_problem((12, 12, 12), 2, missing=0.5).data)
        >>> selection.rank in selection.ranks
        True
    """

    rank: int
    ranks: list[int]
    errors: list[float]
    bias: bool
    fibers: int | None


def select_rank(
    data: Observations,
    *,
    max_rank: int = MAX_RANK,
    robust: bool = False,
    bias: bool | Literal["auto"] = False,
    nonnegative: Nonnegative = False,
    graphs: Mapping[int, Graph] | None = None,
    smooth: Smooth = None,
    seed: int = 0,
    progress: bool | None = None,
) -> RankSelection:
    """Fit growing ranks, each with its own ridge, until the error on held-out entries stops falling.

    A tenth of the data is held out: whole fibers if that is how most of the data is missing.

    Examples:
        >>> from torchcp import synthetic
        >>> select_rank(synthetic.random_problem((20, 20, 20), rank=2, missing=0.5).data).rank
        2
    """
    return rank_selection(
        data,
        max_rank=check_count(max_rank, "max_rank"),
        robust=robust,
        bias=bias,
        nonnegative=nonnegative,
        graphs=graphs,
        smooth=smooth,
        seed=seed,
        progress=progress,
    )


def rank_selection(
    data: Observations,
    *,
    robust: bool,
    bias: bool | Literal["auto"],
    nonnegative: Nonnegative,
    graphs: Mapping[int, Graph] | None,
    smooth: Smooth,
    seed: int,
    max_rank: int = MAX_RANK,
    progress: bool | None = None,
    marked: int | None = None,
) -> RankSelection:
    """What `select_rank` does. A `marked` rank joins the curve, and stands in the place of the choice."""
    check_choice(bias, "bias", (True, False, "auto"))
    nonnegative = checked_nonnegative(nonnegative, len(data.shape), getattr(data.labels, "names", None))
    model_class: ModelClass | None = ModelClass(
        data, check_flag(robust, "robust"), nonnegative, graphs, smooth
    )
    with solver_context(data.values.device), progress_bar(progress, "choosing the rank", unit="fit") as bar:
        fibers = lost_fibers(data, Shards(False, data.values.device))
        while model_class is not None:
            search = _RankSearch(model_class, fibers, bias is True, seed, bar)
            best = search.climb(max_rank)
            if bias == "auto" and best.tuner is not None:
                biased = search.with_biases()
                margin = max(search.floor, _LEAST_BIAS_GAIN * best.cost)
                if biased.fit(min(best.problem.model.rank, 4)).clearly_beats(best, margin):
                    search, best = biased, biased.climb(max_rank)
            model_class = model_class.refined(search.error(best))
        rank = search.fit(marked or best.problem.model.rank).problem.model.rank
    ranks = sorted(search.tried)
    return RankSelection(
        rank, ranks, [search.error(search.tried[each]) for each in ranks], search.bias, fibers
    )


def blank_model(
    data: Observations, rank: int, bias: bool, nonnegative: Nonnegative, graphs: Mapping[int, Graph] | None
) -> CP:
    """A model of zeros for the data: in float32, which is faster, unless the values need more range."""
    form = (
        {"kind": "CGTF", "graph_modes": list(graphs)}
        if graphs
        else {"kind": "CP", "nonnegative": nonnegative}
    )
    low, high = _FLOAT32_SIZES
    dtype = torch.float32 if low < float(data.values.abs().max()) < high else torch.float64
    description = {**form, "shape": data.shape, "rank": rank, "bias": bias}
    return from_description(description, device=data.values.device, dtype=dtype)


class ModelClass:
    """The models among which rank and biases are chosen, on one set of entries.

    They are those of `blank_model`, or in float64 if `precise`.
    """

    def __init__(
        self,
        data: Observations,
        robust: bool,
        nonnegative: Nonnegative,
        graphs: Mapping[int, Graph] | None,
        smooth: Smooth,
        precise: bool = False,
    ) -> None:
        check_data(data)
        self.data, self.robust = data, robust
        self._options = robust, nonnegative, graphs, smooth
        self.loss: nn.Module = CauchyLoss() if robust else WeightedLSLoss()
        self._precise = precise
        self.dtype = self.model(1, False).factors[0].dtype
        strengths = smoothness(smooth, data)
        self.questions = Questions.of(None, strengths)
        self.all = Problem(
            self.model(1, False), data, self.loss, 1.0, graphs, smooth=first_smoothness(strengths)
        )
        _advice.check_trainable(self.all)
        self.size = self.all.entries.size if robust else data_size(self.all)

    def refined(self, error: float) -> "ModelClass | None":
        """The same class in float64, if a fit with this error loses digits of the data to float32."""
        if self.dtype.itemsize < self.data.values.itemsize and error < _FLOAT32_ERROR * self.size:
            return ModelClass(self.data, *self._options, precise=True)
        return None

    def model(self, rank: int, bias: bool) -> CP:
        model = blank_model(self.data, rank, bias, *self._options[1:3])
        return model.double() if self._precise else model

    def problem(self, rank: int, bias: bool, like: Problem | None = None) -> Problem:
        """A blank model on all entries, or on those of `like` and under its penalties."""
        problem = (like or self.all).variant(self.model(rank, bias))
        problem.weigh_graphs()
        return problem


@dataclass(frozen=True)
class Candidate:
    """A tuned fit, and its squared or absolute error at each held-out entry."""

    problem: Problem
    costs: Tensor
    tuner: Tuner | None

    @property
    def cost(self) -> float:
        return float(self.costs.mean())

    def clearly_beats(self, other: "Candidate", floor: float) -> bool:
        """By more than the standard error of the difference, half a percent, and rounding."""
        gains = other.costs - self.costs
        chance = float(gains.std()) / math.sqrt(len(gains)) if self.tuner and len(gains) > 1 else 0.0
        if other.tuner is not None and other.tuner.start.found.clear:
            chance *= _LUCK
        least = _LEAST_GAIN if self.tuner else _LEAST_ESTIMATED_GAIN
        return float(gains.mean()) > max(chance, least * self.cost, floor)


class _RankSearch:
    """Fits at one rank after another, each started from the nearest one before it."""

    def __init__(self, model_class: ModelClass, fibers: int | None, bias: bool, seed: int, bar: Bar) -> None:
        self.model_class, self.bias, self.random, self.bar = model_class, bias, generator(seed), bar
        self.tried: dict[int, Candidate] = {}
        self.train, self.held = model_class.all, None
        if len(model_class.data) >= LEAST_TO_HOLD_OUT:
            part, held = hold_out(model_class.all, fibers, seed)
            train = model_class.problem(1, bias).variant(data=part)
            if len(part) and len(held := predictable(train, held)):
                self.train, self.held = train, held
        rounding = torch.finfo(model_class.dtype).eps ** 0.6 * model_class.size
        self.power = 1 if model_class.robust or fibers is not None else 2
        self.floor = rounding**self.power

    def error(self, candidate: Candidate) -> float:
        return candidate.cost ** (1 / self.power)

    def with_biases(self) -> "_RankSearch":
        twin = copy.copy(self)
        twin.bias, twin.tried = True, {}
        return twin

    def fit(self, rank: int) -> Candidate:
        if rank not in self.tried:
            self.bar.set_description(f"trying rank {rank}")
            self.tried[rank] = self._fit(rank)
            self.bar.update()
        return self.tried[rank]

    def climb(self, max_rank: int) -> Candidate:
        leader, rank, misses = self.fit(1), 1, 0
        while misses < (3 if rank < 8 else 2) and rank < max_rank and leader.cost > self.floor:
            rank = min(rank + max(1, 2 ** rank.bit_length() // 4), max_rank)  # 1 2 3 4 6 8 12 16 24 32
            while not self._supported(rank) and rank not in self.tried:
                rank -= 1
            if rank in self.tried:
                break
            better = self.fit(rank).clearly_beats(leader, self.floor)
            leader, misses = (self.fit(rank), 0) if better else (leader, misses + 1)
        return self._lowest_good_rank()

    def _lowest_good_rank(self) -> Candidate:
        """The climb skips ranks, so bisect between the first that is good enough and the one below it."""
        best = min(self.tried.values(), key=lambda candidate: candidate.cost)

        def bracket(good: Callable[[Candidate], bool]) -> tuple[int, int]:
            high = min(rank for rank, each in self.tried.items() if good(each))
            return max((rank for rank in self.tried if rank < high), default=0), high

        def near(candidate: Candidate) -> bool:
            return candidate.cost <= _NEAR * best.cost + self.floor

        # Where the error falls off a cliff, its foot is the rank; what more components gain is shrinkage.
        low, high = bracket(near)
        cliff = low > 0 and self.tried[low].cost > _CLIFF * best.cost
        good = near if cliff else lambda candidate: not best.clearly_beats(candidate, self.floor)
        low, high = bracket(good)
        while high - low > 1 and (cliff or high <= _HIGHEST_BISECTED):
            middle = (low + high) // 2
            low, high = (low, middle) if good(self.fit(middle)) else (middle, high)
        return self.tried[high]

    def _supported(self, rank: int) -> bool:
        shape = self.model_class.data.shape
        if rank > math.prod(shape) // max(shape):  # no tensor of this shape has a higher rank
            return False
        propped = self.held is not None and (self.bias or bool(self.train.graphs))
        return propped or free_parameters(shape, rank) < self.train.entries.count * (
            _MOST_PARAMETERS if self.held is None else 1
        )

    def _fit(self, rank: int) -> Candidate:
        model_class = self.model_class
        if self.held is None:
            problem = auto_start(model_class.problem(rank, self.bias), model_class.loss, self.random).problem
            polish(problem, 200, tol=1e-6)
            return self._scored(problem, None)
        if not self.tried:
            blank = model_class.problem(rank, self.bias, self.train)
            first = auto_start(
                blank.variant(copy.deepcopy(blank.model)), model_class.loss, self.random, validate=True
            )
            tuner = tune(blank, first, self.held, model_class.loss, model_class.questions, self.random)
            return self._scored(tuner.best, tuner)
        nearest = self.tried[min(self.tried, key=lambda other: (abs(other - rank), -other))]
        assert nearest.tuner is not None
        previous = dataclasses.replace(nearest.tuner.start, problem=nearest.problem)
        blank = model_class.problem(rank, self.bias, self.train).variant(penalty=nearest.problem.penalty)
        start = auto_start(blank, model_class.loss, self.random, validate=True, previous=previous)
        tuner = Tuner(start, self.held)
        if not start.found.clear:
            tuner.find_ridge(4.0)
        return self._scored(tuner.best, tuner)

    def _scored(self, problem: Problem, tuner: Tuner | None) -> Candidate:
        model, data = problem.model, self.model_class.data if self.held is None else self.held
        residuals = wide(predict(kernel_factors(model), data.indices) - data.values)
        if self.held is None:  # a power above cross-validation's 1, since spare components pick their noise
            residuals /= max(1 - free_parameters(model.shape, model.rank) / len(data), 0.01) ** 1.5
        costs = residuals.abs() ** self.power
        if data.weights is not None and data.weights.any():
            costs *= data.weights / data.weights.mean()
        return Candidate(problem, costs, tuner)
