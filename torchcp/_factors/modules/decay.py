"""The weight decay of a module that is no plain CP, chosen by held-out entries."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._base.modules import snapshot
from ..._base.warnings import DataWarning, warn
from ..._problem.penalty import Penalty
from ..._problem.problem import Problem
from ..._training.holdout import mean_loss, validation_split
from ...data._observations import Observations
from ..probe import Probe
from ..solvers import iterate, make_solver

_FIRST, _STRIDE = 0.03, 5.0  # the noise's share of the data's variance, as which a strength is counted
_ROUNDS, _ITERATIONS, _EVALUATIONS = 10, 100, 400
_GAIN = 0.002  # the share of the held-out loss that a round must win
_OVERFITTED = 1.5  # the held-out loss over the training loss
_LEARNT = 0.8  # of a constant's loss


class _Round(NamedTuple):
    error: float
    noise: float
    penalty: Penalty
    weights: dict[str, Any]


def train_briefly(problem: Problem, solver: str, seed: int) -> float:
    """One round of training, and the objective after it; or infinity if that is not finite."""
    stepper, value = make_solver(solver, problem, seed=seed), math.inf
    for value in iterate(stepper, problem, _ITERATIONS):  # noqa: B007
        if stepper.evaluations >= _EVALUATIONS:
            break
    return value if math.isfinite(value) else math.inf


def with_decay(
    problem: Problem, matrices: Mapping[str, Tensor], validation: Observations | None, solver: str, seed: int
) -> Problem:
    """The problem under the decay that predicts held-out entries best, with the weights that did so.

    Each matrix has a normal prior as wide as its `Probe.sizes`, so that one number is open: the noise. Rounds
    of training move it down or up for as long as that helps, each from the best weights so far.
    """
    sizes = Probe(problem).sizes()

    def under(fitted: Problem, noise: float) -> Problem:
        cost = Probe(problem).cost  # which moves with a loss's own parameters
        decay = {name: 2 * cost * noise / sizes[matrix] ** 2 for name, matrix in matrices.items()}
        return fitted.penalised(decay=decay)

    train, validation = validation_split(problem, validation, seed)
    if validation is None:
        return under(problem, _FIRST)
    held = problem.variant(graphs=False).variant(data=validation)

    def attempt(noise: float, turn: int) -> _Round:
        train_briefly(trial := under(train, noise), solver, seed + turn)
        error = mean_loss(held)
        return _Round(
            error if math.isfinite(error) else math.inf, noise, trial.penalty, snapshot(problem.modules)
        )

    constant, start = _constant_loss(train, held), snapshot(problem.modules)
    best = last = attempt(_FIRST, 0)
    # A stronger decay can keep weights from memorising the entries, but cannot undo it. So start again.
    while (
        best.error > constant and last.noise < 1 and mean_loss(train) < _LEARNT * _constant_loss(train, train)
    ):
        problem.modules.load_state_dict(start)
        best = min(best, last := attempt(last.noise * _STRIDE, 0), key=lambda each: each.error)
    stride, failures = _STRIDE, 0
    for turn in range(1, _ROUNDS):
        problem.modules.load_state_dict(best.weights)
        if (last := attempt(best.noise * stride, turn)).error + _GAIN * abs(last.error) < best.error:
            best, failures, stride = last, 0, min(stride, _STRIDE)
        elif 1 < stride < _STRIDE**3 and 0 < mean_loss(train) < last.error / _OVERFITTED:
            stride *= _STRIDE  # too weak a decay can do worse than none, so look further
        else:
            stride, failures = 1 / _STRIDE if stride > 1 else _STRIDE, failures + 1
        if failures == 2:
            break
    problem.modules.load_state_dict(best.weights)
    if constant and math.inf > best.error > constant - _GAIN * abs(constant):
        warn(
            "the model predicts held-out entries no better than a constant does; it needs more entries, "
            "fewer parameters or other starting weights",
            DataWarning,
        )
    return problem.variant(penalty=best.penalty)


def _constant_loss(train: Problem, scored: Problem) -> float:
    """The loss for each entry of always predicting the mean; infinite under a link function."""
    if not Probe(train).in_data_units:
        return math.inf
    mean = torch.full_like(scored.entries.squares.values, train.entries.average())
    return float(scored.data_term.value_at(mean)) / scored.entries.count
