"""Starts, the choice of penalties and rank, and the loops that run a solver."""

from ._completion import Completion, complete, fit_completion
from ._fit import FitResult, fit
from ._rank import RankSelection, select_rank

__all__ = ["Completion", "FitResult", "RankSelection", "complete", "fit", "fit_completion", "select_rank"]
