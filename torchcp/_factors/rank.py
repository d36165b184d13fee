"""The choice of the rank: for prediction by held-out entries, or for factors by their stability."""

import copy
import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, get_args

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from .._base.arguments import check_choice, check_count, check_flag
from .._base.matching import STABLE
from .._base.precision import wide
from .._base.warnings import DataWarning, warn
from .._kernels.autograd import predict
from .._problem.checks import check_data
from .._problem.problem import Problem
from .._training.context import generator, solver_context
from .._training.holdout import lost_fibers, validation_split
from .._training.options import Smooth
from .._training.progress import Bar, progress_bar
from ..data._dense import as_observations
from ..data._graph import Graph
from ..data._observations import Observations
from ..losses._base import traits_of
from ..losses._robust import CauchyLoss
from ..losses._squared import WeightedLSLoss
from ..models import from_description
from ..models._constraints import Nonnegative, checked_nonnegative
from ..models._cp import CP
from ..models._parts import kernel_factors
from . import advice
from .auto import auto_start
from .minimisation import polish
from .options import StartOptions, checked_choices, smoothness
from .prepare import prepare_plain
from .scales import data_size, free_parameters
from .side.neighbours import fill_from_neighbours
from .trust.rank import stable_ranks
from .trust.refits import check_refittable
from .tuning import STRIDE, Hyperparameters, Tuner, first_smoothness, predictable, scaling, tune

Purpose = Literal["prediction", "factors"]

MAX_RANK = 64
_LEAST_GAIN, _LEAST_ESTIMATED_GAIN = 0.03, 0.1  # of the cost, for a larger model: held out, and without that
_LUCK = 3  # standard errors to beat a clear model by, since one of many rivals wins by luck
_MOST_PARAMETERS = 0.6  # for each entry, without held-out ones; beyond it the estimate of the error is wild
_FLOAT32_SIZES = 1e-10, 1e10  # whose squares and their sums float32 still holds
_LEAST_TO_HOLD_OUT = 300  # with fewer entries, generalised cross-validation stands in


