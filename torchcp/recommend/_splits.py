"""Splits that suit a recommender: by user, and by time."""

import copy
import numbers
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.arguments import check_count, check_number
from .._base.times import checked_times
from .._lists.ids import Mode, check_observations, mode_of
from ..data._checks import cell_keys, count_distinct
from ..data._observations import Observations


def split_per_user(
    data: Observations, held: float, seed: int = 0, *, mode: Mode = 0, times: Any = None
) -> tuple[Observations, Observations]:
    """Hold out some of each user's entries, and return (the rest, those held out).

    Every user keeps at least one entry, so one who has only one is not tested. The repeats of a cell count
    once, and are never in both parts.

    Args:
        held: A fraction of each user's entries, rounded but at least one; or, as an integer, their number.
        seed: The seed of the random choice.
        mode: The mode of the users.
        times: As in `split_by_time`. If given, each user's latest entries are held out, and chance only
            breaks ties. A cell has the time of its first entry. Repeats of earlier cells that come after
            the user's first held-out entry are in neither part.

    Examples:
        >>> data = Observations.from_dense(np.ones((2, 5)))
        >>> split_per_user(data, 1, times=1)[1].indices.tolist()
        [[0, 4], [1, 4]]
    """
    check_observations(data, "data")
    users = data.indices[:, mode_of(data, mode)].cpu().numpy()
    moments = np.zeros_like(users)
    if times is not None:
        data, moments = _timed(data, times)
    first = _first_of_cell(data, moments)
    cells = np.flatnonzero(first == np.arange(len(data)))
    counts = np.bincount(users[cells])
    if isinstance(held, numbers.Integral):
        wanted = np.full_like(counts, min(check_count(held, "held"), len(data)))
    else:
        wanted = np.rint(_fraction(held, "held") * counts).astype(np.int64).clip(min=1)
    chance = np.random.default_rng(check_count(seed, "seed", 0)).permutation(len(cells))
    order = cells[np.lexsort([chance, moments[cells], users[cells]])]
    first_held = counts.cumsum() - np.minimum(wanted, counts - 1)
    chosen = order[np.arange(len(cells)) >= first_held[users[order]]]
    if len(chosen) == 0:
        raise ValueError(
            "no user has two entries in different cells, one for each part; use data.split, or check mode"
        )
    flags = np.zeros(len(data), dtype=bool)
    flags[chosen] = True
    flags = flags[first]
    cuts = np.full(len(counts), moments.max())
    np.minimum.at(cuts, users[chosen], moments[chosen])
    return data[~flags & (moments <= cuts[users])], data[flags]


def split_by_time(
    data: Observations, fraction: float, times: Any = None
) -> tuple[Observations, Observations]:
    """Hold out the latest entries, and return (the earlier, the later).

    Entries of the same time stay together, so the cut is the one that comes nearest to `fraction`.
    Later repeats of the earlier part's cells are in neither part.

    Args:
        times: A number or a date for each entry, in the data's order; or a mode, by number or name, whose
            slices are in order of time. Both parts keep theirs as `times`, which are the default here.

    Examples:
        >>> data = Observations.from_dense([[1.0, 2.0], [3.0, 4.0]])
        >>> split_by_time(data, 0.25, times=[2020, 2023, 2021, 2022])[1].values.tolist()
        [2.0]
    """
    check_observations(data, "data")
    if times is None and data.times is None:
        raise ValueError("the data has no times; give a number or a date for each entry, as times=")
    data, moments = _timed(data, data.times if times is None else times)
    later = len(data) - np.bincount(moments).cumsum()[:-1]
    if len(later) == 0:
        raise ValueError("all entries have the same time, so none is later; give finer times")
    cut = np.abs(later - _fraction(fraction, "fraction") * len(data)).argmin()
    new = moments[_first_of_cell(data, moments)] > cut
    if not new.any():
        raise ValueError("the latest entries only repeat earlier ones; raise the fraction")
    return data[moments <= cut], data[new]


def _first_of_cell(data: Observations, moments: NDArray[np.intp]) -> NDArray[np.intp]:
    """For each entry, the place of the earliest one with the same coordinates."""
    keys = cell_keys(data.indices, data.shape).cpu()
    if count_distinct(keys) == len(data):
        return np.arange(len(data))
    order = np.lexsort([moments, keys.numpy()])
    _, starts, cell = np.unique(keys.numpy()[order], return_index=True, return_inverse=True)
    first = np.empty_like(order)
    first[order] = order[starts][cell]
    return first


def _fraction(value: float, name: str) -> float:
    if not 0 < check_number(value, name) < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, got {value}")
    return float(value)


def _timed(data: Observations, times: Any) -> tuple[Observations, NDArray[np.intp]]:
    """The entries with their times, and each one's place among the distinct times."""
    if isinstance(times, str | int):
        times = data.indices[:, mode_of(data, times, "times")]
    data = copy.copy(data)
    data.times = checked_times(times, len(data))
    return data, data.times.factorize(sort=True)[0]
