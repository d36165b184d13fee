"""Checks on listed entries, and the merging of repeated coordinates."""

import math
from collections.abc import Sequence, Set
from typing import Literal, get_args

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .._base.arguments import MAX_CELLS, as_floats, as_indices, as_tensor
from .._base.memory import check_memory

Duplicates = Literal["error", "mean", "sum", "last", "keep"]
DUPLICATES = get_args(Duplicates)


class DuplicateError(ValueError):
    """Two entries have the same coordinates; `positions` are their places in the list."""

    def __init__(self, message: str, positions: tuple[int, int] = (0, 0)) -> None:
        super().__init__(message)
        self.positions = positions


def first(flags: Tensor) -> int:
    return int(flags.nonzero()[0, 0])


def per_entry(array: ArrayLike, name: str, indices: Tensor, *, signed: bool = True) -> Tensor:
    """One finite number for each row of `indices`."""
    numbers = as_floats(array, name).to(indices.device)
    if numbers.shape != (len(indices),):
        raise ValueError(
            f"{name} must have length {len(indices)}, one number for each row of the indices, "
            f"got shape {tuple(numbers.shape)}"
        )
    if len(numbers) == 0:
        return numbers
    extremes = torch.stack(torch.aminmax(numbers))
    if extremes.isnan().any():
        where = tuple(indices[first(numbers.isnan())].tolist())
        raise ValueError(f"{name} has NaN at {where}; leave missing entries out of the list")
    if extremes.isinf().any():
        where = tuple(indices[first(numbers.isinf())].tolist())
        raise ValueError(f"{name} must be finite, but is infinite at {where}; correct it or mark it missing")
    if not signed and extremes[0] < 0:
        where = tuple(indices[first(numbers < 0)].tolist())
        raise ValueError(f"{name} must not be negative, but is at {where}; clip or shift them to 0 and above")
    return numbers


def positions(chosen: ArrayLike | Set[int], count: int, name: str) -> Tensor:
    """A list of positions among `count` items, from such a list or a mask. Their range is not checked."""
    chosen = as_tensor(sorted(chosen) if isinstance(chosen, set | frozenset) else chosen, name).reshape(-1)
    if chosen.dtype != torch.bool:
        return as_indices(chosen[:, None] if len(chosen) else chosen, 1, name)[:, 0]
    if len(chosen) != count:
        raise ValueError(f"a mask of {name} must have length {count}, got {len(chosen)}")
    return chosen.nonzero()[:, 0]


def destination(
    device: torch.device | str | torch.dtype | None, dtype: torch.dtype | None
) -> tuple[torch.device | str | None, torch.dtype | None]:
    """The arguments of a `to` method, which like a tensor's may be given a dtype alone."""
    if isinstance(device, torch.dtype):
        device, dtype = None, device
    if dtype is not None and not dtype.is_floating_point:
        raise TypeError(f"dtype must be a floating-point type, such as torch.float32, got {dtype}")
    return device, dtype


def cell_keys(indices: Tensor, shape: Sequence[int]) -> Tensor:
    """An int64 for each row that sorts as the rows do, and is equal only for equal rows."""
    if indices.is_cpu and indices.dtype == torch.int64 and math.prod(shape) < 2**63:  # in one pass
        return torch.from_numpy(
            indices.numpy() @ np.array([math.prod(shape[n + 1 :]) for n in range(len(shape))])
        )
    keys, cells = indices[:, 0].clone(), shape[0]
    for mode, size in enumerate(shape[1:], start=1):
        if cells * size >= 2**63:  # about to overflow: renumber the keys in use from 0
            keys, cells = keys.unique(return_inverse=True)[1], len(keys)
        keys.mul_(size).add_(indices[:, mode])
        cells *= size
    return keys


def absent_indices(listed: np.ndarray, shape: Sequence[int], remedy: str) -> np.ndarray:
    """The cells that are not listed, in order."""
    if (cells := math.prod(shape)) > MAX_CELLS:
        raise ValueError(
            f"the shape {shape} has {cells:,} cells, more than the limit of {MAX_CELLS:,}; {remedy}"
        )
    check_memory(shape, 32 * (len(shape) + 2), torch.device("cpu"), remedy)
    absent = np.ones(shape, dtype=bool)
    absent[tuple(listed.T)] = False
    return np.argwhere(absent)


def count_distinct(keys: Tensor) -> int:
    if bool((keys[1:] > keys[:-1]).all()):
        return len(keys)
    if not keys.is_cpu:
        return len(keys.unique())
    ordered = np.sort(keys.numpy())  # NumPy sorts integers several times faster than PyTorch does on a CPU
    return len(keys) - int(np.count_nonzero(ordered[1:] == ordered[:-1]))


def merge_duplicates(
    indices: Tensor, values: Tensor, weights: Tensor | None, shape: Sequence[int], rule: str
) -> tuple[Tensor, Tensor, Tensor | None]:
    """The entries with one left of each coordinate, in the place of its first."""
    if rule == "keep":
        return indices, values, weights
    keys = cell_keys(indices, shape)
    if count_distinct(keys) == len(keys):
        return indices, values, weights
    _, cell, counts = keys.unique(return_inverse=True, return_counts=True)
    if rule == "error":
        one, other = (cell == cell[first(counts[cell] > 1)]).nonzero()[:2, 0].tolist()
        raise DuplicateError(
            f"entries {one} and {other} have duplicate coordinates {tuple(indices[one].tolist())}; "
            'pass duplicates="mean", "sum", "last" or "keep"',
            (one, other),
        )

    def reduce(numbers: Tensor, how: str) -> Tensor:
        return numbers.new_zeros(len(counts)).scatter_reduce_(0, cell, numbers, how, include_self=False)

    places = torch.arange(len(keys), device=keys.device)
    firsts, order = reduce(places, "amin").sort()
    if rule == "last":
        lasts = reduce(places, "amax")[order]
        return indices[lasts], values[lasts], None if weights is None else weights[lasts]
    merged = reduce(values, rule)
    if weights is not None:
        total = reduce(weights, "sum")
        if rule == "mean":
            merged = torch.where(total > 0, reduce(weights * values, "sum") / total, merged).to(values.dtype)
        weights = (total if rule == "mean" else total / counts)[order]
    return indices[firsts], per_entry(merged[order], "values", indices[firsts]), weights
