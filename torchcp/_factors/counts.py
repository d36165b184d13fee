"""The start of a fit to counts whose zeros are not listed.

Such a model is a mixture: each count belongs to one component, under which the modes are independent. The
start fits more components than are wanted by EM, and then merges those that are most alike.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._base.precision import wide
from .._problem.block import Block
from .._problem.counts import CountTerm, total_rate
from .._problem.problem import Problem
from ..models._cp import blank_like
from .pool import pool_rank

_WORK, _SWEEPS = 2e8, (12, 60)  # multiply-adds of predictions, and the fewest and the most sweeps
_FLOOR = 1e-8  # of its column's sum; a multiplicative update cannot bring back an element of zero


def count_start(problem: Problem, random: torch.Generator) -> None:
    """Start the problem's model in place."""
    model = problem.model
    if not all(factor.requires_grad for factor in model.factors):  # which leaves no room for spare components
        draw_rates(problem, random)
        return
    pool = problem.variant(blank_like(model, model.shape, pool_rank(model.rank)), graphs=False)
    if problem.data.weights is not None:  # EM has no place for them, so they multiply the counts
        data = problem.data.with_values(problem.data.values * problem.data.weights)
        data.weights = None
        pool = pool.variant(data=data)
    draw_rates(pool, random)
    work = problem.entries.count * len(model.shape) * pool.model.rank
    _maximise_expectation(pool, int(min(max(_WORK / work, _SWEEPS[0]), _SWEEPS[1])))
    for factor, merged in zip(model.factors, _merged(list(pool.model.factors), model.rank)):
        factor.copy_(merged)


def draw_rates(problem: Problem, random: torch.Generator) -> None:
    """Positive factors that scatter around the slices' totals."""
    model, entries = problem.model, problem.entries
    free = {mode: factor for mode, factor in enumerate(model.factors) if factor.requires_grad}
    for mode, factor in free.items():
        totals = entries.sums(mode, 0.0)[1][:, None]
        spread = torch.rand(factor.shape, generator=random, dtype=torch.float32, device=random.device)
        factor.copy_(totals / totals.sum() * spread.to(factor).neg_().log1p_().neg_().add_(0.01))
    growth = (entries.average() * entries.weight / total_rate(list(model.factors))) ** (1 / len(free))
    for factor in free.values():
        factor.mul_(growth)


def _maximise_expectation(problem: Problem, sweeps: int) -> None:
    """The multiplicative updates of Lee and Seung. They commit to zeros later than Newton's steps do."""
    term = CountTerm(problem.entries, problem.loss)
    for _ in range(sweeps):
        for mode, factor in enumerate(problem.model.factors):
            factor.mul_(term.growth(Block(problem.model, mode)))
            factor.clamp_(min=_FLOOR * factor.sum(0))


def _merged(factors: Sequence[Tensor], rank: int) -> list[Tensor]:
    """Join pairs of components, each time the pair whose counts lose least likelihood by it."""
    sums = [wide(factor).sum(0) for factor in factors]
    masses = torch.stack(sums).prod(0)
    counts = [wide(factor) * (masses / total) for factor, total in zip(factors, sums)]
    costs = torch.stack([_merging_costs(counts, component) for component in range(len(masses))])
    alive = torch.ones_like(masses, dtype=torch.bool)
    for _ in range(len(masses) - rank):
        pairs = (alive & alive[:, None]).triu(1)
        kept, gone = divmod(int(costs.masked_fill(~pairs, math.inf).argmin()), len(masses))
        for each in counts:
            each[:, kept] += each[:, gone]
        alive[gone] = False
        costs[kept] = costs[:, kept] = _merging_costs(counts, kept)
    shares = counts[0].sum(0) ** (1 / len(counts) - 1)
    return [(each * shares)[:, alive] for each in counts]


def _merging_costs(counts: Sequence[Tensor], component: int) -> Tensor:
    joined = [each + each[:, [component]] for each in counts]
    apart = _likelihoods(counts)
    return apart + apart[component] - _likelihoods(joined)


def _likelihoods(counts: Sequence[Tensor]) -> Tensor:
    """For each component, the log-likelihood of its own counts, of which these are the sums by slice."""
    masses = counts[0].sum(0)
    slices = torch.stack([each.xlogy(each).sum(0) for each in counts]).sum(0)
    return slices - (len(counts) - 1) * masses.xlogy(masses)
