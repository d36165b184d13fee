"""The dense residual model: a Gaussian field that is correlated along every mode."""

from .covariance import along
from .field import Field, affordable
from .logarithmic import LogField

__all__ = ["Field", "LogField", "affordable", "along"]
