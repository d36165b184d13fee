"""Solvers: each a ``torch.optim.Optimizer`` that makes one iteration a step and says why it stopped."""

from ._base import StopReason
from ._lbfgs import LBFGS
from ._ncg import NCG

__all__ = ["LBFGS", "NCG", "StopReason"]
