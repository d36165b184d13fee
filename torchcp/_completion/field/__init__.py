"""The dense residual model: a Gaussian field that is correlated along every mode."""

from .axis import prior_fibers
from .covariance import along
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
    "along",
    "prior_fibers",
]
