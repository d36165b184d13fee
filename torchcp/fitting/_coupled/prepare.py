"""From the user's choices to a coupled problem that is ready for a solver."""

import copy
import dataclasses
from collections.abc import Mapping
from typing import Any

from ..._base import DataWarning, check_choice, warn
from ..._problem import CoupledProblem, by_table, graphs_by_mode, losses_by_table, modes_of, with_shape
from ..._validation import validation_split
from ...data import Graph, Observations, aligned_tables, aligned_with
from ...models import CoupledCP, Sharing, model_copy
from .._advice import describe_slices
from .._auto import adopt
from .._options import Init, listed_modes
from .._prepare import generator, prepare, solver_context
from .._scales import is_thin
from .._solvers import SolverChoice, make_solver, polish
from .finish import is_smooth, unknown_to_all
from .start import anchored, copied, draw_factors
from .weights import SWEEPS, TableWeights

_COUPLINGS = (0.01, 0.1, 1.0)  # factors on mu
# Shares of the held-out loss: what a stronger graph may cost, and what another table's start must gain.
_HARMLESS, _CLEARLY = 0.001, 0.1


def prepare_coupled(
    model: CoupledCP,
    data: Mapping[str, Observations],
    graphs: Mapping[Any, Graph] | None,
    loss: Any,
    *,
    features: Any,
    solver: SolverChoice | None,
    minimise: bool,
    init: Init,
    ridge: Any,
    smooth: Any,
    l1: Any,
    validation: Any,
    seed: int,
    distributed: bool,
) -> CoupledProblem:
    """As `prepare`. Each table is first fitted alone, which gives its penalties and a start."""
    check_choice(init, "for a CoupledCP, init", ("auto", "random", "keep"))
    if features:
        raise ValueError("a CoupledCP takes no features; couple them as one more table")
    scout, losses = model_copy(model), losses_by_table(model, loss)
    tables, _, scout.labels = aligned_tables(data, model.shape, model.labels)
    graphs, ridges, held = graphs_by_mode(scout, graphs), by_table(model, ridge, "auto"), {}
    if validation is not None:
        given = validation if isinstance(validation, Mapping) else {next(iter(tables)): validation}
        held = {
            t: aligned_with(t, each, model.shape[Sharing(model).table(t)], scout.labels)
            for t, each in given.items()
        }
    alone = {
        name: prepare(
            copy.deepcopy(Sharing(scout).plain_part(name)),
            tables[name],
            loss=losses[name],
            ridge=ridges[name],
            smooth=modes_of(model, name, listed_modes(smooth, "smooth")),
            l1=modes_of(model, name, listed_modes(l1, "l1")),
            validation=held.get(name),
            seed=seed,
            distributed=distributed,
            advise=False,
        )
        for name in tables
    }
    with solver_context(model.factors[0].device):
        settings, random = {name: each.settings() for name, each in alone.items()}, generator(seed)
        losses = {name: each.loss for name, each in alone.items()}
        settings = {name: own | {"coupling": _COUPLINGS[0]} for name, own in settings.items()}
        problem = CoupledProblem(scout, tables, losses, graphs, settings, distributed=distributed)
        if solver is not None:
            make_solver(solver, problem)
        _advise(problem)
        starts = [copied(problem)] if init == "keep" else [anchored(problem, t, alone, random) for t in alone]
        costs = list(map(TableWeights(alone, ridges).settle, starts))
        problem = _chosen(starts, costs, held.get(next(iter(tables))), seed)
        if init == "random":
            draw_factors(problem, random)
        Sharing(model).expect_graphs(graphs)
        if init != "keep":
            adopt(model, problem.model)
        model.labels = scout.labels
        return problem.variant(model)


def _chosen(
    starts: list[CoupledProblem], costs: list[float], held: Observations | None, seed: int
) -> CoupledProblem:
    """The likeliest of the starts, with the graphs' coupling set.

    Real tables and graphs share their factors only roughly, so the likelihood makes too much of them. Where
    the first table cannot outweigh them, its held-out entries decide.
    """
    name, first = next(iter(starts[0].tables.items()))
    train, held = first, None if held is None else with_shape(held, first.model.shape)
    if starts[0].graphs or is_thin(first):
        train, held = validation_split(first, held, seed)
    if held is None:
        return _coupled_by(starts[costs.index(min(costs))], 1.0)
    scored, errors = first.variant(graphs=False).variant(data=held), {}
    for place, start in enumerate(starts):
        trial = copied(start)
        trial.tables[name] = trial.tables[name].variant(data=train.data)
        for coupling in _COUPLINGS if trial.graphs else [1.0]:
            polish(_coupled_by(trial, coupling), 3 * SWEEPS)
            error = float(scored.data_term.value(trial.tables[name].model))
            errors[place, -coupling] = error + _CLEARLY * abs(error) * (place > 0)
    least = min(errors.values())
    place, negated = min(choice for choice in errors if not errors[choice] > least + _HARMLESS * abs(least))
    return _coupled_by(starts[place], -negated)


def _coupled_by(problem: CoupledProblem, coupling: float) -> CoupledProblem:
    for table in problem.tables.values():
        table.penalty = dataclasses.replace(table.penalty, coupling=coupling)
    return problem


def _advise(problem: CoupledProblem) -> None:
    for mode in range(len(problem.model.modes)):
        if (empty := unknown_to_all(problem, mode)).any() and not is_smooth(problem, mode):
            name, place = problem.sharing.owner(mode)
            warn(
                f"in table {name!r}, {describe_slices(problem.data[name], place, empty)}. No other table has "
                "them either, so they are predicted as the mode's average slice",
                DataWarning,
            )
