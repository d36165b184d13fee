"""Held-out entries that are missing in the way the data's own gaps are."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._scale import CHUNK
from ..data import Observations
from ..fitting import coordinate_hash, subset
from .fibers import contains, keys_of
from .gaps import Kind, Survey

_SHARE, _LEAST_SHARE = 0.1, 0.02  # of the entries: in all, and for each kind of gap
_MOST_ENTRIES = 100_000
_FEWEST_UNITS = 8  # of a kind that is not the main one, to spare one of them
_SHIFTS = 20
_NEVER = 2**31 - 1  # above every hash


@dataclass(frozen=True)
class Split:
    """The known entries in two parts.

    Attributes:
        kinds: The kind of gap that each held-out entry stands for.
        units: How many entries, fibers or slices of the main kind are held out.
    """

    train: Observations
    held: Observations
    kinds: Tensor
    units: float


def hold_out(data: Observations, survey: Survey, random: np.random.Generator) -> Split:
    """Hide about a tenth of the entries, shared among the kinds of gap as the gaps are."""
    total, share = sum(kind.cells for kind in survey.kinds), min(_SHARE, _MOST_ENTRIES / len(data))
    kinds = data.indices.new_full((len(data),), -1, dtype=torch.int8)
    for number, kind in enumerate(survey.kinds):
        main = number == survey.main
        if not main and (not kind.cells or kind.units < _FEWEST_UNITS):
            continue
        wanted = math.ceil(len(data) * share * max(kind.cells / total if total else 1, _LEAST_SHARE / _SHARE))
        chosen = _mirrored(data, survey, number, wanted, random) if kind.runs else None
        if chosen is None or not chosen.any():
            chosen = _lowest(_draws(data.indices, kind.modes, {}, random), wanted)
        if 3 * int((chosen | (kinds >= 0)).sum()) <= 2 * len(data):
            kinds.masked_fill_(chosen, number)
    if not (kinds >= 0).any():
        kinds.masked_fill_(
            _lowest(_draws(data.indices, survey.kinds[0].modes, {}, random), int(share * len(data))), 0
        )
    held = kinds >= 0
    units = int((kinds == survey.main).sum()) * survey.kinds[survey.main].units / len(data)
    return Split(subset(data, ~held), subset(data, held), kinds[held].long(), units)


def _mirrored(
    data: Observations, survey: Survey, number: int, wanted: int, random: np.random.Generator
) -> Tensor:
    """Entries that a shifted copy of the gaps would hide. It is cut into blocks, of which enough are taken."""
    kind, shape = survey.kinds[number], survey.shape
    known = keys_of(data.indices, shape, kind.modes).sort().values if number == 0 else None
    sizes, chosen = data.indices.new_tensor(shape), torch.zeros_like(data.values, dtype=torch.bool)
    for _ in range(_SHIFTS):
        shift = sizes.new_tensor([random.integers(size) * (n in kind.modes) for n, size in enumerate(shape)])
        hidden = []
        for indices in data.indices.split(CHUNK):
            shifted = (indices + shift) % sizes
            hidden.append(survey.kind_of(shifted) == number)
            if known is not None:
                hidden[-1] &= ~contains(known, keys_of(shifted, shape, kind.modes))
        draws = _draws(data.indices, kind.modes, _block_sides(kind, shape), random)
        chosen |= _lowest(draws.masked_fill_(~torch.cat(hidden) | chosen, _NEVER), wanted - int(chosen.sum()))
        if chosen.sum() >= wanted:
            break
    return chosen


def _block_sides(kind: Kind, shape: list[int]) -> dict[int, int]:
    """Rare runs must stay whole, so blocks are longer than they are.

    Where most is missing, a block merges with the gaps around it, so it must be shorter.
    """
    stretch = 3 * (1 - kind.missing) + 0.25
    return {
        mode: max(1, min(round(stretch * length), shape[mode] // 4)) for mode, length in kind.runs.items()
    }


def _draws(indices: Tensor, modes: list[int], sides: dict[int, int], random: np.random.Generator) -> Tensor:
    """A random number for each entry, shared by those in the same block of these modes."""
    side, seed = indices.new_tensor([sides.get(mode, 1) for mode in modes]), int(random.integers(2**31))
    offset = side.new_tensor(random.integers(side.tolist()))
    blocks = ((part[:, modes] + offset) // side if sides else part[:, modes] for part in indices.split(CHUNK))
    return torch.cat([coordinate_hash(block, seed).int() for block in blocks])


def _lowest(draws: Tensor, count: int) -> Tensor:
    """The entries with the lowest draws: at least `count` if there are that many, and whole blocks."""
    return draws <= draws.kthvalue(max(count, 1)).values.clamp(max=_NEVER - 1)
