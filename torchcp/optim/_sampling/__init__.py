"""A Markov chain over a CP model, its row priors and its noise."""

from .chain import Chain

__all__ = ["Chain"]
