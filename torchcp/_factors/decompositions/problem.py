"""Least squares for a decomposition that brings its own sweep."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from ..._problem.problem import Problem
from ..._problem.rows import RowSystems
from ..._training.options import Init
from ...data._observations import Observations
from ..minimisation import polish

_ROUNDS, _ROUND_SWEEPS = 12, 8  # of lowering the ridge
_STILL_FALLING = 0.8  # what a round must leave of it
_MOST_ABSORBED = 0.75  # of the noise, by the parameters


class SweptProblem(Problem, ABC):
    """Half the weighted squares of the residuals, plus ridge / 2 times the sum of the squares of all cells.

    That ridge does not depend on how the factors are rotated or scaled, and it keeps the model from growing
    where nothing is known. `ALS` adds its safeguard, momentum and stopping rule to the `sweep`.
    """

    model: Any

    @property
    def autograd_reason(self) -> None:
        return None

    def value(self) -> Tensor:
        """The objective in float64."""
        misfit = self.misfit()
        return (misfit + self.ridge / 2 * self.energy() if self.ridge else misfit) / self.divisor

    def sweep(self, update: Callable[[RowSystems], None]) -> None:
        self.improve()

    def project(self) -> None:
        """A sweep restores the constraints by itself."""

    def balance(self) -> None:
        """No scale bears on the ridge."""

    def scoring(self, data: Observations) -> Problem:
        return Problem(self.model, data, self.loss)

    def settled(self) -> Self:
        """The problem with its model improved under a ridge that is lowered to what the noise asks for."""
        problem = self.penalised(ridge=self._evidence_ridge())
        for _ in range(_ROUNDS if problem.ridge else 0):
            polish(problem, _ROUND_SWEEPS)
            before, problem = problem.ridge, problem.penalised(ridge=problem._evidence_ridge())  # noqa: SLF001
            if not problem.ridge < _STILL_FALLING * before:
                break
        return problem

    def _evidence_ridge(self) -> float:
        """It shrinks the gaps by the share of the model that is fitted noise. Without gaps it is zero."""
        entries = self.entries
        known = min(entries.count / self.cells, 1.0)
        if known == 1 or not entries.mean_square:
            return 0.0
        absorbed = min(self.free_parameters / entries.count, _MOST_ABSORBED)
        unexplained = 2 * float(self.misfit()) / (entries.mean_square * entries.weight)
        return entries.weight / self.cells * (1 - known) * unexplained * absorbed / (1 - absorbed)

    def restart(self, random: torch.Generator) -> None:
        """A further start."""
        self.start("random", random)

    @property
    def cells(self) -> int:
        """How many the model describes."""
        return math.prod(self.model.shape)

    @property
    @abstractmethod
    def free_parameters(self) -> int: ...

    @abstractmethod
    def misfit(self) -> Tensor:
        """Half the weighted sum of the squared residuals, in float64."""

    @abstractmethod
    def energy(self) -> Tensor:
        """The sum of the squares of all of the model's cells, in float64."""

    @abstractmethod
    def improve(self) -> None:
        """Lower the objective in each part of the model in turn."""

    @abstractmethod
    def advise(self) -> None:
        """Refuse data that the model cannot describe, and warn of data that cannot determine it."""

    @abstractmethod
    def start(self, init: Init, random: torch.Generator) -> None:
        """Replace the model's parameters."""

    @abstractmethod
    def finish(self, *, canonical: bool) -> None:
        """Fill the slices that nothing informs, and fix the order, signs and scales."""
