"""The row of a slice without entries, from the rows of its neighbours in a graph.

Neighbours stand in for the fit's own guess only if they would serve the slices that have entries better,
were each of those in turn to have none.
"""

import itertools
import math
from collections.abc import Callable
from functools import cached_property
from typing import TypedDict

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from ..._problem.block import Block, biased_rows, set_rows
from ..._problem.problem import Problem
from ..._space.kriging import Kriging, Stencil, sampled_design, spread_over, weighted_rows
from ..._space.spaces import Network
from ...data._graph import Graph
from ...models._parts import is_bounded, kernel_factors

_JUDGES = 2048
_LINKS = 32  # the strongest of a node
_POWERS, _DAMPINGS = (1.0, 2.0, 4.0), (0.01, 0.3, 1.0, 3.0)


class Averaging(TypedDict):
    """A weighted mean of neighbours' rows. Unlike kriging, it needs no links among those neighbours.

    Attributes:
        power: Of the links' weights, as shares of the node's strongest.
        damping: The weight of the mode's mean row.
    """

    power: float
    damping: float


class Neighbours:
    """The graph of one mode of a problem. It serves that problem's variants with other models too.

    Args:
        known: The slices whose rows come from data. By default, those with entries in this problem.
    """

    def __init__(self, problem: Problem, mode: int, graph: Graph, known: Tensor | None = None) -> None:
        self._problem = problem
        self._mode = mode
        self._graph = graph
        self._known = problem.entries.counts(mode) > 0 if known is None else known
        informed_otherwise = problem.traits.absent_weight or problem.penalty.smooth.get(mode)
        self._applies = problem.model.factors[mode].requires_grad and not informed_otherwise

    def fill(self, problem: Problem, guesses: Tensor | None = None) -> None:
        """Give the slices that have links but no entries the kriging of their neighbours' rows.

        Args:
            guesses: What the fit makes of each row without its entries. By default that is the row that best
                explains its links, as in a `CGTF`.
        """
        if not self._applies or self._known.all() or not len(self._judges):
            return
        lost = (~self._known & self._network.linked()).nonzero()[:, 0]
        if not len(lost):
            return
        if guesses is None:
            guesses = _link_rows(problem, self._mode)
        model = problem.model
        rows = biased_rows(model, self._mode)
        error_of = self._judge(problem, rows)
        if error_of(weighted_rows(rows, self._known, self._stencils)) < error_of(guesses[self._judges]):
            rows[lost] = self._kriging(rows, self._known, lost)
            rows[:, : model.rank].clamp_(min=0 if is_bounded(model, self._mode) else -math.inf)
            set_rows(model, self._mode, rows)

    def best_averaging(self) -> Averaging | None:
        """For slices that come later; or None if the rows that explain their links would be better."""
        if not self._applies or not len(self._judges):
            return None
        problem = self._problem
        rows = biased_rows(problem.model, self._mode)
        error_of = self._judge(problem, rows)
        best, lowest = None, error_of(_link_rows(problem, self._mode)[self._judges])
        for power, damping in itertools.product(_POWERS, _DAMPINGS):
            averaging = Averaging(power=power, damping=damping)
            error = error_of(averaged(self._network, rows, self._known, self._judges, averaging))
            if error < lowest:
                best, lowest = averaging, error
        return best

    def _judge(self, problem: Problem, rows: Tensor) -> Callable[[Tensor], float]:
        """From guesses at the judges' rows to their error, in some cells of their slices."""
        own, design = rows[self._judges], self._design(problem)
        return lambda guesses: float(((guesses - own) @ design).abs().sum())

    def _design(self, problem: Problem) -> Tensor:
        model = problem.model
        return sampled_design(kernel_factors(model, self._mode), self._mode)[: model.rank + model.bias]

    @cached_property
    def _network(self) -> Network:
        return Network(self._graph.to(self._known.device))

    @cached_property
    def _judges(self) -> Tensor:
        return spread_over((self._known & self._network.linked()).nonzero()[:, 0], _JUDGES)

    @cached_property
    def _kriging(self) -> Kriging:
        rows = biased_rows(self._problem.model, self._mode)
        return Kriging.chosen([self._network], rows, self._known[:, None], self._design(self._problem))

    @cached_property
    def _stencils(self) -> list[Stencil]:
        return list(self._kriging.stencils(self._known, self._judges))


def neighbours_in(problem: Problem) -> dict[int, Neighbours]:
    """By mode, for the graphs that are terms of the objective."""
    return {mode: Neighbours(problem, mode, graph) for mode, graph in problem.graphs.items()}


def fill_from_neighbours(problem: Problem) -> None:
    """As the finish does. Before that, the rows of held-out slices say little about a model."""
    for neighbours in neighbours_in(problem).values():
        neighbours.fill(problem)


def averaged(network: Network, rows: Tensor, known: Tensor, nodes: Tensor, averaging: Averaging) -> Tensor:
    """The rows of some nodes, each from those of its known neighbours."""
    ends, weights = network.links(nodes, _LINKS)
    weights = weights.to(rows) * known[ends]
    weights = (weights / weights.amax(1, keepdim=True)).nan_to_num() ** averaging["power"]
    mean = rows[known].mean(0)
    sums = embedding_bag(ends.clamp(min=0), rows - mean, mode="sum", per_sample_weights=weights)
    return mean + sums / (weights.sum(1, keepdim=True) + averaging["damping"])


def _link_rows(problem: Problem, mode: int) -> Tensor:
    """Each row that minimises the graph's term and the ridge, given all other rows."""
    factor, weight = problem.model.factors[mode], 2 * problem.graph_strengths[mode]
    ridge = problem.ridge_term().quadratic(Block(problem.model, mode)).curvature[0, : factor.shape[1]].diag()
    if problem.penalty.row_weights(mode, problem.entries.counts) is not None:  # as if it had no entries
        ridge = ridge / problem.entries.counts(mode)[0].clamp(min=1) ** problem.penalty.ridge_power
    rows = torch.zeros_like(biased_rows(problem.model, mode))
    sides = [torch.zeros_like(factor), factor * problem.graph_weights(mode)]
    squares = problem.graph_squares(mode)
    for part, gram, gradient in squares.row_systems(sides, squares.layout(0)):
        rows[part, : factor.shape[1]] = squares.kernels.solve_rows(
            weight * gram + ridge, weight * gradient, torch.zeros_like(gradient)
        )
    return rows
