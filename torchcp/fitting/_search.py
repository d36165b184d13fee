"""The wide start: a search for the strongest components among more than are wanted.

A ridge on balanced factors removes every component below some size, the level. The search fits spare
components under a level that falls until more than the wanted number live. A component that the
ridge has removed is kept at a small size, where a sweep acts on it as a power iteration on the
residual. That finds structure which sweeps without a ridge drown in fitted noise.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._base import congruence, wide
from .._problem import Problem
from ..data import Observations
from ..losses import HuberLoss, RobustLoss, cross_gram, for_noise
from ..models import CP, bias_parameters, from_description
from ..optim import balance
from ._scales import Scales, component_sizes, residual_size, sweeps_within

# Sizes are in units of the level, and levels in units of what fits the residual by chance.
_ALIVE = 0.3  # a smaller component counts as removed
_HIGHEST_LEVEL, _LOWEST_LEVEL = 3.0, 0.3
_FALL, _FALL_WHEN_CROWDED = 0.9, 0.995
_PATIENCE = 10  # sweeps that a removed component gets before it is drawn anew
_MOMENTUM = 0.7
_DUPLICATE = 0.95  # congruence above which two components are one
_WORK = 2e10
_SMALLEST_SAMPLE = 30_000  # below this, a sweep's fixed costs are most of it


@dataclass(frozen=True)
class SearchResult:
    """The last level, and whether the wanted components stand far above all that is left."""

    level: float
    clear: bool


def search(
    problem: Problem, random: torch.Generator, previous: tuple[CP, SearchResult] | None = None
) -> SearchResult:
    """Set the objective's model to the strongest components found; go on from an earlier search if given.

    The loss must be least squares or a robust one. Graphs, smoothness and the ridge are ignored.
    Where data is plentiful a sample serves, and a larger one if that leaves the components unclear.
    """
    scales, work = Scales(problem), _WORK if previous is None else _WORK / 10
    # Power iterations need a multiple of the root of the cell count, and least squares of the parameters.
    enough = max(40 * math.sqrt(scales.cells), 30 * problem.model.rank * scales.rows, _SMALLEST_SAMPLE)
    for size in (enough, 6 * enough):
        stride = 1 if problem.entries.squares.background else int(problem.entries.count / size)
        if stride < 3:
            return _search(problem, random, previous, work)
        sample = problem.variant(graphs=False).variant(data=_sample(problem.data, stride, random))
        found = _search(sample, random, previous, work)
        if found.clear:
            break
        previous = problem.model, found
    return SearchResult(found.level / math.sqrt(stride), found.clear)


def _sample(data: Observations, stride: int, random: torch.Generator) -> Observations:
    """One random entry of every `stride`; a fixed step could fall in with the data's order."""
    # A generator of its own, because shards differ in length and must draw the same components afterwards.
    offsets = np.random.default_rng(int(torch.randint(2**31, (), generator=random, device="cpu")))
    count = len(data) // stride
    return data[stride * np.arange(count) + offsets.integers(stride, size=count)]


def _search(
    problem: Problem, random: torch.Generator, previous: tuple[CP, SearchResult] | None, work: float
) -> SearchResult:
    model, rank = problem.model, problem.model.rank
    pool = _Pool(problem, random)
    scales, order = pool.scales, len(pool.scales.modes)
    noise = pool.measure()
    floor = (
        max(noise, problem.entries.size * 1e-3 if model.bias else 0.0)
        * torch.finfo(model.factors[0].dtype).eps
    )
    level = scales.sampling * noise
    if previous is not None:
        level = min(level, 2 * previous[1].level)
        pool.adopt(previous[0])
    if level == 0:  # nothing to explain
        pool.keep(model)
        return SearchResult(0.0, True)

    # A matrix has no local minima to escape from. For a tensor, thinner data needs a longer search.
    crowded_sweeps = 3 if order == 2 else min(10 + int(600 / scales.entries_per_parameter(rank)), 200)
    for _ in range(sweeps_within(problem, pool.model.rank, work, least=20 if work == _WORK else 8, most=400)):
        pool.replenish(level)
        pool.sweep(level)
        merged, noise = pool.merge_duplicates(), pool.measure()
        sizes = component_sizes(pool.model).sort(descending=True).values.tolist()
        clear = not merged and sizes[rank - 1] > max(2 * noise + 4 * sizes[rank], 4 * level)
        crowded = sizes[rank] > _ALIVE * level
        crowded_sweeps -= crowded
        if clear or crowded_sweeps == 0 or level < max(_LOWEST_LEVEL * scales.sampling * noise, floor):
            break
        level *= _FALL_WHEN_CROWDED if crowded else _FALL
        level = min(level, max(_HIGHEST_LEVEL * scales.sampling * noise, level / 10))
    pool.replenish(level)
    pool.keep(model)
    return SearchResult(level, clear or noise < 100 * floor)


