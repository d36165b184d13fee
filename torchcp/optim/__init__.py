"""Solvers: each a `torch.optim.Optimizer` whose `step` is one iteration and whose `reason` says to stop."""

from ._admm import ADMM
from ._als import ALS
from ._base import StopReason
from ._gibbs import Gibbs
from ._lbfgs import LBFGS
from ._mm import MM
from ._ncg import NCG

__all__ = ["ADMM", "ALS", "LBFGS", "MM", "NCG", "Gibbs", "StopReason"]
