"""Solvers: each a `torch.optim.Optimizer` whose `step` is one iteration and whose `reason` says to stop.

The names in `__all__` are public. The others serve the layers above.
"""

from ._admm import ADMM
from ._als import ALS
from ._base import StopReason
from ._gibbs import Gibbs
from ._gibbs import last_draw as last_draw
from ._lbfgs import LBFGS
from ._mm import MM
from ._ncg import NCG
from ._sampling import Chain as Chain
from ._sampling import RatingChain as RatingChain
from ._sampling import design_matrix as design_matrix
from ._sampling import gram_matrix as gram_matrix
from ._sampling import transfer as transfer

__all__ = ["ADMM", "ALS", "LBFGS", "MM", "NCG", "Gibbs", "StopReason"]
