"""Starts of a coupled fit: one table's own fit, extended to the others."""

import dataclasses
import statistics
from collections.abc import Collection

import torch

from ..._problem import CoupledProblem, Problem
from ...models import model_copy
from ...optim import balance
from .._evidence import LEAST_NOISE, noise_level
from .._scales import Scales, component_sizes, data_size, sweepable
from .._starts import start_graph_weights
from .weights import SWEEPS

_SIGNIFICANT = 2.0  # times the size of a component that fits noise by chance


def copied(problem: CoupledProblem) -> CoupledProblem:
    return problem.variant(model_copy(problem.model))


def anchored(problem: CoupledProblem, anchor: str, own: Problem, random: torch.Generator) -> CoupledProblem:
    """A copy that starts from one table's own fit. Components that it has no use for are drawn anew."""
    problem = copied(problem)
    scales, part = Scales(own), problem.tables[anchor].model
    chance = scales.sampling * max(
        noise_level(proxy := sweepable(own), scales), LEAST_NOISE * data_size(proxy)
    )
    spare = ~(component_sizes(own.model) > _SIGNIFICANT * chance)
    spare[component_sizes(own.model).argmax()] &= not component_sizes(own.model).any()
    drawn = scales.draw(own.model, chance, random)
    found = [fresh.where(spare, factor) for fresh, factor in zip(drawn, own.model.factors)]
    for factor, value in zip(part.factors, [*found, torch.ones_like(found[0][:1])]):
        if factor.requires_grad:
            factor.copy_(value)
    draw_factors(problem, random, problem.sharing.members[anchor])
    return problem


def draw_factors(problem: CoupledProblem, random: torch.Generator, kept: Collection[int] = ()) -> None:
    """Draw all factors but the `kept` ones, table by table. If any are kept, fit the others to them."""
    started, fitted = set(kept), bool(kept)
    model, sharing, left = problem.model, problem.sharing, list(problem.tables)
    while left:
        name = max(left, key=lambda name: statistics.mean(n in started for n in sharing.members[name]))
        left.remove(name)
        table, members = sweepable(problem.tables[name]), sharing.members[name]
        new = [mode for mode in members if mode not in started and model.factors[mode].requires_grad]
        drawn = dict(zip(members, Scales(table).draw(table.model, 1.0, random)))
        for mode in new:
            model.factors[mode].copy_(drawn[mode])
        if new:
            growth = data_size(table) / model.rank / component_sizes(table.model)
            last = sharing.carriers[name] if sharing.carriers[name] in new else new[-1]
            model.factors[last].mul_(growth.nan_to_num(1, 1).to(drawn[last].dtype))
        table.penalty = dataclasses.replace(table.penalty, l1={}, ridge=table.ridge / 100)  # all are to live
        for mode in new * (fitted * (1 if len(new) == 1 else SWEEPS)):
            table.rows(members.index(mode)).solve()
        started.update(members)
    balance(problem)
    for table in problem.tables.values():
        start_graph_weights(table)
