"""The weight decay of a module that is no plain CP, chosen by held-out entries."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ..._base.modules import snapshot
from ..._base.records import Record
from ..._base.warnings import DataWarning, warn
from ..._problem.penalty import Penalty
from ..._problem.problem import Problem
from ..._training.holdout import mean_loss, validation_split
from ..._training.search import Search
from ...data._observations import Observations
from ..minimisation import Minimisation
from ..probe import Probe

_FIRST = 0.03  # the noise's share of the data's variance, as which a strength is counted
_STRIDE = 5.0
_ROUNDS = 10
_ITERATIONS = 100  # in a round, and at most the next number of evaluations
_EVALUATIONS = 400
_GAIN = 0.002  # the share of the held-out loss that a round must win
_OVERFITTED = 1.5  # the held-out loss over the training loss
_LEARNT = 0.8  # of a constant's loss


class _Round(NamedTuple):
    """A strength and the weights to train under it; once they are trained, the penalty that it gave."""

    noise: float
    weights: Record
    penalty: Penalty | None = None


def train_briefly(problem: Problem, solver: str, seed: int) -> float:
    """One round of training, and the objective after it; or infinity if that is not finite."""
    run = Minimisation(problem, solver, seed=seed, max_iter=_ITERATIONS).run()
    for _ in run.epochs():
        if run.evaluations >= _EVALUATIONS:
            break
    return run.history[-1] if math.isfinite(run.history[-1]) else math.inf


def with_decay(
    problem: Problem, matrices: Mapping[str, Tensor], validation: Observations | None, solver: str, seed: int
) -> Problem:
    """The problem under the decay that predicts held-out entries best, with the weights that did so.

    Each matrix has a normal prior as wide as its `Probe.sizes`, so that one number is open: the noise. Rounds
    of training move it up or down for as long as that helps, each from the best weights so far.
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
    errors: list[float] = []

    def judge(trial: _Round) -> tuple[_Round, float]:
        problem.modules.load_state_dict(trial.weights)
        penalised = under(train, trial.noise)
        train_briefly(penalised, solver, seed + len(errors))
        error = mean_loss(held)
        errors.append(error if math.isfinite(error) else math.inf)
        return _Round(trial.noise, snapshot(problem.modules), penalised.penalty), errors[-1]

    constant = _constant_loss(train, held)
    first = _Round(_FIRST, snapshot(problem.modules))
    search = Search(first, judge, _GAIN)
    # A stronger decay can keep weights from memorising the entries, but cannot undo it. So start again.
    while (
        search.error > constant
        and first.noise < 1
        and mean_loss(train) < _LEARNT * _constant_loss(train, train)
    ):
        first = _scaled(first, _STRIDE)
        search.attempt(first)

    def moves_up() -> bool:
        """Too weak a decay can do worse than none, so an overfitted round is a reason to look further."""
        for power in (1, 2, 3):
            if search.attempt(_scaled(search.best, _STRIDE**power)):
                search.climb(_scaled, _STRIDE, last - len(errors))
                return True
            if not 0 < mean_loss(train) < errors[-1] / _OVERFITTED:
                break
        return False

    last = len(errors) + _ROUNDS - 1
    moved = True
    while moved and len(errors) < last:  # further training may undo a verdict, so both ways are tried again
        moved = moves_up()
        moved = bool(search.climb(_scaled, 1 / _STRIDE, last - len(errors))) or moved
    problem.modules.load_state_dict(search.best.weights)
    if constant and math.inf > search.error > constant - _GAIN * abs(constant):
        warn(
            "the model predicts held-out entries no better than a constant does; it needs more entries, "
            "fewer parameters or other starting weights",
            DataWarning,
        )
    return problem.variant(penalty=search.best.penalty)


def _scaled(trial: _Round, factor: float) -> _Round:
    return trial._replace(noise=factor * trial.noise)


def _constant_loss(train: Problem, scored: Problem) -> float:
    """The loss for each entry of always predicting the mean; infinite under a link function."""
    if not Probe(train).in_data_units:
        return math.inf
    mean = torch.full_like(scored.entries.squares.values, train.entries.average())
    return float(scored.data_term.value_at(mean)) / scored.entries.count
