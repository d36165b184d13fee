"""How much each of the coupled tables counts."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

from ..._problem import CoupledProblem, Problem
from .._evidence import dispersion, prior_precision
from .._scales import Scales
from .._solvers import polish

_ROUNDS, SWEEPS = 6, 10  # of weighing the tables, and in each
_SETTLED = 0.05  # a change in the logarithm of every weight


class TableWeights:
    """Weighs each table by its noise in the joint fit, so that one at odds with the rest counts little.

    A ridge that was chosen for a table alone is raised to what the evidence asks for at that noise.
    """

    def __init__(self, alone: Mapping[str, Problem], ridges: Mapping[str, Any]) -> None:
        self._ridges = {
            name: (own.ridge, prior_precision(own, Scales(own)))
            for name, own in alone.items()
            if ridges[name] == "auto"
        }

    def settle(self, problem: CoupledProblem) -> float:
        """Make some rounds of sweeps and new weights, and return minus twice the log-likelihood."""
        self._weigh(problem)
        for _ in range(_ROUNDS):
            before = dict(problem.weights)
            polish(problem, SWEEPS)
            cost = self._weigh(problem)
            if all(abs(math.log(problem.weights[name] / before[name])) < _SETTLED for name in before):
                break
        return cost

    def _weigh(self, problem: CoupledProblem) -> float:
        cost = 0.0
        for name, table in problem.tables.items():
            variance = dispersion(table)
            problem.weights[name] = problem.model.importance.get(name, 1.0) / variance
            if name in self._ridges:
                least, precision = self._ridges[name]
                table.penalty = dataclasses.replace(table.penalty, ridge=max(least, precision * variance))
            cost += table.entries.count * math.log(variance)
        return cost
