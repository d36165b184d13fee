"""The choice of penalties by the error on held-out entries."""

import copy
import dataclasses
import itertools
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._base import wide
from .._problem import Penalty, Problem
from ..data import Observations
from ..losses import EntryLoss, cross_gram, entry_costs, is_builtin
from ..models import CGTF, graph_weights, kernel_factors
from ._auto import Start, auto_start
from ._evidence import evidence_ridge, noise_level
from ._scales import (
    Scales,
    component_sizes,
    is_skewed,
    predictions,
    residual_size,
    support,
    sweepable,
    sweeps_within,
)
from ._solvers import polish

_FIRST_SMOOTH = 10.0  # from which the search for a smoothness starts
_LEAST_GAIN = 5e-4  # a trial must gain this share of the error, or more sweeps alone could win
_THIN = 10  # entries for each parameter, below which a model is expected to overfit
_WEAK_COUPLING = 0.05  # on `mu`; a graph then fills empty slices, and leaves the others to the tensor
_MOST_STEPS = 12  # in one direction
_BELOW_EVIDENCE = 10  # times; with a ridge further below the evidence's, validation would only chase noise
_WORTH_A_JUMP = 100  # times; an evidence so far below the ridge shows data without noise
_GONE = 1e-3  # of a component's size at the start
_CONTEXT_RIDGE = 1000  # times the data's variance: a prior deviation of 3% from 1
_WORK = 2.5e9  # of one trial

Change = Callable[[Penalty, float], Penalty]


@dataclasses.dataclass(frozen=True)
class Questions:
    """What the user left open: the ridge and its kin, and the smoothness of some modes."""

    ridge: bool = True
    smooth: Collection[int] = ()

    @classmethod
    def of(cls, ridge: float | None, smooth: Mapping[int, float | None]) -> "Questions":
        return cls(ridge is None, [mode for mode, strength in smooth.items() if strength is None])


def first_smoothness(smooth: Mapping[int, float | None]) -> dict[int, float]:
    return {mode: _FIRST_SMOOTH if strength is None else strength for mode, strength in smooth.items()}


@dataclasses.dataclass(frozen=True)
class _Score:
    """The error on held-out entries, and this shard's part of it by entry if it has such parts."""

    error: float
    costs: Tensor | None = None


