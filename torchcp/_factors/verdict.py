"""Whether a fitted model has found anything in its data."""

import copy
import math

import torch
from torch import Tensor

from .._base.precision import wide
from .._problem.problem import Problem
from .._training.holdout import mean_loss, validation_split
from ..models._plain import predicted
from .evidence import evidence_ridge, noise_level
from .minimisation import polish
from .probe import Probe
from .scales import Scales, data_size, free_parameters, sweeps_within
from .side.neighbours import fill_from_neighbours

NOTHING = 0.01  # a gain over a constant, as a share of what a typical miss costs
_VANISHED = 1e-3  # of the data's size
_LEAST_ENTRIES = 500  # with fewer, a held-out tenth cannot tell a weak model from none
_MOST_ENTRIES = 1 << 18  # of more, a sample is judged
_WORK, _SWEEPS = 3e9, 15  # to forget the held-out entries: the most multiply-adds, and the sweeps
_REMEMBERED = 0.2  # of a gain on noise, what a refit in the same local minimum keeps on held-out entries
_AT_THE_FLOOR = 0.1  # a log rate
_DEVIATIONS = 5.0


def explains_nothing(problem: Problem, *, sampled: bool = False, refit: bool = True) -> bool:
    """Whether a constant does as well as the model.

    A gain that so many parameters could have made on noise counts only if it holds for held-out entries.
    """
    if problem.traits.competing:  # whose outputs are no values
        return False
    if problem.traits.absent_counts:  # a constant is among the models of rank 1, whose fit is exact
        return False
    if problem.entries.count > _MOST_ENTRIES:
        problem, refit = _on_a_sample(problem), False
    probe, entries = Probe(problem), problem.entries
    outputs = predicted(problem.model, probe.indices) if problem.autograd_reason else probe.outputs()
    if entries.squares.background or probe.values.min() == probe.values.max():  # a constant may be right
        vanished = float(outputs.abs().max()) < _VANISHED * data_size(problem)
        return probe.in_data_units and vanished and bool(probe.values.any())
    level = float(wide(outputs).mean())
    constant, fitted = _constant_loss(problem, level), mean_loss(problem)
    margin = NOTHING * min(probe.cost, abs(constant))
    if abs(constant - fitted) < margin:
        return True
    if not refit or not _may_be_chance(problem, fitted / constant if constant > 0 else 0.0):
        return False
    train, held = validation_split(_refittable(problem, sampled=sampled), None, seed=0)
    if held is None:
        return False
    polish(train, _SWEEPS, tol=0.0)
    fill_from_neighbours(train)
    scored = train.scoring(held)
    gain = _constant_loss(scored, level) - mean_loss(scored)
    has_local_minima = len(problem.data.shape) > 2
    return gain < max(margin, _REMEMBERED * (constant - fitted) if has_local_minima else 0.0)


def rates_are_floored(problem: Problem) -> bool:
    """Whether no log rate is negative, although the counts at the lowest ones are plainly below 1."""
    if not problem.traits.takes_log_rates:
        return False
    probe = Probe(_on_a_sample(problem) if problem.entries.count > _MOST_ENTRIES else problem)
    outputs = predicted(problem.model, probe.indices)
    counts = probe.values[outputs < _AT_THE_FLOOR]
    shortfall = len(counts) - float(counts.sum())
    return bool(outputs.min() >= 0) and shortfall > _DEVIATIONS * math.sqrt(len(counts))


def _on_a_sample(problem: Problem) -> Problem:
    count = len(problem.data) * _MOST_ENTRIES // problem.entries.count  # this rank's share
    device = problem.data.values.device
    random = torch.Generator(device).manual_seed(0)
    places = torch.randint(max(len(problem.data), 1), (count,), generator=random, device=device)
    sample = problem.data[places.sort().values]
    return problem.scoring(sample)


def _constant_loss(problem: Problem, output: float) -> float:
    outputs: Tensor = torch.full_like(problem.entries.squares.values, output)
    return float(problem.data_term.value_at(outputs)) / problem.entries.count


def _may_be_chance(problem: Problem, unexplained: float) -> bool:
    """Whether a fit to noise could leave this share of the loss, and a refit can tell at little cost."""
    if problem.autograd_reason or problem.regressed or problem.entries.count < _LEAST_ENTRIES:
        return False
    model = problem.model
    share = min(free_parameters(model.shape, model.rank) / problem.entries.count, 1.0)
    affordable = sweeps_within(problem, model.rank, _WORK, 0, _SWEEPS) == _SWEEPS
    return affordable and unexplained > (1 - math.sqrt(share)) ** 2


def _refittable(problem: Problem, *, sampled: bool) -> Problem:
    """The problem on a copy of the model, with a ridge in place of the priors that a sampler has learned."""
    trial = problem.variant(copy.deepcopy(problem.model))
    if not sampled or problem.ridge:
        return trial
    scales = Scales(trial)
    return trial.penalised(ridge=evidence_ridge(trial, scales, noise_level(trial, scales)))
