"""`complete`: units, the pattern of the gaps, the correlated residual, errors and intervals."""

from .api import CensoredGaps, complete, fit_completion
from .blend import Blend, CensoredBlend
from .field import prior_fibers
from .result import Completion
from .saved import describe, rebuild

__all__ = [
    "Blend",
    "CensoredBlend",
    "CensoredGaps",
    "Completion",
    "complete",
    "describe",
    "fit_completion",
    "prior_fibers",
    "rebuild",
]