class Tuner:
    """A coordinate search over the penalties, in which each trial starts from the best model so far."""

    def __init__(self, start: Start, held: Observations, penalty: Penalty | None = None) -> None:
        self.start, self.best = start, start.problem
        self.held = start.problem.variant(graphs=False).variant(data=held)
        self.sweeps = sweeps_within(self.best, self.best.model.rank, _WORK, least=4, most=40)
        self.best, self.score = self._trial(penalty or self.best.penalty)
        # The evidence reads residuals, which under a user's loss may mean nothing.
        self.lowest_evidence = math.inf if is_builtin(self.best.loss) else self.best.ridge

    def attempt(self, penalty: Penalty, doubt: float = 1.0) -> bool:
        """Take the penalty if it gains more than `doubt` standard errors; below 0, it may lose that many."""
        if penalty.ridge < self.best.ridge and penalty.ridge < self._evidence() / _BELOW_EVIDENCE:
            return False
        trial, score = self._trial(penalty)
        if taken := self.beats(score, self.score, doubt):
            self.best, self.score = trial, score
        return taken

    def walk(self, change: Change, *factors: float) -> None:
        """Divide, or else multiply, by the first factor while that helps; then try each finer one once."""
        for number, factor in enumerate(factors):
            doubt = float(factor >= 2)  # a small step that chance has favoured does no harm
            for step in (1 / factor, factor):
                steps = 0
                while steps < (1 if number else _MOST_STEPS) and self.attempt(
                    change(self.best.penalty, step), doubt
                ):
                    steps += 1
                if steps:
                    break

    def tune_ridge(self, *factors: float) -> None:
        self.walk(lambda penalty, step: dataclasses.replace(penalty, ridge=step * penalty.ridge), *factors)

    def find_ridge(self, *factors: float) -> None:
        """Tune the ridge from what theory favours, since the error is flat over long stretches.

        On thin data that is the ridge which removes what fits noise, and otherwise the evidence's.
        """
        scales, ridge = Scales(self.best), self._evidence()
        thin = support(self.best) < _THIN or self.best.entries.squares.background
        if thin and not self.start.found.clear:
            proxy = sweepable(
                self.best if self.best.entries.squares.background else self.held.variant(self.best.model)
            )
            level = scales.sampling * residual_size(proxy, Scales(proxy))
            ridge = max(self.start.curvature * scales.ridge(level), self.best.ridge)
        if not ridge / 2 <= self.best.ridge <= 2 * ridge:
            self.attempt(dataclasses.replace(self.best.penalty, ridge=ridge), doubt=-1)
        self.tune_ridge(*factors)
        # On data without noise the residual falls with the ridge, and the evidence with its square.
        for _ in range(_MOST_STEPS):
            ridge = self._evidence()
            if not ridge < self.best.ridge / _WORTH_A_JUMP or not self.attempt(
                dataclasses.replace(self.best.penalty, ridge=ridge)
            ):
                break

    def tune_rest(self, questions: Questions) -> None:
        if questions.ridge and is_skewed(self.best):
            # A ridge that grows with the root of a row's entries is the usual best on skewed data.
            for power, doubt in ((0.5, -1.0), (1.0, 1.0)):
                rival = copy.copy(self)
                rival.best, rival.score = self._trial(self._with_power(power))
                rival.tune_ridge(1.3)
                if not self.beats(rival.score, self.score, doubt):
                    break
                self.best, self.score = rival.best, rival.score
        for mode in self.best.penalty.context:
            self.walk(_scaling("context", mode), 10.0)
        for mode in questions.smooth:
            self.walk(_scaling("smooth", mode), 5.0)
        if questions.ridge:
            self.tune_ridge(2.0 if questions.smooth else 1.3, 1.12)

    def _with_power(self, power: float) -> Penalty:
        """The penalty with another `ridge_power`, and the ridge that a typical entry's rows have now."""
        best, modes = self.best, Scales(self.best).modes
        ridge = best.ridge
        for counts in map(best.entries.counts, modes):
            ratios = (counts / counts.clamp(min=1).mean()) ** (power - best.penalty.ridge_power)
            ridge /= float(counts @ ratios / counts.sum()) ** (1 / len(modes))
        return dataclasses.replace(best.penalty, ridge=ridge, ridge_power=power)

    def scored(self, trial: Problem) -> _Score:
        held, shards = self.held.variant(trial.model), trial.entries.shards
        predicted, squares = predictions(held), held.entries.squares
        if trial.entries.squares.background:
            return _Score(_misalignment(trial, held, predicted))
        if not (isinstance(held.loss, EntryLoss) and is_builtin(held.loss)):
            return _Score(float(held.data_term.value_at(predicted)) / held.entries.count)
        costs = entry_costs(held.loss, wide(predicted), wide(squares.values))
        costs = costs if squares.weights is None else costs * squares.weights
        return _Score(shards.total(costs.sum()) / held.entries.count, costs)

    def _trial(self, penalty: Penalty) -> tuple[Problem, _Score]:
        model, origin = copy.deepcopy(self.best.model), self.start.problem.model
        # Under a higher ridge a component may have gone for good; a lower one might have kept it.
        gone = component_sizes(model) < _GONE * component_sizes(origin)
        for ours, theirs in zip(
            [*model.factors, *graph_weights(model).values()],
            [*origin.factors, *graph_weights(origin).values()],
        ):
            ours[..., gone] = theirs[..., gone]
        trial = self.best.variant(model, penalty=penalty)
        polish(trial, self.sweeps)
        return trial, self.scored(trial)

    def beats(self, one: _Score, other: _Score, doubt: float = 1.0) -> bool:
        """Whether the first error is lower by more than `doubt` standard errors of the difference."""
        if not math.isfinite(one.error) or not math.isfinite(other.error):
            return math.isfinite(one.error)
        gain, count = other.error - one.error, self.held.entries.count
        chance = min(2 / count, 0.1) * abs(one.error)
        if one.costs is not None and other.costs is not None:
            chance = (
                math.sqrt(self.held.entries.shards.total((other.costs - one.costs - gain).square().sum()))
                / count
            )
        least = _LEAST_GAIN * abs(one.error)
        return gain > (doubt * max(chance, least) if doubt else least)

    def _evidence(self) -> float:
        """The lowest ridge that the evidence has asked for; that of a shrunken model is far too high."""
        proxy, scales = sweepable(self.best), Scales(self.best)
        ridge = self.start.curvature * evidence_ridge(proxy, scales, noise_level(proxy, scales))
        self.lowest_evidence = min(self.lowest_evidence, ridge)
        return self.lowest_evidence


