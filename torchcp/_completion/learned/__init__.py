"""The models that learn by hiding known values: a correction of the field, and similar rows."""

from .correction import Correction
from .similar import SimilarRows
from .surroundings import Inputs, Surroundings

__all__ = ["Correction", "Inputs", "SimilarRows", "Surroundings"]
