"""How much each of the coupled tables counts."""

import dataclasses
import math
from collections.abc import Collection, Mapping
from typing import Any

import torch

from ..._base.precision import widest
from ..._problem.coupled import CoupledProblem
from ..._problem.problem import Problem
from ...models._sharing import Sharing
from ..evidence import dispersion, prior_precision
from ..minimisation import polish
from ..scales import Scales, data_size, sweepable

_ROUNDS, SWEEPS = 3, 10  # of weighing the tables, and in each
_FAINT = 0.1  # of the ridge that the evidence would give a table alone
_NARROW = 3  # columns for each component


class TableWeights:
    """Weighs each table by its noise in the joint fit, so that one at odds with the rest counts little.

    A ridge that was chosen for a table alone is raised to what the evidence asks for at that noise. A
    narrow matrix cannot tell its signal from its noise alone. It gets a faint ridge, and leaves the prior of
    its rows to the wider table, which knows all components.
    """

    def __init__(
        self, alone: Mapping[str, Problem], ridges: Mapping[str, Any], narrow: Collection[str]
    ) -> None:
        self._ridges = {
            name: (0.0, _faint_precision(own))
            if name in narrow
            else (own.ridge, prior_precision(own, Scales(own)))
            for name, own in alone.items()
            if ridges[name] == "auto"
        }

    def settle(self, problem: CoupledProblem) -> float:
        """Make some rounds of sweeps and new weights, and return minus twice the log-likelihood."""
        self._weigh(problem, dict.fromkeys(problem.tables, 0.0))
        for _ in range(_ROUNDS):
            polish(problem, SWEEPS)
            cost = self._weigh(problem, _absorbed(problem))
        return cost

    def _weigh(self, problem: CoupledProblem, absorbed: Mapping[str, float]) -> float:
        cost = 0.0
        for name, table in problem.tables.items():
            variance = dispersion(table, absorbed[name])
            problem.weights[name] = problem.model.importance.get(name, 1.0) / variance
            if name in self._ridges:
                least, precision = self._ridges[name]
                table.penalty = dataclasses.replace(table.penalty, ridge=max(least, precision * variance))
            cost += table.entries.count * math.log(variance)
        return cost


def narrow_tables(sharing: Sharing) -> list[str]:
    """The matrices that have few columns for the rank, and share their rows with a wider table."""
    long_modes = {}
    for name, modes in sharing.model.shape.items():
        sizes = dict(zip(sharing.members[name], modes.values()))
        if len(sizes) == 2 and min(sizes.values()) < min(_NARROW * sharing.model.rank, max(sizes.values())):
            long_modes[name] = max(sizes, key=sizes.__getitem__)
    return [name for name, mode in long_modes.items() if set(sharing.places(mode)) - set(long_modes)]


def _faint_precision(table: Problem) -> float:
    """A share of the precision of the factors' elements, if equal components made up the table."""
    return _FAINT * Scales(table).precision(data_size(sweepable(table)) / math.sqrt(table.model.rank))


def _absorbed(problem: CoupledProblem) -> dict[str, float]:
    """For each table, the parameters that it determines over its entries. It shares each by its curvature."""
    parameters = dict.fromkeys(problem.tables, 0.0)
    for mode, factor in enumerate(problem.model.factors):
        curvatures = {}
        for name, place in problem.sharing.places(mode).items() if factor.requires_grad else ():
            table = problem.tables[name]
            systems = table.data_term.row_systems(table.rows(place).block)
            diagonals = [gram.diagonal(dim1=1, dim2=2).to(widest(gram), copy=True) for _, gram, _ in systems]
            curvatures[name] = problem.weights[name] * torch.cat(diagonals)
        for name, own in curvatures.items():
            parameters[name] += float((own / sum(curvatures.values())).nansum())
    return {name: count / problem.tables[name].entries.count for name, count in parameters.items()}
