"""Splits that suit a recommender: by user, and by time."""

import numbers
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base import check_count, check_number, checked_times
from .._lists import Mode, check_observations, mode_of
from ..data import Observations


def split_per_user(
    data: Observations, held: float, seed: int = 0, *, mode: Mode = 0, times: Any = None
) -> tuple[Observations, Observations]:
    """Hold out some of each user's entries, and return (the rest, those held out).

    Every user keeps at least one entry, so one who has only one is not tested.

    Args:
        held: A fraction of each user's entries, rounded but at least one; or, as an integer, their number.
        seed: The seed of the random choice.
        mode: The mode of the users.
        times: As in `split_by_time`. If given, each user's latest entries are held out, and chance only
            breaks ties.

    Examples:
        >>> data = Observations.from_dense(np.ones((2, 5)))
        >>> split_per_user(data, 1, times=1)[1].indices.tolist()
        [[0, 4], [1, 4]]
    """
    check_observations(data, "data")
    users = data.indices[:, mode_of(data, mode)].cpu().numpy()
    counts = np.bincount(users)
    if isinstance(held, numbers.Integral):
        wanted = np.full_like(counts, min(check_count(held, "held"), len(data)))
    else:
        wanted = np.rint(_fraction(held, "held") * counts).astype(np.int64).clip(min=1)
    chance = np.random.default_rng(check_count(seed, "seed", 0)).permutation(len(data))
    order = np.lexsort([chance, *([] if times is None else [_times(data, times)]), users])
    first_held = counts.cumsum() - np.minimum(wanted, counts - 1)
    flags = np.empty(len(data), dtype=bool)
    flags[order] = np.arange(len(data)) >= first_held[users[order]]
    if not flags.any():
        raise ValueError("no user has two entries, one for each part; use data.split, or check mode")
    return data[~flags], data[flags]


def split_by_time(data: Observations, fraction: float, times: Any) -> tuple[Observations, Observations]:
    """Hold out the latest entries, and return (the earlier, the later).

    Entries of the same time stay together, so the cut is the one that comes nearest to `fraction`.

    Args:
        times: A number or a date for each entry, in the data's order; or a mode, by number or name, whose
            slices are in order of time.

    Examples:
        >>> data = Observations.from_dense([[1.0, 2.0], [3.0, 4.0]])
        >>> split_by_time(data, 0.25, times=[2020, 2023, 2021, 2022])[1].values.tolist()
        [2.0]
    """
    check_observations(data, "data")
    moments = _times(data, times)
    later = len(data) - np.bincount(moments).cumsum()[:-1]
    if len(later) == 0:
        raise ValueError("all entries have the same time, so none is later; give finer times")
    flags = moments > np.abs(later - _fraction(fraction, "fraction") * len(data)).argmin()
    return data[~flags], data[flags]


def _fraction(value: float, name: str) -> float:
    if not 0 < check_number(value, name) < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, got {value}")
    return float(value)


def _times(data: Observations, times: Any) -> NDArray[np.intp]:
    """Each entry's place among the distinct times."""
    if isinstance(times, str | int):
        times = data.indices[:, mode_of(data, times, "times")]
    return checked_times(times, len(data)).factorize(sort=True)[0]