class _Pool:
    """A model with spare components, and the moves of the search on it."""

    def __init__(self, problem: Problem, random: torch.Generator) -> None:
        narrow, like = problem.model, problem.model.factors[0]
        rank = narrow.rank + min(2 * narrow.rank + 1, max(11, narrow.rank // 4))
        options = {
            "shape": narrow.shape,
            "rank": rank,
            "bias": narrow.bias,
            "nonnegative": narrow.nonnegative,
        }
        self.model = from_description({"kind": "CP", **options}, device=like.device, dtype=like.dtype)
        _copy_biases(narrow, self.model)
        penalty = dataclasses.replace(problem.penalty, smooth={})
        self.problem = problem.variant(self.model, penalty=penalty, graphs=False)
        self.scales, self.random, self.factors = Scales(problem), random, list(self.model.factors)
        self.idle = like.new_zeros(rank, dtype=torch.int64)
        self.last: tuple[list[Tensor], Tensor] | None = None

    def adopt(self, model: CP) -> None:
        count = min(model.rank, self.model.rank)
        for ours, theirs in zip(self.factors, model.factors):
            ours[:, :count] = theirs[:, :count]
        _copy_biases(model, self.model)

    def measure(self) -> float:
        """The size of the residual, to which a robust loss is also narrowed."""
        noise = residual_size(self.problem, self.scales)
        if isinstance(self.problem.loss, RobustLoss):
            self.problem.loss = for_noise(HuberLoss(), max(noise, least_noise(self.problem)))
        return noise

    def sweep(self, level: float) -> None:
        problem = self.problem
        problem.penalty = dataclasses.replace(problem.penalty, ridge=self.scales.ridge(level))
        for mode, factor in enumerate(self.factors):
            problem.rows(mode).solve()
            if len(self.factors) > 3 and mode in self.scales.modes:
                self._lift(factor, level)
        balance(problem)

    def _lift(self, factor: Tensor, level: float) -> None:
        """Keep removed components from underflowing within a sweep, as they would at high orders."""
        factor *= (1e-3 * level / component_sizes(self.model)).clamp(min=1).nan_to_num(1, 1).to(factor.dtype)

    def replenish(self, level: float) -> None:
        """Push steady components on along their last move, and give removed ones another chance."""
        sizes, least = component_sizes(self.model), _ALIVE * level
        alive, current = sizes > least, [factor.clone() for factor in self.factors]
        if self.last is not None:
            steady = alive & ((sizes / self.last[1] - 1).abs() < 0.2)
            for factor, before in zip(self.factors, self.last[0]):
                factor.addcmul_(factor - before, steady.to(factor.dtype), value=_MOMENTUM)
            self.model.project_()
        self.last = current, sizes * alive
        self.idle = (self.idle + 1) * ~alive
        spent = (self.idle > _PATIENCE) | ~(sizes > 1e-20 * level)
        growth = (least / sizes).pow(1 / len(self.scales.modes)).where(~alive & ~spent, 1)
        for mode in self.scales.modes:
            self.factors[mode] *= growth.to(current[0].dtype)
        if count := int(spent.sum()):
            self.idle[spent] = 0
            for factor, fresh in zip(self.factors, self.scales.draw(self.model, least, self.random, count)):
                factor[:, spent] = fresh

    def merge_duplicates(self) -> bool:
        """Join the two most alike components if they are all but parallel."""
        likeness = congruence(self.factors, self.factors).triu(1)
        if not (cosine := float(likeness.max())) > _DUPLICATE:
            return False
        sizes = component_sizes(self.model).tolist()
        weak, strong = sorted(divmod(int(likeness.argmax()), self.model.rank), key=sizes.__getitem__)
        for mode in self.scales.modes:
            self.factors[mode][:, strong] *= (1 + cosine * sizes[weak] / sizes[strong]) ** (
                1 / len(self.scales.modes)
            )
            self.factors[mode][:, weak] = 0
        self.last = None
        return True

    def keep(self, model: CP) -> None:
        kept = strongest(self.model, model.rank)
        for theirs, ours in zip(model.factors, self.factors):
            theirs.copy_(ours[:, kept])
        _copy_biases(self.model, model)


def strongest(model: CP, count: int) -> list[int]:
    """The components left after dropping, one by one, that which the others can best stand in for."""
    factors = [wide(factor) / wide(factor).norm(dim=0).clamp(min=1e-37) for factor in model.factors]
    cosines = cross_gram(factors, factors).cpu().double()
    inverse = torch.linalg.inv(cosines + 0.02 * torch.eye(model.rank, dtype=torch.float64, device="cpu"))
    sizes, kept = component_sizes(model).cpu(), list(range(model.rank))
    while len(kept) > count:
        drop = kept.pop(int((sizes.square() / inverse.diagonal())[kept].argmin()))
        shares = inverse[drop] / inverse[drop, drop]
        sizes, inverse = sizes - sizes[drop] * shares, inverse - torch.outer(inverse[drop], shares)
    return kept


def least_noise(problem: Problem) -> float:
    """The noise below which a robust loss is not narrowed, since its weights would outrun the dtype."""
    return problem.entries.size * math.sqrt(torch.finfo(problem.entries.squares.values.dtype).eps)


def _copy_biases(source: CP, target: CP) -> None:
    for ours, theirs in zip(bias_parameters(target), bias_parameters(source)):
        ours.copy_(theirs)
