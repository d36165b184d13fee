"""A point fit at one rank: exact on exact data, informed by graphs, and with factors to look at."""

import copy
import dataclasses
from collections.abc import Collection, Iterator

import torch

from ..._factors.auto import search_start
from ..._factors.finish import finish, interpolate_rows
from ..._factors.minimisation import polish
from ..._factors.options import StartOptions, checked_choices
from ..._factors.prepare import prepare_plain
from ..._factors.rank import blank_model
from ..._factors.scales import free_parameters, relative_residual, sweeps_within
from ..._factors.side.neighbours import fill_from_neighbours
from ..._factors.starts import random_start
from ..._factors.undetermined import settle_rows
from ..._problem.problem import Problem
from ..._training.context import generator
from ...data._observations import Observations
from ...models._cp import CP
from ...models._parts import bias_parameters, kernel_factors
from ..options import Options
from ..predictors import Factors
from .base import Known, Member
from .sampled import Sampled

_PROMISING, _NEARLY_EXACT, _EXACT = 0.05, 1e-3, 1e-5  # residuals over the size of the data
_RIDGE_STEPS, _RESTARTS = 14, 6
_LARGEST = 1e120
_HIGHEST_EXACT_RANK = 4  # that is tried on tiny data


class Compact(Member):
    """Made where the rank is clear, and where a graph has work that the field may not do as well."""

    name, local, leads = "compact", False, True

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        # At a clear rank a point fit is the more accurate, by less than the held-out entries can show.
        self.replaces = None if problem.graphs else Sampled.name

    @classmethod
    def fit(cls, known: Known) -> Iterator["Compact"]:
        sampled, options = known.get(Sampled), known.context.options
        structure = sampled.structure
        linked = any(not sampled.dense or known.context.survey.empty[mode].any() for mode in options.graphs)
        if linked or (structure.clear and _can_be_squared(known.data)):
            known.context.bar.set_description(f"fitting rank {structure.rank}")
            rank, bias = structure.rank, structure.bias
            yield cls(compact_fit(known.data, rank, bias, options, tuned=bool(options.graphs)))

    def refit(self, known: Known) -> "Compact":
        model = copy.deepcopy(self.problem.model)
        return Compact(_converged(self.problem.variant(model, data=known.data)))

    def predictor(self, known: Known) -> Factors:
        problem = self.problem.variant(copy.deepcopy(self.problem.model))
        fill_from_neighbours(problem)
        return Factors([column.detach() for column in kernel_factors(problem.model)])


def compact_fit(data: Observations, rank: int, bias: bool, options: Options, *, tuned: bool) -> Problem:
    """Fit a new model in the data's units. Its ridge is the evidence's, or `tuned` as by `fit`."""
    model = blank_model(data, rank, bias, options.nonnegative, options.graphs)
    if tuned:
        given = StartOptions(
            graphs=options.graphs, loss=options.loss, smooth=options.smooth, seed=options.seed, advise=False
        )
        problem = prepare_plain(model, data, checked_choices(model, data, given))
    else:
        problem = search_start(Problem(model, data, options.loss, 1.0), generator(options.seed), options.loss)
    return _converged(problem)


def finished(problem: Problem, data: Observations, ordered: Collection[int] = ()) -> CP:
    """The fit's model in canonical form, with the data's labels and at least its precision.

    The empty slices of `ordered` modes are interpolated.
    """
    finish(problem)
    model = problem.model
    for mode in set(ordered) - set(problem.graphs):
        for rows in (model.factors[mode], *bias_parameters(model)[mode : mode + 1]):
            interpolate_rows(rows, problem.entries.counts(mode) == 0)
    model.labels = data.labels
    return model.to(torch.promote_types(model.factors[0].dtype, data.values.dtype))


def exact_fit(data: Observations, options: Options) -> Problem | None:
    """For data too small to show its rank against noise: a model that fits it exactly, if there is one."""
    if options.graphs or not _can_be_squared(data):
        return None
    bias = bool(options.bias)
    for rank in [options.rank] if options.rank else range(1, _HIGHEST_EXACT_RANK + 1):
        parameters = free_parameters(data.shape, rank) + bias * (sum(data.shape) - len(data.shape) + 1)
        if len(data) < parameters + (options.rank is None):
            break
        model = blank_model(data, rank, bias, options.nonnegative, {}).double()
        random = generator(options.seed)
        problem = search_start(Problem(model, data, ridge=1.0), random)
        if (residual := _lower_ridge(problem)) < _EXACT:
            return _settled(problem)
        # With few entries to spare, the path of falling ridges can end in a local minimum.
        for _ in range(_RESTARTS if residual < _PROMISING and len(data) < 2 * parameters else 0):
            random_start(restart := problem.variant(), random)
            if _lower_ridge(restart) < _EXACT:
                return _settled(restart)
    return None


def _can_be_squared(data: Observations) -> bool:
    """In float64. Other members see standardised values, but this one fits them as they are."""
    return 1 / _LARGEST < (float(data.values.abs().max()) or 1.0) < _LARGEST


def _converged(problem: Problem) -> Problem:
    polish(problem, sweeps_within(problem, problem.model.rank, 1e10, least=10, most=100), tol=1e-6)
    if relative_residual(problem) < _NEARLY_EXACT and problem.data_term.is_least_squares:
        problem.model.to(torch.promote_types(problem.model.factors[0].dtype, problem.data.values.dtype))
        _lower_ridge(problem)
    return _settled(problem)


def _settled(problem: Problem) -> Problem:
    if not problem.graphs:  # which tell more of such rows
        settle_rows(problem)
    problem.entries.squares.release()
    return problem


def _lower_ridge(problem: Problem) -> float:
    """Divide the penalties by ten for as long as the residual follows them down, and return that residual."""
    residual = relative_residual(problem)
    for _ in range(_RIDGE_STEPS):
        penalty = problem.penalty
        biases = {mode: ridge / 10 for mode, ridge in penalty.bias_ridge.items()}
        problem.penalty = dataclasses.replace(penalty, ridge=penalty.ridge / 10, bias_ridge=biases)
        polish(problem, sweeps_within(problem, problem.model.rank, 1e10, least=10, most=200), tol=1e-4)
        residual, before = relative_residual(problem), residual
        if not residual < 0.8 * before:
            break
    return residual
