"""The dense residual model: a Gaussian field that is correlated along every mode."""

from .axis import prior_fibers
from .field import Field, Setting, affordable
from .logarithmic import LogField
from .timed import FoldedField, Lines, Timeline

__all__ = [
    "Field",
    "FoldedField",
    "Lines",
    "LogField",
    "Setting",
    "Timeline",
    "affordable",
    "prior_fibers",
]