@dataclass(frozen=True)
class RankSelection:
    """The ranks that were tried, how each did, and the one that was chosen.

    Attributes:
        errors: The root mean square error on held-out entries, or the mean absolute one for robust
            fits and for held-out fibers, where a few large errors would drown the rest. For factors, it is
            that of the fitted entries.
        bias: Whether the models have biases.
        fibers: The mode along which whole fibers were held out, or None for single entries.
        stability: For factors, the score of each rank's least stable component; else None. A rank's refits
            end at the first score below 0.9, and a degenerate model scores 0.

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
    stability: list[float] | None = None


def select_rank(
    data: Observations | ArrayLike,
    *,
    purpose: Purpose = "prediction",
    max_rank: int = MAX_RANK,
    loss: nn.Module | None = None,
    robust: bool = False,
    bias: bool | Literal["auto"] = False,
    nonnegative: Nonnegative = False,
    graphs: Mapping[int, Graph] | None = None,
    smooth: Smooth = None,
    l1: Smooth = None,
    seed: int = 0,
    progress: bool | None = None,
) -> RankSelection:
    """Choose the rank that predicts best, or the highest whose components can be interpreted.

    Args:
        data: The known entries, or an array, a tensor or a DataArray with NaN in its gaps.
        purpose: "prediction" fits growing ranks, each with its own ridge, until the error on held-out entries
            stops falling. A tenth of the data is held out: whole fibers if that is how most of it is missing.
            "factors" takes the highest rank at which every component has a `diagnostics.stability` of at
            least 0.9, and none is degenerate.
        loss, l1: As in `fit`, and for "factors" only.
        robust: Fit under `CauchyLoss`.
        bias: As in `CP`. For "prediction", "auto" tries both.
        nonnegative: As in `CP`.
        graphs, smooth: As in `fit`.

    Examples:
        >>> from torchcp import synthetic
        >>> data = synthetic.random_problem((12, 12, 12), rank=2, missing=0.5).data
        >>> select_rank(data).rank, select_rank(data, purpose="factors").rank
        (2, 2)
    """
    check_choice(purpose, "purpose", get_args(Purpose))
    entries = as_observations(data)
    check_data(entries)
    max_rank = check_count(max_rank, "max_rank")
    if purpose == "prediction":
        if loss is not None or l1 is not None:
            raise ValueError('loss and l1 are for purpose="factors"; to predict, choose robust= or neither')
        return rank_selection(
            entries,
            robust=robust,
            bias=bias,
            nonnegative=nonnegative,
            graphs=graphs,
            smooth=smooth,
            seed=seed,
            max_rank=max_rank,
            progress=progress,
        )
    if check_flag(robust, "robust") and loss is not None:
        raise ValueError("robust=True is short for loss=CauchyLoss(); pass only one of the two")
    form = {
        "bias": check_flag(bias, 'with purpose="factors", bias'),
        "nonnegative": checked_nonnegative(
            nonnegative, len(entries.shape), getattr(entries.labels, "names", None)
        ),
        "graphs": graphs,
    }
    loss = CauchyLoss() if robust else loss
    options = StartOptions(graphs=graphs, loss=loss, smooth=smooth, l1=l1, seed=seed, advise=False)
    return _rank_for_factors(entries, form, options, max_rank, progress)


def _rank_for_factors(
    data: Observations, form: Mapping[str, Any], options: StartOptions, max_rank: int, progress: bool | None
) -> RankSelection:
    def started(rank: int) -> Problem:
        model = blank_model(data, rank, **form)
        check_refittable(model, options.loss, "select_rank")
        return prepare_plain(model, data, checked_choices(model, data, options))

    with solver_context(data.values.device), progress_bar(progress, "choosing the rank", unit="fit") as bar:
        trials = stable_ranks(started, max_rank, generator(options.seed), bar)
    stable = [rank for rank, trial in trials.items() if trial.stability >= STABLE]
    if not stable:
        warn("no rank has stable components, so do not interpret them; rank 1 stands in", DataWarning)
    errors, scores = map(list, zip(*trials.values()))
    return RankSelection(max(stable, default=1), list(trials), errors, form["bias"], None, scores)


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
    check_data(data)
    nonnegative = checked_nonnegative(nonnegative, len(data.shape), getattr(data.labels, "names", None))
    loss = CauchyLoss() if check_flag(robust, "robust") else WeightedLSLoss()
    strengths = smoothness(smooth, data)

    def searched(bias: bool) -> _RankSearch:
        blank = functools.partial(blank_model, data, bias=bias, nonnegative=nonnegative, graphs=graphs)
        whole = Problem(blank(1), data, loss, 1.0, graphs, smooth=first_smoothness(strengths))
        return _RankSearch(whole, blank, loss, Hyperparameters.of(None, strengths), seed, bar)

    with solver_context(data.values.device), progress_bar(progress, "choosing the rank", unit="fit") as bar:
        search = searched(bias is True)
        rank = search.climb(max_rank)
        if bias == "auto" and search.held is not None:
            biased = searched(True)
            if search.is_worse(search.cost(rank), biased.cost(min(rank, 4))):
                search, rank = biased, biased.climb(max_rank)
        search.cost(rank := marked or rank)
    ranks = sorted(search.costs)
    errors = [search.costs[each].mean ** (1 / search.power) for each in ranks]
    return RankSelection(rank, ranks, errors, search.train.model.bias, search.fibers)


def blank_model(
    data: Observations, rank: int, bias: bool, nonnegative: Nonnegative, graphs: Mapping[int, Graph] | None
) -> CP:
    """A model of zeros for the data: in float32, which is faster, unless the values need more range."""
    form = (
        {"kind": "CGTF", "graph_modes": [*graphs]} if graphs else {"kind": "CP", "nonnegative": nonnegative}
    )
    low, high = _FLOAT32_SIZES
    dtype = torch.float32 if low < float(data.values.abs().max()) < high else torch.float64
    description = {**form, "shape": data.shape, "rank": rank, "bias": bias}
    return from_description(description, device=data.values.device, dtype=dtype)


class _Costs(NamedTuple):
    """A fit's error at each entry, and whether its components stand far above the rest."""

    entries: Tensor
    clear: bool

    @property
    def mean(self) -> float:
        return float(self.entries.mean())


