"""Small problems on a device, which the host solves sooner: each of their short steps would be a launch."""

from .._problem.problem import Problem
from ..losses._base import is_builtin
from ..models._parts import model_copy

_SMALL = 100_000  # entries, rows and edges


def where_fastest(problem: Problem) -> Problem:
    """The problem itself, or if it is small and on another device, a copy of it and its model on the CPU."""
    model = problem.model
    if problem.autograd_reason or not is_builtin(problem.loss) or problem.coupled:
        return problem
    if model.factors[0].is_cpu or problem.entries.shards.active:
        return problem
    size = problem.entries.count + sum(model.shape) + sum(len(g.edges) for g in problem.graphs.values())
    if size > _SMALL or problem.side:
        return problem
    return problem.variant(model_copy(model).cpu(), data=problem.data.to("cpu"))
