"""The start and the cubic penalty of a fit under `SoftmaxLoss`."""

import math

from ..._base.arguments import check_choice
from ..._base.modules import snapshot
from ..._lists.sharded import list_scores
from ..._problem.problem import Problem
from ..._problem.softmax import SoftmaxTerm
from ..._problem.terms import weight_matrices
from ..._training.holdout import validation_split
from ...models._plain import own_code
from ..options import Choices
from ..prepare import generator
from ..solvers import iterate, make_solver
from ..starts import draw_scores

_USUAL, _STRIDE, _MOST_TRIALS = 0.1, 2.5, 7  # the first strength, and the factor between those that are tried
_TRIAL_TOLERANCE, _TRIAL_EPOCHS = 0.03, 100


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
    term, start = problem.data_term, snapshot(problem.modules)
    assert isinstance(term, SoftmaxTerm)

    # The held-out loss would not do: it also counts the share that training entries take in a fiber.
    scores: dict[int, float] = {}
    best, weights, turns = 0, start, [0, -1, 1]
    while turns and len(scores) < _MOST_TRIALS:
        problem.modules.load_state_dict(start)
        trial = train.penalised(ridge=_USUAL * _STRIDE ** (turn := turns.pop(0)))
        *_, value = iterate(
            make_solver("adam", trial, _TRIAL_TOLERANCE, seed=choices.seed), trial, _TRIAL_EPOCHS
        )
        scores[turn] = 0.0
        for mode in term.modes if math.isfinite(value) else ():
            found = list_scores(problem.model, held, train.data, mode, problem.entries.shards)
            scores[turn] += found.get("ndcg", 0.0)
        if turn == 0 or scores[turn] > scores[best]:
            best, weights = turn, snapshot(problem.modules)
        turns = [each for each in (best - 1, best + 1) if each not in scores]
    problem.modules.load_state_dict(weights if choices.init == "auto" else start)
    lower, top, upper = (scores.get(best + step, scores[best]) for step in (-1, 0, 1))
    shift = 0.0 if turns or lower + upper == 2 * top else (upper - lower) / (2 * top - lower - upper) / 2
    return problem.penalised(ridge=_USUAL * _STRIDE ** (best + shift))  # the peak of a parabola through them
