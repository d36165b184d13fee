"""The choice of penalties by the error on held-out entries."""

import copy
import dataclasses
import itertools
import math
from collections.abc import Callable, Collection

import torch
from torch import nn

from .._penalty import Penalty
from ..data import Observations
from ..objective import Objective
from ._auto import Guess, auto_start
from ._gauge import Gauge, component_sizes, predictions, sweeps_within
from ._solvers import polish

FIRST_SMOOTH = 10.0
_BETTER = 1 - 5e-4  # a trial must gain this much, or more sweeps alone could win
_MOST_STEPS = 12
_WORK = 4e9  # of one trial

Change = Callable[[Penalty, float], Penalty]


@dataclasses.dataclass(frozen=True)
class Questions:
    """What the user left open: the ridge and its kin, and the smoothness of some modes."""

    ridge: bool = True
    smooth: Collection[int] = ()


class Tuner:
    """A coordinate search over the penalties, in which each trial starts from the best model so far."""

    def __init__(self, guess: Guess, held: Observations, penalty: Penalty | None = None) -> None:
        self.guess, self.best, self.error = guess, guess.objective, math.inf
        self.held = guess.objective._variant(graphs=False)._variant(data=held)
        self.sweeps = sweeps_within(self.best, self.best.model.rank, _WORK, least=4, most=40)
        self.attempt(penalty or self.best._penalty)

    def attempt(self, penalty: Penalty) -> bool:
        if penalty.ridge < min(self.guess.least_ridge, self.best.ridge) and self.error < math.inf:
            return False
        model, origin = copy.deepcopy(self.best.model), self.guess.objective.model
        # Under a higher ridge a component may have gone for good; a lower one might have kept it.
        gone = component_sizes(model) < 1e-3 * component_sizes(origin)
        for ours, theirs in zip(model.factors, origin.factors):
            ours[:, gone] = theirs[:, gone]
        trial = self.best._variant(model, penalty=penalty)
        polish(trial, self.sweeps)
        error = self._error(trial)
        better = error < _BETTER * self.error or self.error == math.inf
        if better:
            self.best, self.error = trial, error
        return better

    def walk(self, change: Change, *factors: float) -> None:
        """Divide, or else multiply, by the first factor while that helps; then try each finer one once."""
        for number, factor in enumerate(factors):
            for step in (1 / factor, factor):
                steps = 0
                while steps < (1 if number else _MOST_STEPS) and self.attempt(
                    change(self.best._penalty, step)
                ):
                    steps += 1
                if steps:
                    break

    def tune_ridge(self, *factors: float) -> None:
        self.walk(lambda penalty, step: dataclasses.replace(penalty, ridge=step * penalty.ridge), *factors)

    def tune_rest(self, questions: Questions) -> None:
        if questions.ridge and self._skewed():
            for power in (0.5, 1.0):
                rival = copy.copy(self)
                rival.error = math.inf
                rival.attempt(dataclasses.replace(self.best._penalty, ridge_power=power))
                rival.tune_ridge(1.5)
                if not rival.error < _BETTER * self.error:
                    break
                self.best, self.error = rival.best, rival.error
        for mode in self.best._penalty.context:
            self.walk(_scaling("context", mode), 10.0)
        for mode in questions.smooth:
            self.walk(_scaling("smooth", mode), 5.0)
        if questions.ridge:
            self.tune_ridge(*((2.0, 1.3) if questions.smooth else (1.25,)))

    def _skewed(self) -> bool:
        counts = (self.best._counts(mode) for mode in Gauge(self.best).modes)
        return any(len(count) > 1 and count.std() > 0.5 * count.mean() for count in counts)

    def _error(self, trial: Objective) -> float:
        held = self.held._variant(trial.model)
        if not trial._squares.background:
            return float(held._data_term()) / held._count
        # For implicit feedback: the angle between predictions and held-out entries, over all absent cells.
        shards, columns = trial._shards, [column.double() for column in trial.model._columns()]
        everywhere = float(trial._squares.masked_gram(columns, columns).sum())
        absent = everywhere - shards.total(predictions(trial).double().square().sum())
        aligned = shards.total(predictions(held).double() @ held._squares.values.double())
        return math.sqrt(max(absent, 0.0)) / aligned if aligned > 0 else 1e300


def _scaling(name: str, mode: int) -> Change:
    def change(penalty: Penalty, step: float) -> Penalty:
        strengths = getattr(penalty, name)
        return dataclasses.replace(penalty, **{name: {**strengths, mode: step * strengths[mode]}})

    return change


def tune(
    train: Objective, held: Observations, loss: nn.Module, questions: Questions, random: torch.Generator
) -> Tuner:
    """Start copies of the model on `train`, and answer the questions by the error on `held`."""
    tuners = []
    for context in _contexts(train) if questions.ridge else [{}]:
        penalty = dataclasses.replace(train._penalty, context=context)
        guess = auto_start(
            train._variant(copy.deepcopy(train.model), penalty=penalty), loss, random, validate=True
        )
        tuners.append(Tuner(guess, held, None if questions.ridge else penalty))
        if questions.ridge:
            tuners[-1].tune_ridge(3.0, 1.7)
    # Robust losses differ in width between starts, so the errors are compared under one of them.
    best = min(tuners, key=lambda tuner: tuners[0]._error(tuner.best))
    best.tune_rest(questions)
    return best


def _contexts(train: Objective) -> list[dict[int, float]]:
    """With biases, modes beyond a pair may be mere context, which should leave the pair's model alone."""
    model, order = train.model, len(train.model.shape)
    if not model.bias or order == 2 or not all(factor.requires_grad for factor in model.factors):
        return [{}]
    longest = tuple(sorted(sorted(range(order), key=model.shape.__getitem__)[-2:]))
    pairs = list(itertools.combinations(range(3), 2)) if order == 3 else sorted({(0, 1), longest})
    values, gauge = train._squares.values.double(), Gauge(train)
    mean = train._shards.total(values.sum()) / train._count
    variance = train._shards.total((values - mean).square().sum()) / train._count or 1.0
    strength = 1000 * variance * gauge.weight / gauge.entries  # a prior deviation of 3% from 1
    return [{}, *({mode: strength for mode in range(order) if mode not in pair} for pair in pairs)]


def predictable(train: Objective, held: Observations) -> Observations:
    """The held-out entries without those in a slice of which the model can know nothing."""
    keep = torch.ones_like(held.values, dtype=torch.bool)
    for mode in range(0 if train.model.bias else len(held.shape)):
        if mode not in train.graphs and mode not in train._penalty.smooth:
            keep &= train._counts(mode).to(keep.device)[held.indices[:, mode]] > 0
    return held[keep]
