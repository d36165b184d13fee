"""Alternating least squares."""

from ..objective import Objective
from ._blocks import BlockSolver


class ALS(BlockSolver):
    """Alternating least squares over the known entries.

    A step solves, for each mode in turn, the normal equations of every row, under the bounds of a
    non-negative model. Parameters with `requires_grad=False` are left alone.

    Args:
        objective: One with a least-squares loss and no graphs.
        tol: Set `reason` once a step lowers the objective by at most this share of it.
        accelerate: Balance the components' scale, use momentum between sweeps, and at a high rank take a
            few steps of conjugate gradients for each row. With False, every step is the textbook sweep.

    Examples:
        >>> import torch
        >>> from torchcp import CP, Objective, Observations
        >>> solver = ALS(Objective(CP((3, 4), 1), Observations.from_dense(torch.ones(3, 4))))
        >>> bool(solver.step() < 1e-8)
        True
    """

    _SERVES = ("als",)

    def __init__(self, objective: Objective, *, tol: float = 1e-6, accelerate: bool = True) -> None:
        super().__init__(objective, tol, accelerate)
