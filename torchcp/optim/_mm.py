"""Alternating majorisation-minimisation."""

from ..objective import Objective
from ._blocks import BlockSolver


class MM(BlockSolver):
    """The solver of CPAL1, for the smoothed L1, Huber, Cauchy and Bernoulli losses.

    For each mode in turn, a step bounds the loss from above by a weighted sum of squares that touches
    it at the current model, and solves every row of that. For the smoothed L1 the weights are
    (r^2 + eps)^(-1/2). The objective never rises. With least squares this is `ALS`, whose arguments
    it shares.

    Examples:
        >>> import torch
        >>> from torchcp import CPAL1, Objective, Observations
        >>> solver = MM(Objective(CPAL1((3, 4), 1), Observations.from_dense(torch.ones(3, 4))))
        >>> bool(solver.step() >= solver.step())
        True
    """

    _SERVES = ("als", "mm")

    def __init__(self, objective: Objective, *, tol: float = 1e-6, accelerate: bool = True) -> None:
        super().__init__(objective, tol, accelerate)
