"""The fit of a `Ranker`."""

from .train import fit_ranker

__all__ = ["fit_ranker"]
