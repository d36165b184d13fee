"""The start, the weights and the finish of a coupled fit."""

import copy
import dataclasses
import math
import statistics
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._base import DataWarning, check_choice, warn, wide, widest
from .._problem import (
    CoupledProblem,
    Problem,
    by_table,
    graphs_by_mode,
    losses_by_table,
    modes_of,
    with_shape,
)
from ..data import Graph, Observations, aligned_tables, aligned_with
from ..models import CP, CoupledCP, is_bounded
from ..optim import balance
from ._advice import describe_slices, unknown_slices
from ._auto import adopt
from ._evidence import LEAST_NOISE, dispersion, noise_level, prior_precision
from ._finish import interpolate_rows
from ._holdout import LEAST_ENTRIES, hold_out
from ._prepare import Init, generator, listed_modes, prepare, training_mode
from ._scales import PLENTIFUL, Scales, component_sizes, data_size, support
from ._solvers import SolverChoice, make_solver, polish
from ._starts import start_graph_weights, sweepable

_ROUNDS, _SWEEPS = 6, 10  # of weighing the tables, and in each
_SETTLED = 0.05  # a change in the logarithm of every weight
_MOST_ABSORBED = 0.9  # of a table's entries, by its share of the parameters
_COUPLINGS = (0.01, 0.1, 1.0)  # factors on mu
# Shares of the held-out loss: what a stronger graph may cost, and what another table's start must gain.
_HARMLESS, _CLEARLY = 0.001, 0.1
_SIGNIFICANT = 2.0  # times the size of a component that fits noise by chance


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
    scout, losses = copy.deepcopy(model, {id(model.labels): model.labels}), losses_by_table(model, loss)
    tables, _, scout.labels = aligned_tables(data, model.shape, model.labels)
    graphs, ridges, held = graphs_by_mode(scout, graphs), by_table(model, ridge, "auto"), {}
    if validation is not None:
        given = validation if isinstance(validation, Mapping) else {next(iter(tables)): validation}
        held = {
            t: aligned_with(t, each, model.shape[model._table(t)], scout.labels) for t, each in given.items()
        }
    alone = {
        name: prepare(
            _own_model(scout, name),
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
    with training_mode(model.factors[0].device):
        settings, random = {name: each.settings() for name, each in alone.items()}, generator(seed)
        losses = {name: each.loss for name, each in alone.items()}
        settings = {name: own | {"coupling": _COUPLINGS[0]} for name, own in settings.items()}
        problem = CoupledProblem(scout, tables, losses, graphs, settings, distributed=distributed)
        if solver is not None:
            make_solver(solver, problem)
        _advise(problem)
        starts = (
            [_copied(problem)] if init == "keep" else [_anchored(problem, t, alone, random) for t in alone]
        )
        costs = list(map(_TableWeights(alone, ridges).settle, starts))
        problem = _chosen(starts, costs, held.get(next(iter(tables))), seed)
        if init == "random":
            random_restart(problem, random)
        model._expect_graphs(graphs)
        if init != "keep":
            adopt(model, problem.model)
        model.labels = scout.labels
        return problem.variant(model)


def random_restart(problem: CoupledProblem, random: torch.Generator) -> None:
    _extend(problem, set(), random, fitted=False)


def finish_coupled(problem: CoupledProblem, *, canonical: bool) -> None:
    """As `finish`. The components are in the order of their sizes in the first table."""
    model = problem.model
    for mode, factor in enumerate(model.factors):
        if factor.requires_grad and (empty := _unknown(problem, mode)).any() and not empty.all():
            if any(problem.tables[name].penalty.smooth.get(n) for name, n in problem.places(mode).items()):
                interpolate_rows(factor, empty)
            else:
                factor[empty] = factor[~empty].mean(0)
    if not canonical or not all(parameter.requires_grad for parameter in model.parameters()):
        return
    balance(problem)
    order = component_sizes(next(iter(problem.tables.values())).model).argsort(descending=True, stable=True)
    for parameter in model.parameters():
        parameter.copy_(parameter[..., order])
    for mode, factor in enumerate(model.factors):
        carriers = [model._carriers[name] for name in problem.places(mode)]
        if mode not in carriers and not any(is_bounded(model, n) for n in (mode, *carriers)):
            model._move_scale(mode, 1 - 2 * (wide(factor).pow(3).sum(0) < 0).to(factor.dtype))


class _TableWeights:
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
        self._weigh(problem, dict.fromkeys(problem.tables, 0.0))
        for _ in range(_ROUNDS):
            before = dict(problem.weights)
            polish(problem, _SWEEPS)
            cost = self._weigh(problem, _absorbed(problem))
            if all(abs(math.log(problem.weights[name] / before[name])) < _SETTLED for name in before):
                break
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


def _absorbed(problem: CoupledProblem) -> dict[str, float]:
    """For each table, the parameters that it determines over its entries. It shares each by its curvature."""
    parameters = dict.fromkeys(problem.tables, 0.0)
    for mode, factor in enumerate(problem.model.factors):
        curvatures = {}
        for name, place in problem.places(mode).items() if factor.requires_grad else ():
            table = problem.tables[name]
            systems = table.data_term.row_systems(table.rows(place).block)
            diagonals = [gram.diagonal(dim1=1, dim2=2).to(widest(gram), copy=True) for _, gram, _ in systems]
            curvatures[name] = problem.weights[name] * torch.cat(diagonals)
        for name, own in curvatures.items():
            parameters[name] += float((own / sum(curvatures.values())).nansum())
    return {
        t: min(count / problem.tables[t].entries.count, _MOST_ABSORBED) for t, count in parameters.items()
    }


def _own_model(model: CoupledCP, table: str) -> CP:
    """A separate copy of a table's model, without its graphs and weights."""
    return copy.deepcopy(model._over(model._members[table][: len(model.shape[table])], {}))


def _chosen(
    starts: list[CoupledProblem], costs: list[float], held: Observations | None, seed: int
) -> CoupledProblem:
    """The likeliest of the starts, with the graphs' coupling set.

    Real tables and graphs share their factors only roughly, so the likelihood makes too much of them. Where
    the first table cannot outweigh them, its held-out entries decide.
    """
    name, first = next(iter(starts[0].tables.items()))
    in_doubt = first.entries.count >= LEAST_ENTRIES and (starts[0].graphs or support(first) < PLENTIFUL)
    if held is None and not in_doubt:
        return _coupled_by(starts[costs.index(min(costs))], 1.0)
    train, held = (
        hold_out(first, None, seed) if held is None else (first.data, with_shape(held, first.model.shape))
    )
    scored, errors = first.variant(graphs=False).variant(data=held), {}
    for place, start in enumerate(starts):
        trial = _copied(start)
        trial.tables[name] = trial.tables[name].variant(data=train)
        for coupling in _COUPLINGS if trial.graphs else [1.0]:
            polish(_coupled_by(trial, coupling), 3 * _SWEEPS)
            error = float(scored.data_term.value(trial.tables[name].model))
            errors[place, -coupling] = error + _CLEARLY * abs(error) * (place > 0)
    least = min(errors.values())
    place, negated = min(choice for choice in errors if not errors[choice] > least + _HARMLESS * abs(least))
    return _coupled_by(starts[place], -negated)


def _coupled_by(problem: CoupledProblem, coupling: float) -> CoupledProblem:
    for table in problem.tables.values():
        table.penalty = dataclasses.replace(table.penalty, coupling=coupling)
    return problem


def _copied(problem: CoupledProblem) -> CoupledProblem:
    return problem.variant(copy.deepcopy(problem.model, {id(problem.model.labels): problem.model.labels}))


def _anchored(
    problem: CoupledProblem, anchor: str, alone: Mapping[str, Problem], random: torch.Generator
) -> CoupledProblem:
    """A copy that starts from one table's own fit. Components that it has no use for go to the others."""
    problem = _copied(problem)
    own, scales, part = alone[anchor], Scales(alone[anchor]), problem.tables[anchor].model
    chance = scales.sampling * max(
        noise_level(proxy := sweepable(own), scales), LEAST_NOISE * data_size(proxy)
    )
    spare = ~(component_sizes(own.model) > _SIGNIFICANT * chance)
    spare[component_sizes(own.model).argmax()] &= not component_sizes(own.model).any()
    found = [factor.clone() for factor in own.model.factors]
    for component in spare.nonzero()[:, 0].tolist():
        offered = _best_offer(problem, anchor, alone, [factor[:, ~spare] for factor in found])
        for mode, (factor, drawn) in enumerate(zip(found, scales.draw(own.model, chance, random, 1))):
            column = offered.get(mode, drawn[:, 0])
            factor[:, component] = column * drawn.norm() / (column.norm() or 1)
        spare[component] = False
    for factor, value in zip(part.factors, [*found, torch.ones_like(found[0][:1])]):
        if factor.requires_grad:
            factor.copy_(value)
    _extend(problem, set(problem.model._members[anchor]), random, fitted=True)
    return problem


def _best_offer(
    problem: CoupledProblem, anchor: str, alone: Mapping[str, Problem], taken: list[Tensor]
) -> dict[int, Tensor]:
    """By the anchor's modes, the shared columns of the others' component that adds most to the `taken`."""
    members, best, offer = problem.model._members, 0.0, {}
    for name, own in ((name, own) for name, own in alone.items() if name != anchor):
        pairs = zip(members[name], own.model.factors)
        shared = {members[anchor].index(mode): factor for mode, factor in pairs if mode in members[anchor]}
        if not shared:
            continue
        mode, columns = next(iter(shared.items()))
        basis = torch.linalg.qr(taken[mode]).Q
        news = (columns - basis @ (basis.T @ columns)).norm(dim=0) / columns.norm(dim=0)
        gains = (
            (news * component_sizes(own.model)).nan_to_num().square() * own.entries.count / dispersion(own)
        )
        if (gain := float(gains.max())) > best:
            best, offer = gain, {mode: factor[:, gains.argmax()] for mode, factor in shared.items()}
    return offer


def _extend(problem: CoupledProblem, started: set[int], random: torch.Generator, *, fitted: bool) -> None:
    """Draw all factors but the `started` ones, table by table, and perhaps fit them to those before."""
    model, left = problem.model, list(problem.tables)
    known: dict[int, Any] = {}
    while left:
        name = max(left, key=lambda name: statistics.mean(n in started for n in model._members[name]))
        left.remove(name)
        table, members = sweepable(problem.tables[name]), model._members[name]
        new = [mode for mode in members if mode not in started and model.factors[mode].requires_grad]
        drawn = dict(zip(members, Scales(table).draw(table.model, 1.0, random)))
        for mode in new:
            model.factors[mode].copy_(drawn[mode])
        if new:
            growth = data_size(table) / model.rank / component_sizes(table.model)
            last = model._carriers[name] if model._carriers[name] in new else new[-1]
            model.factors[last].mul_(growth.nan_to_num(1, 1).to(drawn[last].dtype))
        table.penalty = dataclasses.replace(table.penalty, l1={}, ridge=table.ridge / 100)  # all are to live
        for mode in new * (fitted * (1 if len(new) == 1 else _SWEEPS)):
            table.rows(members.index(mode)).solve()
        for place, mode in enumerate(members) if fitted else ():  # slices that only this table has
            factor, counts = model.factors[mode], table.entries.counts(place)
            if mode in known and factor.requires_grad and (cold := ~known[mode] & (counts > 0)).any():
                before = factor.clone()
                table.rows(place).solve()
                factor[~cold] = before[~cold]
            known[mode] = known.get(mode, False) | (counts > 0)
        started.update(members)
    balance(problem)
    for table in problem.tables.values():
        start_graph_weights(table)


def _unknown(problem: CoupledProblem, mode: int) -> Tensor:
    return torch.stack([unknown_slices(problem.tables[t], n) for t, n in problem.places(mode).items()]).all(0)


def _advise(problem: CoupledProblem) -> None:
    for mode in range(len(problem.model.modes)):
        places = problem.places(mode)
        smooth = any(problem.tables[name].penalty.smooth.get(place) for name, place in places.items())
        if (empty := _unknown(problem, mode)).any() and not smooth:
            name, place = next(iter(places.items()))
            warn(
                f"in table {name!r}, {describe_slices(problem.data[name], place, empty)}. No other table has "
                "them either, so they are predicted as the mode's average slice",
                DataWarning,
            )
