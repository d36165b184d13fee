"""The choice of penalties by the error on held-out entries."""

import copy
import math
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import torch
from torch import nn

from .._base.records import Record
from .._lists.sharded import list_scores
from .._problem.problem import Problem
from .._training.search import Search
from ..data._observations import Observations
from ..models._parts import graph_weights
from .auto import Start, auto_start
from .minimisation import polish
from .scales import Scales, component_sizes, is_skewed, main_pairs, predictions, sweeps_within, variance
from .search import is_costly
from .side.neighbours import neighbours_in

_FIRST_SMOOTH = 10.0  # from which the search for a smoothness starts
STRIDE = 3.0  # the factor between the first values that a walk tries
_LEAST_GAIN = 5e-4  # a trial must gain this share of the error, or more sweeps alone could win
_WEAK_COUPLING = 0.05  # on `mu`; a graph then fills empty slices, and leaves the others to the tensor
_GONE = 1e-3  # of a component's size at the start
_CONTEXT_RIDGE = 1000  # times the data's variance: a prior deviation of 3% from 1
_WORK = 2.5e9  # of one trial

Change = Callable[[Problem, float], Problem]  # multiplies one hyperparameter


class Hyperparameters(NamedTuple):
    """Those that the user left open: the ridge and its kin, and the smoothness of some modes."""

    ridge: bool
    smooth: Collection[int]

    @classmethod
    def of(cls, ridge: float | None, smooth: Mapping[int, float | None]) -> "Hyperparameters":
        return cls(ridge is None, [mode for mode, strength in smooth.items() if strength is None])


def first_smoothness(smooth: Mapping[int, float | None]) -> dict[int, float]:
    return {mode: _FIRST_SMOOTH if strength is None else strength for mode, strength in smooth.items()}


def scaling(name: str, mode: int | None = None) -> Change:
    """The change of a field of `Penalty`, or of its number for one mode."""

    def change(problem: Problem, step: float) -> Problem:
        old = getattr(problem.penalty, name)
        return problem.penalised(**{name: step * old if mode is None else {**old, mode: step * old[mode]}})

    return change


class Tuner(Search[Problem]):
    """A search over the hyperparameters, in which each trial's model starts from the best so far."""

    def __init__(self, start: Problem, held: Observations) -> None:
        self._origin = start.model
        self._held = start.scoring(held)
        self._neighbours = neighbours_in(start)
        self._sweeps = sweeps_within(start, start.model.rank, _WORK, least=4, most=40)
        super().__init__(start, self._trial, _LEAST_GAIN)

    def error_of(self, trial: Problem) -> float:
        """The held-out loss; but where absent entries count as zeros, minus the NDCG of the lists."""
        if trial.entries.squares.background:
            scores = list_scores(trial.model, self._held.data, trial.data, 1, trial.entries.shards)
            return -scores.get("ndcg", 0.0)
        if self._neighbours:  # held-out slices count with the rows that the finish would give them
            trial = trial.variant(copy.deepcopy(trial.model))
            for neighbours in self._neighbours.values():
                neighbours.fill(trial)
        held = self._held.variant(trial.model)
        error = float(held.data_term.value_at(predictions(held)))
        return error if math.isfinite(error) else math.inf

    def _trial(self, problem: Problem) -> tuple[Problem, float]:
        model, origin = copy.deepcopy(problem.model), self._origin
        # Under a higher ridge a component may have gone for good; a lower one might have kept it.
        gone = component_sizes(model) < _GONE * component_sizes(origin)
        columns = ([*each.factors, *graph_weights(each).values()] for each in (model, origin))
        for ours, theirs in zip(*columns):
            ours[..., gone] = theirs[..., gone]
        value = polish(trial := problem.variant(model), self._sweeps)
        return trial, math.inf if _is_vanishing(trial, value) else self.error_of(trial)


def _is_vanishing(trial: Problem, value: float) -> bool:
    """Whether a model of zeros has a lower objective. Lists do not show that until the scores underflow."""
    squares = trial.entries.squares
    if not squares.background or trial.graphs or trial.penalty.context:
        return False
    return value * trial.divisor >= trial.entries.mean_square * trial.entries.weight / 2


def tune(
    train: Problem,
    first: Start,
    held: Observations,
    loss: nn.Module,
    open_: Hyperparameters,
    random: torch.Generator,
) -> Problem:
    """The problem that predicts `held` best. Rivals of the `first` start are made on `train`."""

    def tuned(start: Problem) -> Tuner:
        tuner = Tuner(start if open_.ridge else start.variant(penalty=train.penalty), held)
        if open_.ridge:
            tuner.walk(scaling("ridge"), STRIDE, halvings=1)
        return tuner

    tuners = [tuned(first.problem)]
    for changes in _other_forms(train, first) if open_.ridge else ():
        blank = train.penalised(**changes).variant(copy.deepcopy(train.model))
        tuners.append(tuned(auto_start(blank, loss, random, validate=True).problem))
    # Robust losses differ in width between starts, so the errors are compared under one of them.
    tuner = min(tuners, key=lambda each: tuners[0].error_of(each.best))

    fine = STRIDE**0.25
    for power in (0.5, 1.0) if open_.ridge and is_skewed(tuner.best) else ():
        rival = copy.copy(tuner)
        rival.error = math.inf
        rival.attempt(with_power(tuner.best, power))
        rival.walk(scaling("ridge"), fine)
        tuner = min(tuner, rival, key=lambda each: each.error)
    for name, modes in (("context", tuner.best.penalty.context), ("smooth", open_.smooth)):
        for mode in modes:
            tuner.walk(scaling(name, mode), STRIDE**1.5)
    if open_.ridge:
        tuner.walk(scaling("ridge"), fine, halvings=1)
    return tuner.best


def _other_forms(train: Problem, first: Start) -> list[Record]:
    """Penalties that need a start of their own.

    A graph that has little to do with the tensor takes components for itself, for good. And with biases,
    modes beyond a pair may be mere context, which should leave the pair's model alone.
    """
    model, modes = train.model, range(len(train.model.shape))
    forms: list[Record] = []
    default_mu = model.graph_modes and model.relative and model.mu == 1
    if default_mu and (first.graphs_disagree or not is_costly(train)):
        forms.append({"coupling": _WEAK_COUPLING})
    if model.bias and len(modes) > 2 and all(factor.requires_grad for factor in model.factors):
        scales = Scales(train)
        strength = _CONTEXT_RIDGE * (variance(train) or 1.0) * scales.weight / scales.entries
        forms += [
            {"context": {n: strength for n in modes if n not in pair}} for pair in main_pairs(model.shape)
        ]
    return forms


def with_power(problem: Problem, power: float) -> Problem:
    """With another `ridge_power`, and the ridge that a typical entry's rows have now."""
    ridge, modes = problem.ridge, Scales(problem).modes
    for counts in map(problem.entries.counts, modes):
        ratios = (counts / counts.clamp(min=1).mean()) ** (power - problem.penalty.ridge_power)
        ridge /= float(counts @ ratios / counts.sum()) ** (1 / len(modes))
    return problem.penalised(ridge=ridge, ridge_power=power)


def predictable(train: Problem, held: Observations) -> Observations:
    """The held-out entries without those in a slice of which the model can know nothing."""
    keep = torch.ones_like(held.values, dtype=torch.bool)
    for mode in range(0 if train.model.bias else len(held.shape)):
        if mode not in train.graphs and mode not in train.penalty.smooth:
            keep &= train.entries.counts(mode).to(keep.device)[held.indices[:, mode]] > 0
    return held[keep]
