"""The strength of an L1 penalty, from the noise."""

import math
from collections.abc import Mapping

from .._problem.problem import Problem
from .evidence import LEAST_NOISE, absorbed_share, curvature, squared_slopes
from .scales import Scales, data_size

_DEVIATIONS = 2.5  # noise alone leaves about one in a hundred zeros other than zero


def with_sparsity(problem: Problem, strengths: Mapping[int, float | None]) -> Problem:
    """The problem with these L1 strengths. For None, its model must be fitted already."""
    threshold = _threshold(problem) if None in strengths.values() else 0.0
    l1 = {mode: threshold if strength is None else strength for mode, strength in strengths.items()}
    return problem.penalised(l1=l1)


def _threshold(problem: Problem) -> float:
    """An element stays zero while the loss's slope in it is below the strength, so that must beat the noise.

    With unit columns in the other modes, the slope's variance is the entries' squared slopes for each cell.
    """
    scales, noise = Scales(problem), LEAST_NOISE * data_size(problem)
    squares = squared_slopes(problem) / (1 - absorbed_share(problem, scales))
    least = (noise * curvature(problem, noise) * scales.weight) ** 2 / scales.entries
    return _DEVIATIONS * math.sqrt(max(squares, least) / math.prod(problem.model.shape))
