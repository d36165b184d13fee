"""Solvers: each a `torch.optim.Optimizer` whose `step` is one iteration and whose `reason` says to stop.

The names in `__all__` are public. The others serve the layers above.
"""

from ._admm import ADMM
from ._admm import fit_graph_weights as fit_graph_weights
from ._als import ALS
from ._balance import balance as balance
from ._base import Solver as Solver
from ._base import StopReason
from ._blocks import SweepSolver as SweepSolver
from ._blocks import serving_solver as serving_solver
from ._gibbs import Gibbs
from ._gibbs import last_draw as last_draw
from ._lbfgs import LBFGS
from ._mm import MM
from ._muon import Muon as Muon
from ._muon import muon_step as muon_step
from ._ncg import NCG
from ._sampling import Chain as Chain
from ._sampling import RatingChain as RatingChain
from ._sampling import design_matrix as design_matrix
from ._sampling import gram_matrix as gram_matrix
from ._sampling import transfer as transfer

__all__ = ["ADMM", "ALS", "LBFGS", "MM", "NCG", "Gibbs", "StopReason"]
