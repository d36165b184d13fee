"""Starts, the choice of penalties and rank, and the loops that run a solver.

The names in `__all__` are public. The others serve the layers above.
"""

import importlib
from typing import Any

from ._advice import describe_slices as describe_slices
from ._auto import search_start as search_start
from ._epochs import Epochs as Epochs
from ._evidence import curvature as curvature
from ._finish import interpolate_rows as interpolate_rows
from ._fit import fit
from ._layer import fit_layer as fit_layer
from ._layer import layer_optimizer as layer_optimizer
from ._layer import samples_of as samples_of
from ._lists import list_scores as list_scores
from ._lists import listing as listing
from ._minibatch import average_gradients as average_gradients
from ._minibatch import check_sparse as check_sparse
from ._minibatch import densify_gradients as densify_gradients
from ._minibatch import estimate as estimate
from ._minibatch import relative_adam as relative_adam
from ._options import FitOptions as FitOptions
from ._options import Init as Init
from ._options import Ridge as Ridge
from ._options import Smooth as Smooth
from ._options import refuse_for as refuse_for
from ._options import smoothness as smoothness
from ._prepare import generator as generator
from ._prepare import solver_context as solver_context
from ._progress import Bar as Bar
from ._progress import announce as announce
from ._progress import progress_bar as progress_bar
from ._rank import MAX_RANK as MAX_RANK
from ._rank import RankSelection, select_rank
from ._rank import blank_model as blank_model
from ._rank import rank_selection as rank_selection
from ._result import FitResult
from ._scales import data_size as data_size
from ._scales import free_parameters as free_parameters
from ._scales import relative_residual as relative_residual
from ._scales import sweepable as sweepable
from ._scales import sweeps_within as sweeps_within
from ._side import SavedPrior as SavedPrior
from ._side import link_covariates as link_covariates
from ._side import pattern_covariates as pattern_covariates
from ._side import predicted_rows as predicted_rows
from ._solvers import SOLVERS as SOLVERS
from ._solvers import SolverChoice as SolverChoice
from ._solvers import check_optimizer as check_optimizer
from ._solvers import is_stepwise as is_stepwise
from ._solvers import iterate as iterate
from ._solvers import make_solver as make_solver
from ._solvers import polish as polish
from ._solvers import value_of as value_of
from ._starts import random_start as random_start
from ._steps import after_fit as after_fit
from ._steps import finish as finish
from ._steps import found_nothing as found_nothing
from ._steps import prepare as prepare
from ._steps import resume as resume

__all__ = ["Completion", "FitResult", "RankSelection", "complete", "fit", "fit_completion", "select_rank"]


def __getattr__(name: str) -> Any:
    """Completion lives in the layer above, and can be imported from here too."""
    if name in __all__:
        return getattr(importlib.import_module(".._completion", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
