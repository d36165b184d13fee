"""Starts of a coupled fit: one table's own fit, extended to the others."""

import dataclasses
import statistics
from collections.abc import Collection, Mapping

import torch
from torch import Tensor

from ..._problem.coupled import CoupledProblem
from ..._problem.problem import Problem
from ...models._parts import model_copy
from ..evidence import LEAST_NOISE, dispersion, noise_level
from ..scales import Scales, component_sizes, data_size, sweepable
from ..starts import start_graph_weights
from .weights import SWEEPS

_SIGNIFICANT = 2.0  # times the size of a component that fits noise by chance


def copied(problem: CoupledProblem) -> CoupledProblem:
    return problem.variant(model_copy(problem.model))


def anchored(
    problem: CoupledProblem, anchor: str, alone: Mapping[str, Problem], random: torch.Generator
) -> CoupledProblem:
    """A copy that starts from one table's own fit. Components that it has no use for go to the others."""
    problem = copied(problem)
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
    draw_factors(problem, random, problem.sharing.members[anchor])
    return problem


def _best_offer(
    problem: CoupledProblem, anchor: str, alone: Mapping[str, Problem], taken: list[Tensor]
) -> dict[int, Tensor]:
    """By the anchor's modes, the shared columns of the others' component that adds most to the `taken`."""
    members, best, offer = problem.sharing.members, 0.0, {}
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
    problem.balance()
    for table in problem.tables.values():
        start_graph_weights(table)
