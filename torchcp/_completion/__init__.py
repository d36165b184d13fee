"""`complete`: units, the pattern of the gaps, the correlated residual, errors and intervals."""

from .api import complete, fit_completion
from .blend import Blend, describe, rebuild
from .result import Completion

__all__ = ["Blend", "Completion", "complete", "describe", "fit_completion", "rebuild"]
