"""The start and the cubic penalty of a fit under `SoftmaxLoss`."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from ..._base.arguments import check_choice
from ..._base.modules import snapshot
from ..._base.records import Record
from ..._lists.sharded import list_scores
from ..._problem.problem import Problem
from ..._problem.softmax import softmax_modes
from ..._problem.terms import weight_matrices
from ..._training.context import generator
from ..._training.holdout import validation_split
from ..._training.search import Search
from ...models._plain import domain, own_code
from ..minimisation import Minimisation
from ..options import Choices
from ..starts import draw_scores

_USUAL = 0.1  # the first strength
_STRIDE = 2.5
_MOST_STRIDES = 5
_TRIAL_TOLERANCE = 0.03
_TRIAL_EPOCHS = 100


class _Trial(NamedTuple):
    strides: int  # from the usual strength
    weights: Record


def settled_for_softmax(problem: Problem, choices: Choices) -> Problem:
    """The problem with a started model and with its penalty. A network without a solver gets none unasked."""
    check_choice(choices.init, "under SoftmaxLoss, init", ("auto", "random", "keep"))
    if choices.init == "random" or (choices.init == "auto" and not own_code(problem.model)):
        draw_scores(problem, generator(choices.seed))
    unasked = choices.solver is None and problem.core is None
    if choices.ridge is not None or unasked or not weight_matrices(problem.model):
        return problem
    train, held = validation_split(problem, choices.validation, choices.seed)
    if held is None:
        return problem.penalised(ridge=_USUAL)
    start = snapshot(problem.modules)
    modes = softmax_modes(
        problem.loss, len(problem.data.shape), problem.data.labels or domain(problem.model)[1]
    )
    errors: dict[int, float] = {}

    def judge(trial: _Trial) -> tuple[_Trial, float]:
        """By the lists. The held-out loss also counts the share that training entries take in a fiber."""
        problem.modules.load_state_dict(start)
        penalised = train.penalised(ridge=_USUAL * _STRIDE**trial.strides)
        steps = Minimisation(penalised, "adam", _TRIAL_TOLERANCE, seed=choices.seed, max_iter=_TRIAL_EPOCHS)
        errors[trial.strides] = 0.0
        if math.isfinite(steps.run().train().history[-1]):
            for mode in modes:
                scores = list_scores(problem.model, held, train.data, mode, problem.entries.shards)
                errors[trial.strides] -= scores.get("ndcg", 0.0)
        return trial._replace(weights=snapshot(problem.modules)), errors[trial.strides]

    def moved(trial: _Trial, factor: float) -> _Trial:
        return trial._replace(strides=trial.strides + (1 if factor > 1 else -1))

    search = Search(_Trial(0, start), judge, least_gain=0.0)
    search.walk(moved, _STRIDE, most=_MOST_STRIDES)
    problem.modules.load_state_dict(search.best.weights if choices.init == "auto" else start)
    return problem.penalised(ridge=_USUAL * _STRIDE ** _vertex(errors, search.best.strides))


def _vertex(errors: Mapping[int, float], best: int) -> float:
    """The lowest point of the parabola through the best trial and its neighbours, if both were tried."""
    if best - 1 not in errors or best + 1 not in errors:
        return best
    curvature = errors[best - 1] + errors[best + 1] - 2 * errors[best]
    return best + ((errors[best - 1] - errors[best + 1]) / curvature / 2 if curvature else 0.0)
