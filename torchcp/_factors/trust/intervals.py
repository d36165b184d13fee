"""The standard errors of a model's factors, from refits on random halves of its entries."""

import math

import torch
from torch import Tensor

from ..._base.matching import aligned
from ..._base.precision import wide
from ..._problem.problem import Problem
from ..advice import unknown_slices
from ..minimisation import polish
from .refits import on_half

# A refit starts next to its minimum, and one that stops early would make the errors too small.
_SWEEPS, _TOLERANCE = 300, 1e-8


def standard_errors(problem: Problem, refits: int, random: torch.Generator) -> list[Tensor]:
    """The root mean square distance of each element from its values in the aligned refits."""
    factors = [wide(factor.detach()) for factor in problem.model.factors]
    sums = [torch.zeros_like(factor) for factor in factors]
    for _ in range(refits):
        half = on_half(problem, random)
        polish(half, _SWEEPS, _TOLERANCE)
        refitted = aligned(factors, [wide(factor) for factor in half.model.factors])
        for total, ours, theirs in zip(sums, factors, refitted):
            total += (theirs - ours).square()
    unknown = (
        unknown_slices(problem, mode) & (mode not in problem.penalty.smooth) for mode in range(len(sums))
    )
    return [
        (total / refits).sqrt().masked_fill(flags[:, None], math.inf) for total, flags in zip(sums, unknown)
    ]
