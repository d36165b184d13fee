"""Held-out entries that are missing in the way the data's own gaps are."""

import copy
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._base import CHUNK, Shards
from .._problem import Problem
from ..data import Observations, count_distinct, fiber_keys

_PARTS, _HELD_PARTS = 20, 2
LEAST_ENTRIES = 100  # with fewer, a tenth says nothing


@dataclass(frozen=True)
class Pattern:
    """The mode along which whole fibers are missing, if any, and their share of the gaps."""

    mode: int | None = None
    share: float = 0.0

    @property
    def main(self) -> int | None:
        """The mode of the fibers if they are most of the gaps."""
        return self.mode if self.share > 0.5 else None


def missing_pattern(data: Observations, shards: Shards) -> Pattern:
    """Look for fibers that are empty far more often than chance has it, beside well-filled ones."""
    order, known = len(data.shape), shards.total(len(data))
    if order == 2:  # an empty fiber is an empty slice, which no held-out entry can stand for
        return Pattern()
    counts = [
        shards.sum(torch.bincount(data.indices[:, n], minlength=size)) for n, size in enumerate(data.shape)
    ]
    sizes = [int(count.count_nonzero()) for count in counts]
    cells, best = math.prod(sizes), Pattern()
    missing = 1 - known / cells
    for mode, size in enumerate(sizes):
        fibers = _known_fibers(data, mode, shards)
        if fibers is None or size == 1 or missing <= 0:
            continue
        empty = 1 - fibers * size / cells
        beyond_chance = empty > 1.5 * missing**size + 0.05 * missing
        if known > 0.5 * fibers * size and beyond_chance and empty / missing > best.share:
            best = Pattern(mode, empty / missing)
    return best


def _known_fibers(data: Observations, mode: int, shards: Shards) -> int | None:
    if not shards.active:
        return count_distinct(fiber_keys(data, mode))
    fibers = math.prod(data.shape) // data.shape[mode]
    if fibers > 1 << 26:  # too many to mark in one array, and a fiber may span shards
        return None
    marks = data.indices.new_zeros(fibers, dtype=torch.int32).index_fill_(0, fiber_keys(data, mode), 1)
    return int(shards.sum(marks).count_nonzero())


def hold_out(problem: Problem, fibers: int | None, seed: int) -> tuple[Observations, Observations]:
    """Hold out a tenth of the entries, or of the fibers along a mode; return the rest and that tenth.

    Where a graph stands in for slices without entries, whole slices are held out too. The choice is a
    hash of the coordinates, so it depends neither on the entries' order nor on their sharding.
    """
    data = problem.data
    modes = [mode for mode in range(len(data.shape)) if mode != fibers]
    cold = {mode: float((problem.entries.counts(mode) == 0).float().mean()) for mode in problem.graphs}

    def chosen(indices: Tensor) -> Tensor:
        flags = coordinate_hash(indices[:, modes], seed) % _PARTS < _HELD_PARTS
        for mode, share in cold.items():
            place = coordinate_hash(indices[:, [mode]], seed + mode) / 2**31 % 1
            flags |= place < min(share, 1.5 * _HELD_PARTS / _PARTS)
        return flags

    held = torch.cat([chosen(indices) for indices in data.indices.split(CHUNK)])
    return subset(data, ~held), subset(data, held)


def coordinate_hash(indices: Tensor, seed: int) -> Tensor:
    """A number below 2^31 for each row, which looks random."""
    state = indices.new_full((len(indices),), seed % 2**31, dtype=torch.int64)
    for column in indices.unbind(1):
        for multiplier in (0x2545F4914F6CDD1D, 0x5851F42D4C957F2D):  # odd, so a product loses nothing
            state = (state + column + 1) * multiplier
            state ^= (state >> 29) & (2**35 - 1)
    return (state >> 20) & (2**31 - 1)


def subset(data: Observations, chosen: Tensor) -> Observations:
    """Chosen entries with int32 indices, and without a full-length temporary."""
    part = copy.copy(data)
    pieces = list(zip(data.indices.split(CHUNK), chosen.split(CHUNK)))
    part.indices = torch.cat([indices[flags].int() for indices, flags in pieces])
    part.values = data.values.masked_select(chosen)
    part.weights = None if data.weights is None else data.weights.masked_select(chosen)
    return part
