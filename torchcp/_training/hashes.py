"""Choices of entries by a hash of their coordinates, which depend neither on order nor on sharding."""

import copy

import torch
from torch import Tensor

from .._base.scale import CHUNK
from .._problem.entries import Entries
from ..data._observations import Observations


def hashed_sample(entries: Entries, size: int) -> tuple[Tensor, Tensor, Tensor | None]:
    """About so many indices, values and weights, which are the same on all ranks however they are sharded."""
    squares, shards = entries.squares, entries.shards
    keys = torch.cat([coordinate_hash(part, 1) for part in squares.indices.split(CHUNK)])
    if squares.weights is not None:
        keys = keys.masked_fill(squares.weights == 0, 2**31)
    share = min(size / shards.total((keys < 2**31).sum()), 1.0)
    chosen = keys < share * 2**31
    chosen = chosen if shards.total(chosen.sum()) else keys < 2**31  # a few cells that are listed many times
    order = shards.joined(keys[chosen]).argsort(stable=True)
    indices, values = (shards.joined(column[chosen])[order] for column in (squares.indices, squares.values))
    return (
        indices.long(),
        values,
        None if squares.weights is None else shards.joined(squares.weights[chosen])[order],
    )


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
