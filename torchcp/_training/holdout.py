"""A tenth of the entries or fibers, held out of a fit whose entries may be spread over several ranks."""

import math
from typing import TypeVar

import torch
from torch import Tensor

from .._base.modules import switched
from .._base.scale import CHUNK
from .._base.shards import Shards
from .._problem.problem import Problem
from ..data._checks import count_distinct
from ..data._observations import Observations, fiber_keys
from .hashes import coordinate_hash, subset

_PARTS, _HELD_PARTS = 20, 2
_MOST_HELD_SLICES = 0.15  # of a mode with a graph; otherwise they are held out as often as slices are empty
_BEYOND_CHANCE = 1.5  # times the share of fibers that scattered gaps would leave empty
LEAST_ENTRIES = 100  # with fewer, a tenth says nothing

_P = TypeVar("_P", bound=Problem)


def lost_fibers(data: Observations, shards: Shards) -> int | None:
    """The mode along which whole fibers are missing, if those make up most of the gaps."""
    order, known = len(data.shape), shards.total(len(data))
    if order == 2:  # an empty fiber is an empty slice, which no held-out entry can stand for
        return None
    counts = [
        shards.sum(torch.bincount(data.indices[:, n], minlength=size)) for n, size in enumerate(data.shape)
    ]
    sizes = [int(count.count_nonzero()) for count in counts]
    cells, found = math.prod(sizes), None
    missing = 1 - known / cells
    most = missing / 2
    for mode, size in enumerate(sizes):
        if size == 1 or missing <= 0 or (fibers := _known_fibers(data, mode, shards)) is None:
            continue
        empty, mostly_filled = 1 - fibers * size / cells, 2 * known > fibers * size
        if mostly_filled and empty > max(most, _BEYOND_CHANCE * missing**size):
            found, most = mode, empty
    return found


def _known_fibers(data: Observations, mode: int, shards: Shards) -> int | None:
    if not shards.active:
        return count_distinct(fiber_keys(data, mode))
    fibers = math.prod(data.shape) // data.shape[mode]
    if fibers > 1 << 26:  # too many to mark in one array, and a fiber may span shards
        return None
    marks = data.indices.new_zeros(fibers, dtype=torch.int32).index_fill_(0, fiber_keys(data, mode), 1)
    return int(shards.sum(marks).count_nonzero())


def validation_split(problem: _P, given: Observations | None, seed: int) -> tuple[_P, Observations | None]:
    """The problem to train on, and the entries to validate it by: those `given`, or else a held-out tenth.

    If too few entries are known for that, there are none, and the problem is whole.
    """
    entries = problem.entries
    if given is not None or entries.count < LEAST_ENTRIES:
        return problem, given
    implicit = problem.traits.ranks  # where an absent entry is no gap
    part, held = hold_out(problem, None if implicit else lost_fibers(problem.data, entries.shards), seed)
    both = entries.shards.total(len(part)) and entries.shards.total(len(held))
    return (problem.variant(data=part), held) if both else (problem, None)


def hold_out(problem: Problem, fibers: int | None, seed: int) -> tuple[Observations, Observations]:
    """Hold out a tenth of the entries, or of the fibers along a mode; return the rest and that tenth.

    Where a graph stands in for slices without entries, whole slices are held out too. The choice is a
    hash of the coordinates, so it depends neither on the entries' order nor on their sharding.
    """
    data = problem.data
    modes = [mode for mode in range(len(data.shape)) if mode != fibers]
    slices = {mode: _held_slices(problem.entries.counts(mode), seed + mode) for mode in problem.graphs}

    def chosen(indices: Tensor) -> Tensor:
        flags = coordinate_hash(indices[:, modes], seed) % _PARTS < _HELD_PARTS
        for mode, whole in slices.items():
            flags |= whole.to(flags.device)[indices[:, mode]]
        return flags

    held = torch.cat([chosen(indices) for indices in data.indices.split(CHUNK)])
    return subset(data, ~held), subset(data, held)


def _held_slices(counts: Tensor, seed: int) -> Tensor:
    """Flags on a share of the slices that have entries. Their number is not left to chance."""
    known = counts.nonzero()
    share = min(1 - len(known) / len(counts), _MOST_HELD_SLICES)
    chosen = known[coordinate_hash(known, seed).argsort(stable=True)[: round(share * len(known))], 0]
    return torch.zeros_like(counts, dtype=torch.bool).index_fill_(0, chosen, True)


@torch.no_grad()
def mean_loss(held: Problem) -> float:
    """The loss for each of a problem's entries, without penalties and in evaluation mode."""
    with switched(held.modules, training=False):
        return float(held.data_term.value(held.model)) / held.entries.count
