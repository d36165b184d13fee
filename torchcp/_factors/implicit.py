"""The loss, the start and the penalties of a fit to implicit feedback."""

import math

import torch

from .._problem.entries import Entries
from .._problem.penalty import Penalty
from .._problem.problem import Problem
from .._training.holdout import validation_split
from ..data._observations import Observations
from ..losses._base import EntryLoss
from ..losses._squared import ImplicitLoss
from .minimisation import polish
from .scales import EVEN, data_size, has_many_clicks, weight_moments
from .starts import random_start
from .tuning import Tuner, scaling

_RIDGE = 0.4  # times the absent weight and the root of the rows and columns
_STRIDE = 1.8  # between the absent weights, and between the ridges, that are tried


def suited_implicit_loss(loss: EntryLoss, entries: Entries) -> ImplicitLoss:
    """The loss under which these weights rank items as well as equal ones would.

    Uneven weights are compressed until they are `EVEN`, and the absent entries keep their share of the mean.
    """
    for power in (2 ** (-step / 4) for step in range(25)):
        mean, effective_share = weight_moments(entries, power)
        if effective_share >= EVEN:
            break
    return ImplicitLoss(loss.absent_weight * mean, loss.reduction, weight_power=power)


def suits_ranking(problem: Problem) -> bool:
    """Whether the clicks are many, and the model is a plain product of two factors."""
    model = problem.model
    plain = not (model.bias or problem.graphs) and all(factor.requires_grad for factor in model.factors)
    return has_many_clicks(problem) and plain


def ranked_start(
    problem: Problem, held: Observations | None, seed: int, random: torch.Generator, *, open_weight: bool
) -> Problem:
    """Walk from the usual penalties for as long as the NDCG rises. A matrix has no poor minima to avoid.

    With `open_weight`, the absent entries' weight is chosen too. It starts at the root of the density.
    """
    entries, loss, shape = problem.entries, problem.traits, problem.data.shape

    def reweighted(trial: Problem, step: float) -> Problem:
        weight = step * trial.entries.squares.background
        return trial.variant(loss=ImplicitLoss(weight, loss.reduction, weight_power=loss.weight_power))

    usual = math.sqrt(entries.count / math.prod(shape)) * entries.weight / entries.count
    start = reweighted(problem, usual / loss.absent_weight) if open_weight else problem
    penalty = Penalty(_RIDGE * usual * math.sqrt(sum(shape)) * data_size(problem), ridge_power=0.5)
    train, held = validation_split(start.variant(penalty=penalty), held, seed)
    random_start(train, random)
    if held is None:
        return train
    polish(train, 4)
    tuner = Tuner(train, held)
    for change in [reweighted] * open_weight + [scaling("ridge")]:
        tuner.walk(change, _STRIDE)
    return tuner.best.variant(data=problem.data)
