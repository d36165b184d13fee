"""The columns of a table that together tell each row's time."""

import re
from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..data._stamps import AmbiguousDates, like_the_first_date, month_number, read_clocks
from ..data._times import Times, grid_of, names_a_time, times_of
from .profile import Profile

Clock = tuple[list[Hashable], Times]  # the columns, and a time for each row that has one

_PART_NAMES = {
    "year": r"year|yr|yy|yyyy|jahr|ann[eé]e",
    "month": r"month|mon?|mm|monat|mois",
    "day": r"day|dy|dd|da|tag|jour|day_?of_?month",
    "hour": r"hour|hr|hh|stunde|heure",
    "minute": r"minute|min|mi|mn",
    "second": r"second|sec|ss",
}
_PART_RANGES = {"year": (0, 9999), "month": (1, 12), "day": (1, 31), "yday": (1, 366)}
_PART_RANGES |= {"hour": (0, 24), "minute": (0, 59), "second": (0, 60)}
_TIME_OF_DAY = _PART_NAMES["hour"] + r"|(\w*[_ ])?time(\W.*|_\w*)?|(uhr)?zeit|hhmm"
_DAY_OF_YEAR = r"doy|dayofyear|day_of_year|jday|yday"
_MOST_BLANK = 0.01  # of a column of dates; in one with more, they are an attribute of the rows
_MOST_STRAYS = 0.25  # likewise, of cells that are no dates
_REGULAR_ROWS = 2_000


def may_tell_time(column: Profile) -> bool:
    if column.form in ("empty", "flags") or column.meaning == "remark":
        return False
    named = names_a_time(column.name) or names_a_part(column.name)
    named = named or _is_named(column.name, f"{_DAY_OF_YEAR}|{_TIME_OF_DAY}")
    return named or column.form == "times" or column.holds_clocks


def find_clocks(columns: Mapping[Hashable, pd.Series], *, named: bool = True) -> list[Clock]:
    """The ways to read a time from some columns of labels, but for those that are a part of another.

    Unless the columns are `named`, each that holds numbers is known to count from 1970.
    """
    frame = pd.DataFrame(columns, copy=False)
    found = [_in_parts(frame)]
    for name in sorted(columns, key=str):
        with suppress(AmbiguousDates):
            found.append(_stamped(frame, name, name if named else "time"))
    clocks: list[Clock] = []
    for clock in sorted(filter(None, found), key=lambda clock: -len(clock[0])):
        if all(set(clock[0]).isdisjoint(other[0]) for other in clocks):
            clocks.append(clock)
    return clocks


def is_regular(times: Times) -> bool:
    """Whether the first times of a table come in even steps."""
    head = times[:_REGULAR_ROWS]
    distinct = head[np.unique(head.instants, return_index=True)[1]]
    return len(distinct.wall) >= 3 and grid_of(distinct) is not None


def names_a_part(name: Hashable) -> bool:
    return _is_named(name, "|".join(_PART_NAMES.values()))


def _is_named(name: Hashable, pattern: str) -> bool:
    return bool(re.fullmatch(pattern, str(name).strip("#_ ").lower()))


def strays(column: pd.Series) -> NDArray[np.bool_]:
    """The few cells that are no dates in a column of text that otherwise holds such."""
    codes, distinct = _factorized(column)
    if distinct.inferred_type != "string" or not like_the_first_date(distinct[:1].tolist()).any():
        return np.zeros(len(column), bool)
    odd = ~like_the_first_date(distinct.tolist())[codes] & (codes >= 0)
    return odd & (odd.mean() <= _MOST_STRAYS)


def _is_patchy(column: pd.Series) -> bool:
    return bool(column.isna().sum() > max(_MOST_BLANK * len(column), len(column) > 10))


def _stamped(frame: pd.DataFrame, name: Hashable, title: Hashable) -> Clock | None:
    """A column of stamps; or one of dates, with another of clock times."""
    column = frame[name]
    if _is_patchy(column):
        return None
    codes, distinct = _factorized(column)
    if (times := times_of(distinct, title)) is None or (not times.dated and not _runs_on(times.wall[codes])):
        return None
    if times.dated and not (times.wall - times.wall.astype("M8[D]")).any():
        for other in sorted(frame.columns.drop(name), key=str):
            if (joined := _with_clock(times[codes], frame[other])) is not None:
                return [name, other], joined
    return [name], times[codes]


