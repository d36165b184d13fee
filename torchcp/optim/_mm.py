"""Alternating majorisation-minimisation."""

from torch import Tensor

from .._problem.counts import CountTerm
from .._problem.rows import RowSystems
from ..objective import Objective
from ._blocks import BlockSolver


class MM(BlockSolver):
    """The solver of CPAL1, for the smoothed L1, Huber, Cauchy and Bernoulli losses.

    For each mode in turn, a step bounds the loss from above by a weighted sum of squares that touches
    it at the current model, and solves every row of that. For the smoothed L1 the weights are
    (r^2 + eps)^(-1/2). The objective never rises. With least squares this is `ALS`, whose arguments
    it shares.

    It also serves `PoissonLoss(absent="zero")`. There each row takes Newton's step, shortened to the minimum
    of a bound on the loss along it.

    Examples:
        >>> import torch
        >>> from torchcp import CPAL1, Objective, Observations
        >>> solver = MM(Objective(CPAL1((3, 4), 1), Observations.from_dense(torch.ones(3, 4))))
        >>> bool(solver.step() >= solver.step())
        True
    """

    _SERVES = ("als", "mm")
    _SERVES_COUNTS = True

    def __init__(self, objective: Objective, *, tol: float = 1e-6, accelerate: bool = True) -> None:
        super().__init__(objective, tol, accelerate)

    @property
    def _counts(self) -> bool:
        return self._problem.parts[0].traits.absent_counts

    def _update(self, systems: RowSystems) -> None:
        if not self._counts:
            super()._update(systems)
            return
        before = systems.block.current.clone()
        systems.solve()
        term = CountTerm(self._problem.entries, self._problem.loss)
        term.shorten(systems.block, before, together=systems.link is not None)

    def _push(self, earlier: list[Tensor], weight: float) -> None:
        if not self._counts:
            super()._push(earlier, weight)
            return
        for variable, before in zip(self._variables(), earlier):  # no rate may reach zero
            variable.copy_(variable.lerp(before, -weight).maximum(variable / 2))
