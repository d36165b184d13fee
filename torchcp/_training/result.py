"""What `fit` returns."""

from dataclasses import dataclass, field
from typing import Any

from torch import nn

from ..optim._base import StopReason


@dataclass(frozen=True)
class FitResult:
    """How the best start of a fit went.

    Attributes:
        reason: Why the solver stopped.
        history: The objective after each iteration.
        evaluations: How often the solver evaluated the objective.
        solver: The solver's name.
        loss: The loss, with the width that was chosen for a robust one.
        settings: The penalties that were used: `Objective(model, data, loss, graphs=graphs, **settings)`
            is what was minimised. For sampled ratings they are the ridges nearest to the learned priors.
        validation_history: The mean loss on the validation entries after each iteration, if given.
        start_values: The objective that each start reached.
        agreement: The factor match score of each other start with the best. Values near 1 say that
            the minimum was found, and not that its components mean anything; see `diagnostics.stability`.

    Examples:
        >>> from torchcp import CP, fit, synthetic
        >>> data = synthetic.random_problem((12, 12, 12), 2, missing=0.5).data
        >>> result = fit(CP(data.shape, rank=2), data)
        >>> result.converged, result.solver
        (True, 'als')
    """

    reason: StopReason
    history: list[float] = field(repr=False)
    evaluations: int
    solver: str
    loss: nn.Module
    settings: dict[str, Any]
    validation_history: list[float] = field(repr=False)
    start_values: list[float]
    agreement: list[float]

    @property
    def converged(self) -> bool:
        return self.reason.converged

    @property
    def iterations(self) -> int:
        return len(self.history)

    @property
    def value(self) -> float:
        """The objective at the end."""
        return min(self.start_values)

    @property
    def ridge(self) -> float:
        return self.settings["ridge"]
