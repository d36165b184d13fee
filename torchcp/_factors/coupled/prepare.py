"""From the user's choices to a coupled problem that is ready for a solver."""

import copy
import dataclasses
import math
from collections.abc import Mapping

import torch

from ..._base.arguments import check_choice
from ..._base.warnings import DataWarning, warn
from ..._problem.coupled import (
    CoupledProblem,
    by_table,
    graphs_by_mode,
    losses_by_table,
    modes_of,
    with_shape,
)
from ..._problem.problem import Problem
from ..._training.context import generator, solver_context
from ..._training.holdout import validation_split
from ..._training.search import Search
from ...data._coupling import aligned_tables, aligned_with
from ...data._observations import Observations
from ...models._coupled import CoupledCP
from ...models._parts import model_copy
from ...models._sharing import Sharing
from ..advice import describe_slices
from ..auto import adopt
from ..evidence import dispersion, prior_precision
from ..minimisation import polish
from ..options import StartOptions, checked_choices, listed_modes
from ..prepare import prepare_plain
from ..scales import Scales, is_thin
from ..solvers import make_solver
from ..tuning import with_power
from .finish import fill_shared_from_neighbours, is_smooth, unknown_to_all
from .start import anchored, copied, draw_factors
from .weights import SWEEPS, TableWeights, narrow_tables

_WEAKEST = 0.01  # the first factor on mu, which then rises by strides up to 1
_STRIDE = 10.0
_STRIDES = 2
_HARMLESS = 0.001  # the share of the held-out loss that a stronger graph may cost
_CLEARLY = 0.1  # and that another table's start must gain
_SPARING_POWER = 0.5  # the `ridge_power` of a table with empty slices


def prepare_coupled(
    model: CoupledCP, data: Mapping[str, Observations], options: StartOptions
) -> CoupledProblem:
    """Each table is first fitted alone, which gives its penalties and a start."""
    init, seed = options.init, options.seed
    check_choice(init, "for a CoupledCP, init", ("auto", "random", "keep"))
    if options.features:
        raise ValueError("a CoupledCP takes no features; couple them as one more table")
    scout, losses = model_copy(model), losses_by_table(model, options.loss)
    tables, _, scout.labels = aligned_tables(data, model.shape, model.labels)
    graphs, ridges = graphs_by_mode(scout, options.graphs), by_table(model, options.ridge, "auto")
    held = {} if options.validation is None else held_by_table(scout, next(iter(tables)), options.validation)
    first = next(iter(tables))
    predicted = (
        [first] if len(tables[first]) < math.prod(tables[first].shape) else []
    )  # whose gaps need a ridge
    narrow = [
        name for name in narrow_tables(Sharing(scout)) if ridges[name] == "auto" and name not in predicted
    ]

    def fitted_alone(name: str) -> Problem:
        part = copy.deepcopy(Sharing(scout).plain_part(name))
        given = StartOptions(
            loss=losses[name],
            ridge=ridges[name],
            smooth=modes_of(model, name, listed_modes(options.smooth, "smooth")),
            l1=modes_of(model, name, listed_modes(options.l1, "l1")),
            validation=held.get(name),
            seed=seed,
            distributed=options.distributed,
            advise=False,
        )
        fitted = prepare_plain(part, tables[name], checked_choices(part, tables[name], given))
        return _sparing_empty_slices(fitted, keep_prior=bool(narrow)) if ridges[name] == "auto" else fitted

    alone = {name: fitted_alone(name) for name in tables}
    with solver_context(model.factors[0].device):
        losses, random = {name: each.loss for name, each in alone.items()}, generator(seed)
        settings = {name: each.settings() | {"coupling": _WEAKEST} for name, each in alone.items()}
        for name in narrow:  # alone it may have seemed all noise, and its ridge would leave nothing to weigh
            settings[name] |= {"ridge": 0.0, "ridge_power": 0.0}
        problem = CoupledProblem(scout, tables, losses, graphs, settings, distributed=options.distributed)
        if options.solver is not None:
            make_solver(options.solver, problem)
        _advise(problem)
        starts = [copied(problem)] if init == "keep" else [anchored(problem, t, alone, random) for t in alone]
        costs = list(map(TableWeights(alone, ridges, narrow).settle, starts))
        problem = _chosen(starts, costs, held.get(first), seed)
        if init == "random":
            draw_factors(problem, random)
        Sharing(model).expect_graphs(graphs)
        if init != "keep":
            adopt(model, problem.model)
        model.labels = scout.labels
        return problem.variant(model)


@torch.no_grad()
def _sparing_empty_slices(alone: Problem, *, keep_prior: bool) -> Problem:
    """A ridge that stands up to a table's entries would crush the rows that only other tables know.

    With `keep_prior` those rows keep the ridge of the evidence, since a narrow table cannot determine them.
    """
    counts = [alone.entries.counts(mode) for mode in range(len(alone.model.shape))]
    typical = [float(each.clamp(min=1).mean()) for each in counts if not each.all()]
    if not typical or alone.penalty.ridge_power:
        return alone
    evidence = prior_precision(alone, Scales(alone)) * dispersion(alone) if keep_prior else 0.0
    if not (evidence and alone.ridge):
        return with_power(alone, _SPARING_POWER)
    power = math.log(alone.ridge / evidence) / math.log(max(*typical, 2))
    return with_power(alone, min(max(power, 0.0), _SPARING_POWER))


def held_by_table(
    model: CoupledCP, first: str, validation: Observations | Mapping[str, Observations]
) -> dict[str, Observations]:
    """The validation entries under the model's labels. Those without a table's name are of the `first`."""
    given = validation if isinstance(validation, Mapping) else {first: validation}
    table = Sharing(model).table
    return {
        name: aligned_with(name, each, model.shape[table(name)], model.labels) for name, each in given.items()
    }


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
    scored = first.variant(graphs=False).variant(data=held)

    def judge(trial: CoupledProblem) -> tuple[CoupledProblem, float]:
        polish(trial, 3 * SWEEPS)
        finished = copied(trial)
        fill_shared_from_neighbours(finished)
        return trial, float(scored.data_term.value(finished.tables[name].model))

    def stronger(trial: CoupledProblem, factor: float) -> CoupledProblem:
        return _coupled_by(copied(trial), factor * trial.tables[name].penalty.coupling)

    searches = []
    for start in starts:
        trial = copied(start)
        trial.tables[name] = trial.tables[name].variant(data=train.data)
        searches.append(Search(_coupled_by(trial, _WEAKEST if trial.graphs else 1.0), judge, -_HARMLESS))
        if trial.graphs:
            searches[-1].climb(stronger, _STRIDE, most=_STRIDES)
    errors = [each.error + _CLEARLY * abs(each.error) * (place > 0) for place, each in enumerate(searches)]
    place = errors.index(min(errors))
    return _coupled_by(starts[place], searches[place].best.tables[name].penalty.coupling)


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
