"""Solvers. Each is a ``torch.optim.Optimizer`` whose ``step`` is one iteration and that says why it stopped."""

from torchcp.optim._base import StopReason
from torchcp.optim._lbfgs import LBFGS
from torchcp.optim._ncg import NCG

__all__ = ["LBFGS", "NCG", "StopReason"]
