"""The wide start: a search for the strongest components among more than are wanted.

A ridge on balanced factors removes every component below some size, the level. The search fits spare
components under a level that falls until more than the wanted number live. A component that the
ridge has removed is kept at a small size, where a sweep acts on it as a power iteration on the
residual. That finds structure which sweeps without a ridge drown in fitted noise.
"""

import math
from dataclasses import dataclass

import torch

from .._problem.problem import Problem
from ..data._observations import Observations
from ..losses._squares import listed_work
from .pool import ALIVE, Pool, pool_rank
from .scales import Scales, component_sizes, sweeps_within

_FALL, _FALL_WHEN_CROWDED = 0.9, 0.995  # of the level in one sweep
_OVER_NOISE, _OVER_SPARE = 2, 4  # multiples by which clear components exceed the noise and all that is left
_WORK, _SWEEPS = 2e10, (20, 400)  # multiply-adds, and the fewest and the most sweeps
_CROWDED_SWEEPS, _THINNESS = (10, 200), 600  # the fewest and the most, and how they grow as the data thins
# A large problem has few sweeps, and its components turn up at long intervals. While some are lacking, it
# goes on if the last two thirds of its sweeps have left at most this share of the residual.
_STILL_FINDING = 0.975

# The entries that a sample needs: power iterations a multiple of the root of the number of cells, and least
# squares a multiple of the parameters.
_PER_ROOT_OF_CELLS, _PER_PARAMETER = 40, 30
_LEAST_STRIDE = 3  # a larger sample would save too little


@dataclass(frozen=True)
class SearchResult:
    """The last level, and whether the wanted components stand far above all that is left."""

    level: float
    clear: bool


def search(problem: Problem, random: torch.Generator) -> SearchResult:
    """Set the problem's model to the strongest components found.

    The loss must be least squares or a robust one. Graphs, smoothness and the ridge are ignored.
    Where data is plentiful a sample serves.
    """
    scales, entries = Scales(problem), problem.entries
    enough = max(
        _PER_ROOT_OF_CELLS * math.sqrt(scales.cells), _PER_PARAMETER * problem.model.rank * scales.rows
    )
    stride, squares, rank = int(entries.count / enough), entries.squares, pool_rank(problem.model.rank)
    as_cheap = squares.multiplies(rank) and squares.work(rank) < listed_work(squares.shape, int(enough), rank)
    if stride < _LEAST_STRIDE or squares.background or as_cheap:
        return _search(problem, random)
    found = _search(problem.variant(graphs=False).variant(data=_sample(problem.data, stride, random)), random)
    return SearchResult(found.level / math.sqrt(stride), found.clear)


def is_costly(problem: Problem) -> bool:
    """Whether even the fewest sweeps of a search exceed its budget."""
    return sweeps_within(problem, problem.model.rank, _WORK, 0, _SWEEPS[0]) < _SWEEPS[0]


def _sample(data: Observations, stride: int, random: torch.Generator) -> Observations:
    """One random entry of every `stride`; a fixed step could fall in with the data's order."""
    # A generator of its own, because shards differ in length and must draw the same components afterwards.
    device = data.values.device
    own = torch.Generator(device).manual_seed(int(torch.randint(2**31, (), generator=random, device="cpu")))
    firsts = torch.arange(0, len(data) // stride * stride, stride, device=device)
    return data[firsts + torch.randint(stride, firsts.shape, generator=own, device=device)]


def _search(problem: Problem, random: torch.Generator) -> SearchResult:
    model, rank, pool = problem.model, problem.model.rank, Pool(problem, random)
    scales, noise = pool.scales, pool.measure()
    # Biases may leave no residual at all, and their own rounding errors are then the floor.
    floor = max(noise, 1e-3 * problem.entries.size * model.bias) * torch.finfo(model.factors[0].dtype).eps
    level = scales.sampling * noise
    if level == 0:  # nothing to explain
        pool.keep(model)
        return SearchResult(0.0, True)

    crowded_sweeps = _crowded_sweeps(scales, rank)
    budget = sweeps_within(problem, pool.model.rank, _WORK, *_SWEEPS)
    may_go_on = budget == _SWEEPS[0] and len(scales.modes) > 2
    noises = [noise]
    for sweep in range(1, _SWEEPS[1] + 1):
        pool.replenish(level)
        pool.sweep(level)
        merged, noise = pool.merge_duplicates(), pool.measure()
        sizes = component_sizes(pool.model).sort(descending=True).values.tolist()
        weakest, spare = sizes[rank - 1 : rank + 1]
        clear = not merged and weakest > max(_OVER_NOISE * noise + _OVER_SPARE * spare, _OVER_SPARE * level)
        crowded = spare > ALIVE * level
        crowded_sweeps -= crowded
        noises.append(noise)
        lacking = weakest <= _OVER_SPARE * max(spare, level)
        finding = may_go_on and lacking and noise < _STILL_FINDING * noises[sweep // 3]
        spent = crowded_sweeps <= 0 or sweep >= budget
        if clear or level < floor or (spent and not finding):
            break
        level *= _FALL_WHEN_CROWDED if crowded else _FALL
    pool.replenish(level)
    pool.keep(model)
    return SearchResult(level, clear)


def _crowded_sweeps(scales: Scales, rank: int) -> int:
    """How long the search goes on while more than the wanted components live."""
    if len(scales.modes) == 2:  # a matrix has no local minima to escape from
        return 3
    fewest, most = _CROWDED_SWEEPS
    return min(fewest + int(_THINNESS / scales.entries_per_parameter(rank)), most)
