"""`complete`: units, the pattern of the gaps, the correlated residual, errors and intervals."""

from .api import complete, fit_completion
from .blend import Blend, describe, rebuild
from .field import prior_fibers
from .result import Completion
from .stacking import mixture

__all__ = [
    "Blend",
    "Completion",
    "complete",
    "describe",
    "fit_completion",
    "mixture",
    "prior_fibers",
    "rebuild",
]