def _misalignment(trial: Problem, held: Problem, predicted: Tensor) -> float:
    """For implicit feedback: one over the mean cosine between predictions and held-out entries.

    It is taken over the absent cells of each slice of mode 0, so that heavy users do not decide alone.
    """

    def by_row(problem: Problem, numbers: Tensor) -> Tensor:
        sums = numbers.new_zeros(trial.model.shape[0]).index_add_(
            0, problem.entries.squares.indices[:, 0], numbers
        )
        return trial.entries.shards.sum(sums)

    columns, values = (
        [wide(column) for column in kernel_factors(trial.model)],
        wide(held.entries.squares.values),
    )
    everywhere = (columns[0] @ cross_gram(columns, columns, skip=0) * columns[0]).sum(1)
    absent = everywhere - by_row(trial, wide(predictions(trial)).square())
    cosines = by_row(held, predicted * values) / (absent * by_row(held, values.square())).sqrt()
    aligned = float(cosines.nan_to_num(0, 0, 0).mean())
    return 1 / aligned if aligned > 0 else math.inf


def _scaling(name: str, mode: int) -> Change:
    def change(penalty: Penalty, step: float) -> Penalty:
        strengths = getattr(penalty, name)
        changes: dict[str, Any] = {name: {**strengths, mode: step * strengths[mode]}}
        return dataclasses.replace(penalty, **changes)

    return change


def tune(
    train: Problem,
    first: Start,
    held: Observations,
    loss: nn.Module,
    questions: Questions,
    random: torch.Generator,
) -> Tuner:
    """Answer the questions by the error on `held`. Rivals of the `first` start are made on `train`."""

    def tuned(start: Start, penalty: Penalty) -> Tuner:
        tuner = Tuner(start, held, None if questions.ridge else penalty)
        if questions.ridge:
            tuner.find_ridge(3.0, 1.7)
        return tuner

    def started(penalty: Penalty) -> Tuner:
        blank = train.variant(copy.deepcopy(train.model), penalty=penalty)
        return tuned(auto_start(blank, loss, random, validate=True), penalty)

    contexts = _contexts(train) if questions.ridge else []
    tuners = [tuned(first, train.penalty)]
    tuners += [started(dataclasses.replace(train.penalty, context=context)) for context in contexts]
    # Robust losses differ in width between starts, so the errors are compared under one of them.
    best = min(tuners, key=lambda tuner: tuners[0].scored(tuner.best).error)
    model = train.model
    default_mu = isinstance(model, CGTF) and model.relative and model.mu == 1
    if questions.ridge and default_mu and (best.start.graphs_disagree or best.sweeps > 4):
        # A graph that has little to do with the tensor takes components for itself, for good.
        weak = started(dataclasses.replace(best.best.penalty, coupling=_WEAK_COUPLING))
        best = (
            weak
            if best.beats(best.scored(weak.best), best.score, doubt=0 if best.start.graphs_disagree else 0.5)
            else best
        )
    best.tune_rest(questions)
    return best


def _contexts(train: Problem) -> list[dict[int, float]]:
    """With biases, modes beyond a pair may be mere context, which should leave the pair's model alone."""
    model, order = train.model, len(train.model.shape)
    if not model.bias or order == 2 or not all(factor.requires_grad for factor in model.factors):
        return []
    longest = tuple(sorted(sorted(range(order), key=model.shape.__getitem__)[-2:]))
    pairs = list(itertools.combinations(range(3), 2)) if order == 3 else sorted({(0, 1), longest})
    mean, scales = train.entries.average(), Scales(train)
    variance = train.entries.average(lambda values: (values - mean).square()) or 1.0
    strength = _CONTEXT_RIDGE * variance * scales.weight / scales.entries
    return [{mode: strength for mode in range(order) if mode not in pair} for pair in pairs]


def predictable(train: Problem, held: Observations) -> Observations:
    """The held-out entries without those in a slice of which the model can know nothing."""
    keep = torch.ones_like(held.values, dtype=torch.bool)
    for mode in range(0 if train.model.bias else len(held.shape)):
        if mode not in train.graphs and mode not in train.penalty.smooth:
            keep &= train.entries.counts(mode).to(keep.device)[held.indices[:, mode]] > 0
    return held[keep]
