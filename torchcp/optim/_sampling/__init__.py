"""Markov chains over a CP model, its row priors and its noise."""

from .chain import Chain
from .projection import transfer
from .ratings import RatingChain
from .regression import design_matrix, gram_matrix

__all__ = ["Chain", "RatingChain", "design_matrix", "gram_matrix", "transfer"]
