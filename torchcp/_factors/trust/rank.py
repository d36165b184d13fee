"""The highest rank at which every component is stable."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch

from ..._base.matching import STABLE
from ..._problem.problem import Problem
from ..._training.progress import Bar
from ..advice import degenerate_pair
from ..evidence import dispersion
from ..minimisation import polish
from ..scales import Scales, free_parameters, residual_size, sweepable
from .stability import component_stability

_SWEEPS, _TOLERANCE = 300, 1e-6
# Below the true rank, components of like size take turns in the refits. So the search goes on over this many
# unstable ranks, and for as long as each gains this share of what the first of them did.
_PATIENCE, _LEVEL = 8, 0.5


class Trial(NamedTuple):
    """One rank's fit: the size of its residuals, and the score of its least stable component."""

    error: float
    stability: float


def stable_ranks(
    started: Callable[[int], Problem], max_rank: int, random: torch.Generator, bar: Bar
) -> dict[int, Trial]:
    """Fit growing ranks, each from its `started` problem, until a higher one is unlikely to be stable."""
    trials: dict[int, Trial] = {}
    gains: list[float] = []  # of the ranks since the last stable one
    lower = None
    for rank in range(1, max_rank + 1):
        bar.set_description(f"trying rank {rank}")
        problem = started(rank)
        polish(problem, _SWEEPS, _TOLERANCE)
        proxy = sweepable(problem)
        trials[rank] = Trial(residual_size(proxy, Scales(proxy)), _least_stability(problem, random))
        bar.update()
        gain = math.inf if lower is None else _gain(problem, lower)
        gains = [] if trials[rank].stability >= STABLE or lower is None else [*gains, gain]
        faded = len(gains) >= _PATIENCE and gain < _LEVEL * gains[0]
        if faded or (gains and gain < _gain_on_noise(problem)) or not _has_room(problem):
            break
        lower = problem
    return trials


def _least_stability(problem: Problem, random: torch.Generator) -> float:
    if degenerate_pair(problem) is not None:  # which may well come back, and still means nothing
        return 0.0
    return float(component_stability(problem, random, until_unstable=True).min())


def _gain(problem: Problem, lower: Problem) -> float:
    term = problem.data_term
    return float(term.value(lower.model) - term.value(problem.model))


def _gain_on_noise(problem: Problem) -> float:
    """About the most that one component can gain by fitting noise."""
    return sum(map(math.sqrt, problem.model.shape)) ** 2 / 2 * dispersion(problem)


def _has_room(problem: Problem) -> bool:
    """Whether the shape and the entries could determine one more component."""
    shape, rank = problem.model.shape, problem.model.rank + 1
    return rank <= math.prod(shape) // max(shape) and free_parameters(shape, rank) < Scales(problem).entries
