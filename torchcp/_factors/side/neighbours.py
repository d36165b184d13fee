"""The row of a slice without entries, from the rows of its neighbours in a graph."""

import math

import torch
from torch import Tensor

from ..._problem.block import biased_rows, set_rows
from ..._problem.problem import Problem
from ..._space.kriging import Kriging, sampled_design, spread_over
from ..._space.spaces import Network
from ...data._graph import Graph
from ...models._parts import is_bounded, kernel_factors

_JUDGES = 2048


def take_rows_from_neighbours(
    problem: Problem, mode: int, graph: Graph, guesses: Tensor | None = None
) -> None:
    """Give the slices that have links but no entries the kriging of their neighbours' rows.

    That is done only if it would serve the slices that have entries better, were each in turn to have none.

    Args:
        guesses: What the fit makes of each row without its entries. By default that is the row that best
            explains its links, as in a `CGTF`.
    """
    model, known = problem.model, problem.entries.counts(mode) > 0
    if known.all() or problem.traits.absent_weight or problem.penalty.smooth.get(mode):
        return
    network = Network(graph.to(known.device))
    lost, judges = ((flags & network.linked()).nonzero()[:, 0] for flags in (~known, known))
    if not (len(lost) and len(judges)):
        return
    rows, judges = biased_rows(model, mode), spread_over(judges, _JUDGES)
    if guesses is None:
        guesses = _link_rows(problem, mode)
    design = sampled_design(kernel_factors(model, mode), mode)[: rows.shape[1]]
    kriging = Kriging.chosen([network], rows, known[:, None], design)
    kriged, guessed = (
        ((each - rows[judges]) @ design).abs().sum()
        for each in (kriging(rows, known, judges), guesses[judges])
    )
    if not kriged < guessed:
        return
    rows[lost] = kriging(rows, known, lost)
    rows[:, : model.rank].clamp_(min=0 if is_bounded(model, mode) else -math.inf)
    set_rows(model, mode, rows)


def _link_rows(problem: Problem, mode: int) -> Tensor:
    """Each row that minimises the graph's term and the ridge, given all other rows."""
    factor, weight = problem.model.factors[mode], 2 * problem.graph_strengths[mode]
    shares = problem.penalty.row_weights(mode, problem.entries.counts)  # the least is an empty slice's
    ridge = problem.penalty.strength(mode) * (1 if shares is None else shares.min())
    ridge = ridge * factor.new_ones(factor.shape[1]).diag()
    rows = torch.zeros_like(biased_rows(problem.model, mode))
    sides = [torch.zeros_like(factor), factor * problem.graph_weights(mode)]
    squares = problem.graph_squares(mode)
    for part, gram, gradient in squares.row_systems(sides, squares.layout(0)):
        rows[part, : factor.shape[1]] = squares.kernels.solve_rows(
            weight * gram + ridge, weight * gradient, torch.zeros_like(gradient)
        )
    return rows
