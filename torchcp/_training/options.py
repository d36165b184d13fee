"""The options of a fit, as `fit` and `CompletionModule` take them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Literal

from torch import Tensor, nn
from torch.optim import Optimizer

from ..objective import Objective

Init = Literal["auto", "nvecs", "random", "snmf", "keep"]
Features = Mapping[Any, Any] | None  # by mode, a matrix or a DataFrame
Effort = Literal["quick", "normal", "thorough"]
Ridge = float | Literal["auto"]
Smooth = int | str | Sequence[int | str] | Mapping[int | str, float | Literal["auto"]] | None
SolverChoice = str | Callable[[Objective], Optimizer]
OptimizerChoice = Callable[[Iterable[Tensor]], Optimizer]

USUAL_RATE = 0.05  # the `learning_rate` of a driver's own batches


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """Each has the meaning that it has in `fit` or in `CompletionModule`."""

    loss: nn.Module | Mapping[str, nn.Module] | None = None
    solver: SolverChoice = "auto"
    optimizer: OptimizerChoice | None = None
    learning_rate: float | None = None
    init: Init = "auto"
    ridge: Ridge | Mapping[str, Ridge] = "auto"
    smooth: Smooth = None
    l1: Smooth = None
    starts: int = 1
    max_iter: int | None = None
    tol: float | None = None
    top_k: int | None = None
    effort: Effort = "normal"
    seed: int = 0

    def given(self) -> list[str]:
        """The names of those that ask for something."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        values["starts"] = None if self.starts == 1 else self.starts
        unasked = ("auto", "keep", "normal")
        return [name for name, value in values.items() if value is not None and value not in unasked]
