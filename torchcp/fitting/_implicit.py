"""The start and the penalties of a matrix of clicks, chosen by how well its lists find held-out ones."""

import copy
import math

import torch

from .._problem import Penalty, Problem
from .._validation import hold_out
from ..data import Observations
from ..losses import ImplicitLoss
from ._lists import list_scores
from ._scales import data_size, has_many_clicks
from ._solvers import polish
from ._starts import random_start

_RIDGE = (
    0.4  # times the root of the entries in a row and a column; the best hardly depends on the absent weight
)
_RIDGE_POWER = 0.5
_FIRST_SWEEPS, _SWEEPS = 8, 4
_FACTORS = (2.0, 1.6)  # by which the absent weight and the ridge are changed
_MOST_STEPS = 4  # in one direction
_LIST = 20


def suits_ranking(problem: Problem) -> bool:
    """Whether the clicks are enough for a ranking score, and the model is a plain product of two factors."""
    model = problem.model
    plain = not (model.bias or problem.graphs) and all(factor.requires_grad for factor in model.factors)
    return has_many_clicks(problem) and plain


def ranked_start(
    problem: Problem, held: Observations | None, seed: int, random: torch.Generator, *, open_weight: bool
) -> Problem:
    """Walk from the usual penalties for as long as the NDCG rises. A matrix has no poor minima to avoid.

    With `open_weight`, the absent entries' weight is chosen too. It starts at the root of the density.
    """
    part, held = hold_out(problem, None, seed) if held is None else (problem.data, held)
    entries, loss = problem.entries, problem.loss
    assert isinstance(loss, ImplicitLoss)
    usual = math.sqrt(entries.count / math.prod(part.shape)) * entries.weight / entries.count
    first_ridge = _RIDGE * usual * math.sqrt(sum(part.shape)) * data_size(problem)

    def with_settings(start: Problem, data: Observations, weight: float, ridge: float) -> Problem:
        trial = start.variant(copy.deepcopy(start.model))
        if weight != start.entries.squares.background or data is not start.data:
            own = (
                ImplicitLoss(weight, loss.reduction, weight_power=loss.weight_power) if open_weight else loss
            )
            trial = trial.variant(loss=own, data=data)
        trial.penalty = Penalty(ridge, ridge_power=_RIDGE_POWER)
        return trial

    def score(trial: Problem, sweeps: int) -> float:
        polish(trial, sweeps)
        return list_scores(trial.model, held, part, 1, _LIST, entries.shards, sample=True).get("ndcg", 0.0)

    settings = [usual if open_weight else loss.absent_weight, first_ridge]
    best = with_settings(problem, part, *settings)
    random_start(best, random)
    highest = score(best, _FIRST_SWEEPS)
    for which, factor in list(enumerate(_FACTORS))[not open_weight :]:
        for step in (1 / factor, factor):
            first = settings
            for _ in range(_MOST_STEPS):
                changed = [each * step if place == which else each for place, each in enumerate(settings)]
                if not (reached := score(trial := with_settings(best, part, *changed), _SWEEPS)) > highest:
                    break
                best, settings, highest = trial, changed, reached
            if settings is not first:
                break
    return with_settings(best, problem.data, *settings)
