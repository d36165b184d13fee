"""The automatic start, which also yields a first guess at the penalties and at a robust loss's width."""

import copy
import dataclasses
import math

import torch
from torch import nn

from .._problem.penalty import Penalty
from .._problem.problem import Problem
from ..losses._base import is_builtin, traits_of
from ..models._parts import bias_parameters
from .counts import count_start
from .evidence import bias_ridges, curvature, evidence_ridge, follow_noise, start_biases
from .minimisation import polish
from .scales import Scales, data_size, least_noise, residual_size, sweepable, sweeps_within
from .search import SearchResult, search
from .solvers import value_of
from .starts import mean_rows, random_start, snmf_start, start_graph_weights

_ROUNDS, _STILL_FALLING = 8, 0.9  # of following the evidence, and what a round must leave of the noise
# Levels, in units of the component that fits the residual by chance.
_HIGHEST_LEVEL = 0.5  # under a higher one, components shrink, the evidence asks for more, and all are lost
_FROZEN_LEVEL = 0.01  # of the data's own size, as no search has measured a residual
_DISAGREEMENT = 1.01  # the rise in the tensor's residual that shows the graphs to pull elsewhere
_SHRINKING, _MOST_SHRINKINGS = 3, 12  # of a start under a user's loss
_ROUND_WORK, _RIVAL_WORK = 2e10, 5e9  # multiply-adds


@dataclasses.dataclass(frozen=True)
class Start:
    """A problem whose model is started, and whose penalties and loss are set from that start."""

    problem: Problem
    found: SearchResult
    graphs_disagree: bool  # whether the graphs pull the factors away from what the tensor asks for


def auto_start(
    problem: Problem, loss: nn.Module, random: torch.Generator, *, validate: bool = False
) -> Start:
    """Start the problem's model in place. `loss` is the user's, which may leave its width open.

    The start has the evidence's ridge. With `validate`, and unless the components are clear, it has the
    highest ridge under which they all live, from which validation can go down.
    """
    if problem.traits.absent_counts:  # their likelihood needs no ridge
        count_start(problem, random)
        start_graph_weights(problem)
        return Start(problem.penalised(ridge=0.0), SearchResult(0.0, clear=True), graphs_disagree=False)
    model, proxy, scales = problem.model, sweepable(problem).penalised(smooth={}), Scales(problem)
    if all(parameter.requires_grad for parameter in (*model.factors, *bias_parameters(model))):
        if model.bias:
            start_biases(proxy, scales)
        found = search(proxy, random)
    else:  # frozen factors pin the components down, and leave no room for spare ones
        random_start(proxy, random)
        found = SearchResult(_FROZEN_LEVEL * scales.sampling * data_size(proxy), clear=False)

    proxy = proxy.penalised(ridge=scales.ridge(found.level))
    noise = follow_noise(proxy, scales)
    if found.clear or not validate:
        noise = _follow_evidence(proxy, scales, noise)
    noise = max(noise, least_noise(proxy) if traits_of(loss).robust else 0.0)
    started = problem.variant(loss=traits_of(loss).for_noise(noise) if traits_of(loss).robust else None)
    if not is_builtin(loss):
        noise *= _rescale_for_own_loss(started)
    factor = 1.0 if started.data_term.is_least_squares else curvature(started, max(noise, least_noise(proxy)))
    started.penalty = dataclasses.replace(scaled(proxy.penalty, factor), smooth=problem.penalty.smooth)
    graphs_disagree = False
    if started.graphs:  # they may support components that the tensor alone would lose to the ridge
        evidence = min(factor * evidence_ridge(proxy, scales, noise), started.ridge)
        _couple(started := started.penalised(ridge=evidence), random)
        graphs_disagree = residual_size(sweepable(started), scales) > _DISAGREEMENT * noise
    return Start(started, found, graphs_disagree)


def search_start(problem: Problem, random: torch.Generator, loss: nn.Module | None = None) -> Problem:
    """Start the model in place, and return its problem under the penalties that the evidence asks for."""
    return auto_start(problem, problem.loss if loss is None else loss, random).problem


def rival_sweeps(problem: Problem) -> int:
    """How long each of two starts is improved before they are compared."""
    return sweeps_within(problem, problem.model.rank, _RIVAL_WORK, least=3, most=30)


def scaled(penalty: Penalty, factor: float) -> Penalty:
    return dataclasses.replace(
        penalty,
        ridge=factor * penalty.ridge,
        bias_ridge={mode: factor * value for mode, value in penalty.bias_ridge.items()},
        context={mode: factor * value for mode, value in penalty.context.items()},
    )


def adopt(model: nn.Module, source: nn.Module) -> None:
    for ours, theirs in zip(model.parameters(), source.parameters()):
        ours.copy_(theirs)


def _follow_evidence(proxy: Problem, scales: Scales, noise: float) -> float:
    """Lower the ridge, and a robust loss's width, for as long as the noise falls with them."""
    for _ in range(_ROUNDS):
        highest = scales.ridge(_HIGHEST_LEVEL * scales.sampling * noise)
        ridge, biases = min(evidence_ridge(proxy, scales, noise), highest), bias_ridges(proxy, scales, noise)
        proxy.penalty = dataclasses.replace(proxy.penalty, ridge=ridge, bias_ridge=biases)
        polish(proxy, sweeps_within(proxy, proxy.model.rank, _ROUND_WORK, least=3, most=30), tol=1e-2)
        noise, before = follow_noise(proxy, scales), noise
        if not noise < _STILL_FALLING * before:
            break
    return noise


def _rescale_for_own_loss(problem: Problem) -> float:
    """Shrink the start while that helps, since a user's loss may read it as a logarithm or a logit."""
    model, best = problem.model, copy.deepcopy(problem.model)
    plain, lowest = problem.variant(penalty=Penalty(), graphs=False), math.inf
    scale = 1.0
    for step in range(_MOST_SHRINKINGS):
        if (value := value_of(plain)) < lowest:
            lowest, scale = value, _SHRINKING**-step
            adopt(best, model)
        elif math.isfinite(lowest):
            break
        free = [factor for factor in model.factors if factor.requires_grad]
        for parameter in [*free[:1], *(bias for bias in bias_parameters(model) if bias.requires_grad)]:
            parameter /= _SHRINKING
    adopt(model, best)
    return scale


def _couple(problem: Problem, random: torch.Generator) -> None:
    """Bring in the graphs: from the tensor's start or from their own, whichever does better."""
    model = problem.model
    for mode in problem.graphs:
        mean_rows(model, mode, problem.entries.counts(mode) == 0)
    start_graph_weights(problem)
    if (sweeps := rival_sweeps(problem)) >= 10:
        rival = problem.variant(copy.deepcopy(model))
        snmf_start(rival, random)
        if polish(rival, sweeps) < polish(problem, sweeps):
            adopt(model, rival.model)
