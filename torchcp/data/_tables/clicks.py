"""A log of clicks: a table without values, each of whose rows says that something happened."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._labels import Labels
from .._sentinels import is_missing
from .._stamps import AmbiguousDates, like_the_first_date, read_clocks, read_dates
from .._times import EPOCH_SECONDS
from .coding import code_rows
from .numerals import holds_values, mostly_numbers
from .table import Table, plain_name

# Of the ids' columns, the more telling names first.
_ID_NAMES = {
    "user": ("user|u|uid", "customer|visitor|client|member|reviewer|account|person|listener", "session"),
    "item": ("item|i|iid", "product|movie|film|article|book|song|track|video|game|venue|asin|sku", "artist"),
}
_TIME_WORD = re.compile(r"(\b|date|unix|event)time\b|stamp\b|\b(date|datum|zeit|epoch|ts|t|dt|when)\b| at$")
_ORDER_NAMES = ("time", "t", "ts", "date", "day", "step", "order", "position", "seq", "sequence")
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[012])[0-3]\d(\d{4}|\d{6})?")
_WORDED_DATE = re.compile(r"(?i)(mon|tue|wed|thu|fri|sat|sun),? .*\d:\d\d")  # as in mail and in tweets


def table_clicks(
    table: Table, user: Hashable | None, item: Hashable | None, time: Hashable | None, *contexts: Hashable
) -> tuple[NDArray[np.int64], Labels, Tensor | None]:
    """The indices of each row, their labels, and the rows' times. Columns that are not named are found."""
    user, item, time = given = [None if key is None else table.column(key) for key in (user, item, time)]
    for name in (name for name in given if name is not None and given.count(name) > 1):
        raise table.error(f"column {name!r} is given twice: it is the user, the item or the time")
    names = [name for name in (*table.index, *table.columns) if name not in (*given, "")]
    times = [time] if time is not None else _time_columns(table, names)
    names = [name for name in names if name not in times]
    ids = [_named(table, names, role) if name is None else name for role, name in zip(_ID_NAMES, given)]
    spare = (name for name in names if name not in (*ids, *table.titled()) and _holds_ids(table, name))
    ids = [next(spare, None) if name is None else name for name in ids]
    if None in ids:
        raise table.error(
            f"a log needs a column of users and one of items, but has {table.columns[:30]}; "
            "name them with user= and item="
        )
    ids += map(table.column, contexts)
    frame = table.load([*ids, *times], [])
    if frame.empty:
        raise table.error("the log has no clicks; give it a row for each")
    indices, labels = code_rows(table, frame, ids)
    if not times:
        return indices, labels, None
    column = frame[times[0]]
    if len(times) > 1:
        column = (column.astype(str) + " " + frame[times[1]].astype(str)).rename(column.name)
    return indices, labels, torch.from_numpy(_instants(table, column))


def named_log(table: Table, weight: Hashable) -> list[Any] | None:
    """The columns of the user and the item, if they are named so and the table has only times beside them."""
    names = [name for name in table.columns if name != weight]
    ids = [name for tiers in _ID_NAMES.values() for name in _called(names, "|".join(tiers))]
    sound = len(ids) == 2 and all(holds_times(table, name) for name in names if name not in ids)
    return sorted(ids, key=names.index) if sound else None


def lacks_values(table: Table, others: list[Any]) -> bool:
    """Whether the columns beside the modes are none, or are times and perhaps words."""
    words = [name for name in others if not holds_times(table, name)]
    if words and (words == others or any(holds_values(_given(table, name)) for name in words)):
        return False
    if ignored := [name for name in words if not _holds_clocks(table, name)]:
        table.warn(f"each row was taken for a click, whatever it has in {ignored}; drop rows that are none")
    return True


def holds_times(table: Table, name: Hashable, *, unnamed: bool = False) -> bool:
    """Whether a column has dates, or numbers that count from 1970 under the name of a time.

    Other numbers under such a name may be a measured duration. With `unnamed`, any name will do.
    """
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", str(name)).strip().lower()
    if "timestamp" in words.replace(" ", ""):
        return True
    if not (cells := _given(table, name)):
        return False
    if not mostly_numbers(cells):
        return bool(like_the_first_date(cells).mean() > 0.5 or _WORDED_DATE.match(cells[0]))
    sizes = pd.to_numeric(pd.Series(cells), errors="coerce")
    epoch = any((sizes / 1000**power).between(*EPOCH_SECONDS).mean() > 0.9 for power in range(4))
    return (unnamed or bool(_TIME_WORD.search(words))) and (epoch or all(map(_COMPACT_DATE.fullmatch, cells)))


