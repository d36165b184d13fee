"""The columns of a table that together tell each row's time."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .._stamps import like_the_first_date, month_number, parts_of, read_clocks, wall_times
from .._times import Times, names_a_time, times_of

Clock = tuple[list[Hashable], Times]  # the columns, and a time for each row that has one

_PART_NAMES = {
    "year": r"year|yr|yy|yyyy|jahr|ann[eé]e",
    "month": r"month|mon?|mm|monat|mois",
    "day": r"day|dy|dd|da|tag|jour",
    "hour": r"hour|hr|hh|stunde|heure",
    "minute": r"minute|min|mi|mn",
    "second": r"second|sec|ss",
}
_DAY_OF_YEAR = r"doy|dayofyear|day_of_year|jday|yday"
_MOST_BLANK = 0.01  # of a column of dates; in one with more, they are an attribute of the rows
_MOST_STRAYS = 0.25  # likewise, of cells that are no dates


def find_clock(frame: pd.DataFrame, candidates: Sequence[Hashable]) -> Clock | None:
    """Of the ways to read a time from these columns, the one that tells the most rows apart."""
    clocks = [clock for name in candidates if (clock := _stamped(frame, name, candidates))]
    clocks += filter(None, [_in_parts(frame, candidates)])
    # A named column of fractional years, or a year beside a date, must not displace the calendar.
    return max(clocks, key=lambda clock: (clock[1].dated, len(pd.unique(clock[1].instants))), default=None)


def names_a_part(name: Hashable) -> bool:
    return any(re.fullmatch(pattern, str(name).lower()) for pattern in _PART_NAMES.values())


def strays(column: pd.Series) -> NDArray[np.bool_]:
    """The few cells that are no dates in a column of text that otherwise holds such."""
    codes, distinct = _factorized(column)
    if distinct.inferred_type != "string" or not like_the_first_date(distinct[:1].tolist()).any():
        return np.zeros(len(column), bool)
    odd = ~like_the_first_date(distinct.tolist())[codes] & (codes >= 0)
    return odd & (odd.mean() <= _MOST_STRAYS)


def _is_patchy(column: pd.Series) -> bool:
    return bool(column.isna().sum() > max(_MOST_BLANK * len(column), len(column) > 10))


def _stamped(frame: pd.DataFrame, name: Hashable, candidates: Sequence[Hashable]) -> Clock | None:
    """A column of stamps; or one of dates, with another of clock times."""
    column = frame[name]
    if (column.dtype.kind in "biuf" and not names_a_time(name)) or _is_patchy(column):
        return None
    codes, distinct = _factorized(column)
    if (times := times_of(distinct, name)) is None or (not times.dated and not _runs_on(times.wall[codes])):
        return None
    if times.dated and not (times.wall - times.wall.astype("M8[D]")).any():
        for other in (other for other in candidates if other != name):
            if (joined := _with_clock(times[codes], frame[other])) is not None:
                return [name, other], joined
    return [name], times[codes]


def _runs_on(numbers: NDArray[Any]) -> bool:
    """Whether numbers mostly go one way from row to row, as times do and a temperature named T does not."""
    moves = np.sign(np.diff(numbers.astype(np.float64)))
    return bool(abs(moves.sum()) >= 0.5 * np.count_nonzero(moves) > 0)


def _with_clock(dates: Times, column: pd.Series) -> Times | None:
    numeric, hours = (
        column.dtype.kind in "iuf",
        bool(re.fullmatch(_PART_NAMES["hour"], str(column.name).lower())),
    )
    if _is_patchy(column) or (numeric and not (hours or names_a_time(column.name))):
        return None
    codes, distinct = _factorized(column)
    if numeric and (distinct.dtype.kind == "f" or distinct.min() < 0):
        return None
    digits = numeric and distinct.max() > 24  # 1830 for half past six
    texts = [f"{label // 100}:{label % 100:02}" if digits else str(label) for label in distinct]
    if (clocks := read_clocks(texts)) is None:
        return None

    def spell(wall: NDArray[Any], offsets: NDArray[Any]) -> list[Any]:
        labels: list[Any] = clocks.spell(wall, offsets)
        if numeric:
            labels = [int(label.replace(":", "")) for label in labels]
        elif distinct.inferred_type == "time":
            labels = list(pd.DatetimeIndex(wall).time)
        return [*dates.spell(wall.astype("M8[D]").astype(wall.dtype), offsets), labels]

    since_midnight = clocks.wall - np.datetime64(0, "us")
    return Times(dates.wall + since_midnight[codes], (clocks.offsets[codes] | dates.offsets), spell)


def _in_parts(frame: pd.DataFrame, candidates: Sequence[Hashable]) -> Clock | None:
    """Columns for the year, the month and so on, as far as they go without a hole."""
    left, names, parts = list(candidates), {}, {}

    def take(part: str, pattern: str) -> bool:
        for name in (name for name in left if re.fullmatch(pattern, str(name).strip("#_ ").lower())):
            codes, distinct = _factorized(frame[name])
            if part == "month" and distinct.inferred_type == "string":
                distinct = distinct.map(month_number)
            if distinct.inferred_type == "integer" and not _is_patchy(frame[name]):
                names[part], parts[part] = name, distinct.to_numpy(np.int64)[codes]
                left.remove(name)
                return True
        return False

    for part, pattern in _PART_NAMES.items():
        if part == "month" and not take(part, pattern) and not take("yday", _DAY_OF_YEAR):
            break
        if part != "month" and not (part == "day" and "yday" in parts) and not take(part, pattern):
            break
    days = parts.pop("yday", 1) - 1
    if len(names) < 2 or (wall := wall_times(parts)) is None or np.min(days) < 0 or np.max(days) > 365:
        return None

    def spell(wall: NDArray[Any], _: NDArray[Any]) -> list[Any]:
        new = parts_of(wall) | {"yday": (wall.astype("M8[D]") - wall.astype("M8[Y]")).astype(np.int64) + 1}
        if "month" in names and frame[names["month"]].dtype.kind not in "iuf":
            spelled = dict(zip(parts["month"].tolist(), frame[names["month"]]))
            new["month"] = np.array([spelled.get(month, month) for month in new["month"].tolist()], object)
        return [new[part] for part in names]

    return list(names.values()), Times(
        wall + np.asarray(days).astype("m8[D]"), np.zeros(len(wall), np.int64), spell
    )


def _factorized(column: pd.Series) -> tuple[NDArray[np.intp], pd.Index]:
    """With whole numbers as integers. A blank cell gets some label, and is the caller's to refuse."""
    codes, distinct = pd.factorize(column)
    index = pd.Index(np.asarray(distinct) if isinstance(column.dtype, pd.CategoricalDtype) else distinct)
    if index.dtype.kind == "f" and (abs(index) < 2**53).all() and (index == index.round()).all():
        index = index.astype(np.int64)
    return codes, index
