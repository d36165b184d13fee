"""The standard errors of a model's factors, from refits on random parts of its entries."""

import math

import torch
from torch import Tensor

from ..._base.matching import aligned
from ..._base.precision import wide
from ..._problem.problem import Problem
from ..advice import unknown_slices
from ..minimisation import polish
from .refits import SPREAD, resampled

# A refit starts next to its minimum, and one that stops early would make the errors too small.
_SWEEPS, _TOLERANCE = 300, 1e-8


def standard_errors(problem: Problem, refits: int, random: torch.Generator) -> list[Tensor]:
    """From the distances of each element to its values in the aligned refits."""
    factors = [wide(factor.detach()) for factor in problem.model.factors]
    sums = [torch.zeros_like(factor) for factor in factors]
    for _ in range(refits):
        part = resampled(problem, random)
        polish(part, _SWEEPS, _TOLERANCE)
        refitted = aligned(factors, [wide(factor) for factor in part.model.factors])
        for total, ours, theirs in zip(sums, factors, refitted):
            total += (theirs - ours).square()
    unknown = (
        unknown_slices(problem, mode) & (mode not in problem.penalty.smooth) for mode in range(len(sums))
    )
    return [
        (total / refits).sqrt().div(SPREAD).masked_fill(flags[:, None], math.inf)
        for total, flags in zip(sums, unknown)
    ]