class _RankSearch:
    """Fits one rank after another, as `fit` would.

    Attributes:
        blank: Makes a model of a rank.
        costs: By rank, the errors of the held-out entries to the `power`.
    """

    def __init__(
        self,
        whole: Problem,
        blank: Callable[[int], CP],
        loss: nn.Module,
        open_: Hyperparameters,
        seed: int,
        bar: Bar,
    ) -> None:
        advice.check_trainable(whole)
        self._blank, self._loss, self._open, self._bar = blank, loss, open_, bar
        self._random = generator(seed)
        self.costs: dict[int, _Costs] = {}
        self.train, self.held, self.fibers = whole, None, lost_fibers(whole.data, whole.entries.shards)
        train, held = validation_split(whole, None, seed)
        enough = len(whole.data) >= _LEAST_TO_HOLD_OUT
        if enough and held is not None and len(held := predictable(train, held)):
            self.train, self.held = train, held
        robust = traits_of(loss).robust
        self.power = 1 if robust or self.fibers is not None else 2
        size = whole.entries.size if robust else data_size(whole)
        self._floor = (torch.finfo(whole.model.factors[0].dtype).eps ** 0.6 * size) ** self.power

    def is_worse(self, costs: _Costs, others: _Costs) -> bool:
        """By more than chance, shrinkage and rounding would explain."""
        margin = _LEAST_ESTIMATED_GAIN * others.mean
        if self.held is not None:
            chance = float((costs.entries - others.entries).std(correction=0)) / math.sqrt(len(self.held))
            margin = max(_LEAST_GAIN * others.mean, chance * (_LUCK if costs.clear else 1))
        return costs.mean > others.mean + margin + self._floor

    def cost(self, rank: int) -> _Costs:
        if rank not in self.costs:
            self._bar.set_description(f"trying rank {rank}")
            self.costs[rank] = self._scored(*self._fitted(rank))
            self._bar.update()
        return self.costs[rank]

    def climb(self, max_rank: int) -> int:
        """The lowest rank that is no worse than the best. The climb skips ranks, so it ends by bisection."""
        leader, rank, misses = self.cost(1), 1, 0
        while misses < 2 and leader.mean > self._floor:
            reach = min(rank + max(1, 2 ** rank.bit_length() // 4), max_rank)  # 2 3 4 6 8 12 16
            if not (rank := max(filter(self._supported, range(rank + 1, reach + 1)), default=0)):
                break
            better = self.is_worse(leader, self.cost(rank))
            leader, misses = (self.cost(rank), 0) if better else (leader, misses + 1)
        best = min(self.costs.values(), key=lambda costs: costs.mean)
        high = min(rank for rank, cost in self.costs.items() if not self.is_worse(cost, best))
        low = max((rank for rank in self.costs if rank < high), default=0)
        while (middle := (low + high) // 2) > low:
            low, high = (middle, high) if self.is_worse(self.cost(middle), best) else (low, middle)
        return high

    def _supported(self, rank: int) -> bool:
        shape, count = self.train.data.shape, self.train.entries.count
        if rank > math.prod(shape) // max(shape):  # no tensor of this shape has a higher rank
            return False
        if self.held is None:
            return free_parameters(shape, rank) < _MOST_PARAMETERS * count
        return self.train.model.bias or bool(self.train.graphs) or free_parameters(shape, rank) < count

    def _fitted(self, rank: int) -> tuple[CP, bool]:
        """The model, and whether its components are clear."""
        blank, loss, random = self.train.variant(self._blank(rank)), self._loss, self._random
        blank.weigh_graphs()
        if self.held is None:
            polish(auto_start(blank, loss, random).problem, 200, tol=1e-6)
            return blank.model, False
        start = auto_start(blank.variant(copy.deepcopy(blank.model)), loss, random, validate=True)
        if not self.costs:  # the first rank settles the form of the penalties, and the smoothness
            best = tune(blank, start, self.held, loss, self._open, random)
            self.train.penalty = best.penalty
        else:
            tuner = Tuner(start.problem, self.held)
            if not start.found.clear:
                tuner.walk(scaling("ridge"), STRIDE, halvings=1)
            best = tuner.best
        fill_from_neighbours(best)
        return best.model, start.found.clear

    def _scored(self, model: CP, clear: bool) -> _Costs:
        data = self.train.data if self.held is None else self.held
        residuals = wide(predict(kernel_factors(model), data.indices) - data.values)
        if self.held is None:  # a power above cross-validation's 1, since spare components pick their noise
            residuals /= max(1 - free_parameters(model.shape, model.rank) / len(data), 0.01) ** 1.5
        costs = residuals.abs() ** self.power
        if data.weights is not None and data.weights.any():
            costs *= data.weights / data.weights.mean()
        return _Costs(costs, clear)
