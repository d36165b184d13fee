"""Random sets of a tensor's cells, in memory that follows the set and not the tensor."""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from numpy.random import Generator

# With at most this many slices expected to be empty, about one draw in twenty, or more, has none.
_EMPTY_SLICES_WORTH_REDRAWING = 3


def share_of(total: int, share: float) -> int:
    """`floor(share * total)`, reading the share as the decimal it was written as: 0.29 of 100 is 29."""
    return math.floor(Fraction(str(share)) * total)


def covering_cells(shape: Sequence[int], count: int, random: Generator) -> np.ndarray:
    """The sorted coordinates of `count >= max(shape)` distinct cells, at least one in every slice."""
    total = math.prod(shape)
    expected_empty = sum(size * (1 - 1 / size) ** count for size in shape)
    planted = np.empty(0, dtype=np.int64)
    if expected_empty > _EMPTY_SLICES_WORTH_REDRAWING:
        cover = [random.permutation(np.resize(random.permutation(size), max(shape))) for size in shape]
        planted = np.sort(np.ravel_multi_index(cover, shape))
    while True:
        cells = _coordinates(_distinct_keys(total, count, planted, random), shape)
        if all(_fills(cells[:, mode], size) for mode, size in enumerate(shape)):
            return cells


def along_fibers(cells: np.ndarray, mode: int, size: int) -> np.ndarray:
    """Every entry of the fibers along `mode` whose other coordinates are the rows of `cells`."""
    return np.insert(cells.repeat(size, axis=0), mode, np.tile(np.arange(size), len(cells)), axis=1)


def _distinct_keys(total: int, count: int, keys: np.ndarray, random: Generator) -> np.ndarray:
    """Add uniform draws from `range(total)` to the sorted keys until `count` are distinct."""
    if 4 * count > total:  # so dense that draws would mostly collide
        others = random.choice(np.delete(np.arange(total), keys), count - len(keys), replace=False)
        return np.sort(np.concatenate([keys, others]))
    while len(keys) < count:
        drawn = random.integers(total, size=count - len(keys))
        drawn.sort()
        keys = np.concatenate([keys, drawn])
        keys.sort(kind="stable")  # merges the two sorted runs in linear time
        keys = keys[np.concatenate([[True], keys[1:] != keys[:-1]])]
    return keys


def _coordinates(keys: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """`np.unravel_index` into the rows of one array, using up the keys to save its copies."""
    cells = np.empty((len(keys), len(shape)), dtype=np.int64)
    for mode in reversed(range(len(shape))):
        np.divmod(keys, shape[mode], out=(keys, cells[:, mode]))
    return cells


def _fills(indices: np.ndarray, size: int) -> bool:
    seen = np.zeros(size, dtype=bool)
    seen[indices] = True
    return bool(seen.all())
