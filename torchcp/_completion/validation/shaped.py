"""Held-out entries that are missing in the way the data's own gaps are."""

import math

import numpy as np
import torch
from torch import Tensor

from ..._base.scale import CHUNK
from ..._training.hashes import coordinate_hash
from ...data._observations import Observations
from .fibers import contains, keys_of
from .gaps import Kind, Survey

_SHARE, _MOST_ENTRIES = 0.1, 100_000
_LEAST_PART = 0.25  # a rare kind of gap is held out as if it were this share of the gaps
_FEWEST_UNITS = 8  # of a kind that is not the main one, to spare one of them
_SHIFTS = 20
_NEVER = 2**31 - 1  # above every hash
_GOLDEN = round(_NEVER * (math.sqrt(5) - 1) / 2)


def held_like_gaps(
    data: Observations, survey: Survey, strata: int | None, seed: int, fold: int, first: int | None = None
) -> Tensor:
    """Hide about a tenth of the entries, shared among the kinds of gap as the gaps are.

    The result has the kind that each entry stands for, or -1 if it stays.

    Args:
        strata: A mode whose slices differ widely, and so should each give up the same share.
        first: Choose among so many entries from the start only.
    """
    total, count = sum(kind.cells for kind in survey.kinds) or 1.0, min(_SHARE * len(data), _MOST_ENTRIES)
    parts = {
        number: max(kind.cells / total, _LEAST_PART)
        for number, kind in enumerate(survey.kinds)
        if number == survey.main or (kind.cells and kind.units >= _FEWEST_UNITS)
    }
    kinds = data.indices.new_full((len(data),), -1, dtype=torch.int8)
    for number, part in parts.items():
        kind, wanted, chosen = survey.kinds[number], math.ceil(count * part / sum(parts.values())), None
        if kind.runs:
            chosen = _mirrored(data, survey, number, wanted, np.random.default_rng([seed, number, fold]))
        if chosen is None or not chosen.any():
            chosen = _scattered(data, kind.modes, strata, wanted, seed + number, fold)
        if 3 * int((chosen | (kinds >= 0)).sum()) <= 2 * len(data):
            kinds.masked_fill_(chosen, number)
    first = len(data) if first is None else first
    kinds[first:] = -1
    if not (kinds >= 0).any():  # as when the only slice that is known would have to go
        draws = np.random.default_rng([seed, fold]).permutation(first)[
            : max(int(min(count, _SHARE * first)), 1)
        ]
        kinds[torch.from_numpy(draws).to(kinds.device)] = 0
    return kinds


def _scattered(
    data: Observations, modes: list[int], strata: int | None, wanted: int, seed: int, fold: int
) -> Tensor:
    """Single entries, fibers or slices; not those of the folds before, while there are others.

    Along one mode they follow the golden ratio from a random start. That spreads them more evenly than
    chance would, and falls in with no period of the data.
    """
    along = max(modes, key=lambda mode: (mode != strata, data.shape[mode]))
    fixed = data.indices.new_tensor([mode != along for mode in modes])
    parts = (
        coordinate_hash(part[:, modes] * fixed, seed) + _GOLDEN * part[:, along].long()
        for part in data.indices.split(CHUNK)
    )
    draws = torch.cat([(part % _NEVER).int() for part in parts])
    for _ in range(fold):
        if not (taken := _lowest(draws, wanted)).logical_or(draws == _NEVER).all():
            draws.masked_fill_(taken, _NEVER)
    return _lowest(draws, wanted)


def _mirrored(
    data: Observations, survey: Survey, number: int, wanted: int, random: np.random.Generator
) -> Tensor:
    """Entries that a shifted copy of the gaps would hide, within as many random blocks as it takes."""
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
        draws = _block_draws(data.indices, kind.modes, _block_sides(kind, shape), random)
        chosen |= _lowest(draws.masked_fill_(~torch.cat(hidden) | chosen, _NEVER), wanted - int(chosen.sum()))
        if chosen.sum() >= wanted:
            break
    return chosen


def _block_sides(kind: Kind, shape: list[int]) -> dict[int, int]:
    """Rare runs must stay whole, so blocks are longer than they are.

    Where most is missing, a block merges with the gaps around it, so it must be shorter. Where much is, a
    block that spans the array would hide too much at once.
    """
    stretch, parts = 3 * (1 - kind.missing) + 0.25, 4 if kind.missing > 2 * _SHARE else 1
    return {mode: max(1, min(round(stretch * run), shape[mode] // parts)) for mode, run in kind.runs.items()}


def _block_draws(
    indices: Tensor, modes: list[int], sides: dict[int, int], random: np.random.Generator
) -> Tensor:
    """A random number for each entry, shared by those in the same block of these modes."""
    side, seed = indices.new_tensor([sides.get(mode, 1) for mode in modes]), int(random.integers(2**31))
    offset = side.new_tensor(random.integers(side.tolist()))
    blocks = ((part[:, modes] + offset) // side for part in indices.split(CHUNK))
    return torch.cat([coordinate_hash(block, seed).int() for block in blocks])


def _lowest(draws: Tensor, count: int) -> Tensor:
    """The entries with the lowest draws: at least `count` if there are that many, and whole blocks."""
    return draws <= draws.kthvalue(max(count, 1)).values.clamp(max=_NEVER - 1)