def _given(table: Table, name: Hashable) -> list[str]:
    return [cell for cell in table.sample(name) if not is_missing(cell)]


def _holds_clocks(table: Table, name: Hashable) -> bool:
    cells = _given(table, name)
    return all(":" in cell for cell in cells) and read_clocks(cells) is not None


def _holds_ids(table: Table, name: Hashable) -> bool:
    return name in table.columns and not any(
        re.fullmatch(r"-?\d*[.,]\d*[1-9]\d*", c) for c in _given(table, name)
    )


def _called(names: list[Any], stems: str) -> list[Any]:
    """The names that are one of the stems, as user, UserID and user_id:token are."""
    pattern = re.compile(rf"({stems})s?[-.]?(id|idx|index|key|no|code|name)?(:\w+)?")
    return [name for name in names if pattern.fullmatch(plain_name(name))]


def _named(table: Table, names: list[Any], role: str) -> Any:
    found = next(filter(None, (_called(names, stems) for stems in _ID_NAMES[role])), [None])
    found = [name for name in found if not plain_name(name).endswith("name")] or found
    if len(found) > 1:
        raise table.error(f"the {role} may be in any of the columns {found}; choose one with {role}=")
    return found[0]


def _time_columns(table: Table, names: list[Any]) -> list[Any]:
    """None, or one, or one of dates and one of clock times. Ids come first in a file without a header."""
    found = [
        name for n, name in enumerate(names) if holds_times(table, name, unnamed=n > 1 and not table.named)
    ]
    clocks = [name for name in names if found and name not in found and _holds_clocks(table, name)]
    found = found or [name for name in names if plain_name(name) in _ORDER_NAMES]
    if len(found) > 1:
        raise table.error(f"the time may be in any of the columns {found}; choose one with time=")
    return found + clocks if len(clocks) == 1 and ":" not in "".join(_given(table, found[0])) else found


def _instants(table: Table, column: pd.Series) -> NDArray[Any]:
    """Numbers as they are, and dates as microseconds since 1970, or as nanoseconds if they have any."""
    if column.dtype.kind not in "iufmM":
        codes, distinct = pd.factorize(column)
        times = _parsed(table, pd.Series(np.asarray(distinct)))
        column = times.take(codes).set_axis(column.index).rename(column.name)
    if (unread := column.isna() | column.isin([np.inf, -np.inf] * (column.dtype.kind == "f"))).any():
        raise table.error(
            f"column {column.name!r} has no readable time; write all of its cells as numbers, or as dates "
            "such as 2024-03-31 14:00",
            unread.idxmax(),
        )
    if column.dtype.kind in "mM":
        index = pd.Index(column)
        return np.array(
            (index if (index.asi8 % 1000).any() and index.unit == "ns" else index.as_unit("us")).asi8
        )
    return column.to_numpy(np.float64 if column.dtype.kind == "f" else np.int64, copy=True)


def _parsed(table: Table, cells: pd.Series) -> pd.Series:
    """Distinct cells as numbers or dates, with a gap for any that is unlike the first."""
    if cells.dtype.kind in "iufmM":
        return cells
    texts = cells.astype(str)
    if mostly_numbers(texts[:1]):
        return pd.to_numeric(texts.str.replace(",", "."), errors="coerce")
    layout = "mixed" if _WORDED_DATE.match(texts[0]) else "ISO8601"
    if not (dates := pd.to_datetime(texts, format=layout, utc=True, errors="coerce")).hasnans:
        return dates
    alike = like_the_first_date(texts.tolist())
    try:
        stamps = read_dates(texts[alike].tolist())
    except AmbiguousDates as error:
        raise table.error(f"{error}; write them as year-month-day") from None
    if stamps is None:
        return dates
    return pd.Series(stamps.wall - stamps.offsets.astype("m8[m]"), texts.index[alike]).reindex(texts.index)