def _runs_on(numbers: np.ndarray) -> bool:
    """Whether numbers mostly go one way from row to row, as times do and a temperature named T does not."""
    moves = np.sign(np.diff(numbers.astype(np.float64)))
    return bool(abs(moves.sum()) >= 0.5 * np.count_nonzero(moves) > 0)


def _with_clock(dates: Times, column: pd.Series) -> Times | None:
    codes, distinct = _factorized(column)
    numeric = distinct.dtype.kind in "iuf"
    if _is_patchy(column) or (numeric and not _is_named(column.name, _TIME_OF_DAY)):
        return None
    if numeric and (distinct.dtype.kind == "f" or distinct.min() < 0):
        return None
    digits = numeric and distinct.max() > 24  # 1830 for half past six
    texts = [f"{label // 100}:{label % 100:02}" if digits else str(label) for label in distinct]
    if (clocks := read_clocks(texts)) is None:
        return None

    def spell(wall: np.ndarray, offsets: NDArray[np.int64]) -> list[Any]:
        labels: list[Any] = clocks.spell(wall, offsets)
        if numeric:
            labels = [int(label.replace(":", "")) for label in labels]
        elif distinct.inferred_type == "time":
            labels = list(pd.DatetimeIndex(wall).time)
        return [*dates.spell(wall.astype("M8[D]").astype(wall.dtype), offsets), labels]

    since_midnight = clocks.wall - np.datetime64(0, "us")
    return Times(dates.wall + since_midnight[codes], (clocks.offsets[codes] | dates.offsets), spell)


def _in_parts(frame: pd.DataFrame) -> Clock | None:
    """Columns for the year, the month and so on, as far as they go without a hole."""
    names: dict[str, Hashable] = {}
    parts: dict[str, NDArray[np.int64]] = {}

    def take(part: str, pattern: str) -> bool:
        # In "MM" beside "mm", the capitals are the month.
        for name in sorted(frame.columns.drop(list(names.values())), key=str):
            if not _is_named(name, pattern + "|mm" * (part == "minute")) or _is_patchy(frame[name]):
                continue
            codes, distinct = _factorized(frame[name])
            if part == "month" and distinct.inferred_type == "string":
                distinct = distinct.map(month_number)
            low, high = _PART_RANGES[part]
            if distinct.inferred_type == "integer" and low <= distinct.min() and distinct.max() <= high:
                names[part] = name
                parts[part] = distinct.to_numpy(np.int64)[codes]
                return True
        return False

    if take("year", _PART_NAMES["year"]):
        dated = (
            take("day", _PART_NAMES["day"])
            if take("month", _PART_NAMES["month"])
            else take("yday", _DAY_OF_YEAR)
        )
        for part in ("hour", "minute", "second"):
            dated = dated and take(part, _PART_NAMES[part])
    if len(names) < 2:
        return None
    fields = {"month": 1, "day": 1} | {part: numbers for part, numbers in parts.items() if part != "yday"}
    century = 2000 * (parts["year"].max() < 100)  # which only gives the years a calendar
    dates = pd.to_datetime(pd.DataFrame(fields | {"year": parts["year"] + century}), errors="coerce")
    if dates.hasnans:
        return None
    wall = dates.to_numpy("M8[us]") + np.asarray(parts.get("yday", 1) - 1).astype("m8[D]")

    def spell(wall: np.ndarray, _: NDArray[np.int64]) -> list[Any]:
        times = pd.DatetimeIndex(wall)
        new = {
            part: np.asarray(getattr(times, part.replace("yday", "dayofyear")), np.int64) for part in names
        }
        new["year"] = new["year"] - century
        if "month" in names and _factorized(frame[names["month"]])[1].inferred_type == "string":
            spelled = dict(zip(parts["month"].tolist(), frame[names["month"]]))
            new["month"] = np.array([spelled.get(month, month) for month in new["month"].tolist()], object)
        return list(new.values())

    return list(names.values()), Times(wall, np.zeros(len(wall), np.int64), spell)


def _factorized(column: pd.Series) -> tuple[NDArray[np.intp], pd.Index]:
    """With whole numbers as integers. A blank cell gets some label, and is the caller's to refuse."""
    codes, distinct = pd.factorize(column)
    index = pd.Index(np.asarray(distinct) if isinstance(column.dtype, pd.CategoricalDtype) else distinct)
    if index.inferred_type == "string" and all(map(str.isdecimal, index)) and index.str.len().max() < 19:
        index = index.astype(np.int64)  # as 01 is
    if index.dtype.kind == "f" and (abs(index) < 2**53).all() and (index == index.round()).all():
        index = index.astype(np.int64)
    return codes, index
