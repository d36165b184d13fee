"""Whether a table is wide, and which of its columns are times, keys, measurements or none of these."""

import itertools
import math
import re
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..._base import DataWarning, warn
from .._stamps import AmbiguousDates, month_number
from .clock import Clock, find_clock, names_a_part
from .numerals import mostly_numbers

TableKind = Literal["wide", "long"] | None

VALUE_NAMES = ("value", "rating")
_MOST_REPEATED = 0.02  # of the rows; a clock change or a logger's restart repeats a few times
_LEAST_FILLED = 0.05  # of the combinations of keys and times; ratings fill far fewer
_NEARLY_FULL = 0.8  # likewise
_MOST_KEYS = 4
_MOSTLY_DISTINCT = 0.8  # of the rows
_MOST_NUMBERED_MODES = 6  # of a long table in which nothing but the count of its columns says what it is


@dataclass(frozen=True)
class Roles:
    """The columns that make up the tensor. All others are passed through.

    Attributes:
        keys: Those that name a row beside its time, and become modes.
        clock: Those that tell its time, with each row's; None if the rows are not timed.
        values: The measurements.
        wide: Whether those are a mode too. If not, there is no clock, and one of them, or none in a log.
        tracked: Keys and a clock that fill too little of their grid to be modes, as patients' visits do.
        texts, informing: In a completion, the last of the values, which hold labels; and other such columns.
    """

    keys: list[Hashable]
    clock: Clock | None
    values: list[Hashable]
    wide: bool = True
    tracked: tuple[list[Hashable], Clock] | None = None
    texts: Sequence[Hashable] = ()
    informing: Sequence[Hashable] = ()

    @property
    def naming(self) -> list[Hashable]:
        return [*self.keys, *(self.clock[0] if self.clock else ())]


def find_roles(
    frame: pd.DataFrame,
    table: TableKind,
    modes: Sequence[Hashable] | None,
    values: list[Hashable],
    *,
    index: Collection[Hashable] = (),
    ids: Collection[Hashable] = (),
    labelled: bool = False,
) -> Roles | None:
    """The roles in a wide table or in a long one with several values; None for a plain long table.

    Args:
        frame: With the columns of numbers as such, and NaN in their gaps.
        index: Columns that are no measurements, and that a long table would ignore.
        ids: Columns whose gaps may be labels: a 0 that was taken for a code, or NA beside 007.
        labelled: Labels will be filled, so the table needs no numbers.
    """
    several, own = len(values) > 1, [name for name in frame.columns if name not in index]
    if not frame.columns.is_unique:
        raise ValueError(
            f"two columns are named {frame.columns[frame.columns.duplicated()][0]!r}: rename one"
        )
    chosen, tracked = set(values), None
    others = [name for name in frame.columns if name not in chosen]
    if modes is not None or table == "long":
        keys = list(modes) if modes is not None else [name for name in others if name in own]
        clock = _clock(frame, keys)
        keys = [name for name in keys if not (clock and name in clock[0])]
    else:
        keys, clock, gridded = _identity(frame, others)
        if not gridded:
            keys, clock, tracked = [], None, (keys, clock) if keys and clock else None
    named = [*keys, *(clock[0] if clock else ())]
    numbers = {
        n for n, dtype, count in zip(frame, frame.dtypes, frame.count()) if dtype.kind in "iuf" and count
    }
    numeric = [name for name in own if name in numbers]
    measured = [name for name in numeric if name not in named and not _only_describes(frame, name, keys)]
    if clock:  # a year or an hour beside the full time says it again
        measured = [name for name in measured if not names_a_part(name) or (frame[name] % 1 != 0).any()]
    roles = Roles(keys, clock, values or measured, tracked=tracked)
    if several and not named:
        return _with_other_modes(frame, roles, [name for name in others if name in own])
    if table == "wide" or several or modes is not None:
        if not (roles.values or labelled):
            raise ValueError(f"the table has no column of numbers to fill; its columns are {own[:30]}")
        return roles if table == "wide" or several or len(own) < 3 or clock else None
    remark = own and own[-1] not in named and mostly_numbers(map(str, frame[own[-1]].iloc[:200])) is False
    if remark and clock and measured and not values and not _titled(own):  # no long table ends so
        return roles
    return roles if roles.values and _is_wide(frame, roles, own, measured, ids) else None


def is_series(names: Sequence[Hashable]) -> bool:
    """Whether the last three names continue each other, as 2020, 2021, 2022 or probe1, probe2, probe3 do."""
    texts = [str(name).strip() for name in names[-3:]]
    stems = {re.sub(r"\d+", "0", text) for text in texts}
    alike = len(stems) == 1 and "0" in (stem := stems.pop()) and stem != "column0"
    return len(texts) == 3 and (alike or all(map(month_number, texts)))


def _titled(names: Sequence[Hashable]) -> list[Hashable]:
    return [name for name in names if str(name).strip().lower() in VALUE_NAMES]


def _is_wide(
    frame: pd.DataFrame,
    roles: Roles,
    own: list[Hashable],
    measured: list[Hashable],
    ids: Collection[Hashable],
) -> bool:
    """Whether columns that a long table would take for modes are plainly measurements."""
    if len(own) < 3:  # too few for a long table
        return roles.clock is not None or len(measured) > 1
    titled = _titled(own)
    value = roles.values[0] if len(roles.values) == 1 else (titled or own)[-1]
    rivals = [name for name in measured if name != value and name not in ids]
    if not titled and any(frame[name].hasnans for name in rivals):
        return True
    fractional = [name for name in measured if name != value and (frame[name].dropna() % 1).any()]
    gappy = [name for name in rivals if name in fractional and frame[name].hasnans]
    empty = [name for name in own if name != value and frame[name].isna().all()]  # a sensor that was out
    if gappy or (empty and (roles.clock is not None or len(measured) > 1) and not titled):
        return True
    if frame[value].dtype.kind not in "iuf":  # a note in the last column
        return roles.clock is not None or bool(fractional)
    if roles.clock is not None and roles.clock[0][0] not in own and not titled:  # a time in the index
        return True
    if fractional and _are_labels(frame, [name for name in own if name != value], roles, bool(titled)):
        return False
    if any(_hardly_repeats(frame[name]) for name in fractional):
        return True
    if titled or len(measured) < 2:
        return False
    if roles.clock is not None and (fractional or not roles.keys):
        return bool(fractional) or roles.clock[0][0] == frame.columns[0]
    if all(name in measured for name in own[-3:]) and is_series(own) and not isinstance(own[-1], int):
        return True
    if len(measured) > _MOST_NUMBERED_MODES and fractional:
        raise ValueError(
            f"the table has {len(measured)} columns of numbers, which may be measurements or labels; pass "
            'table="wide" if they are measurements, or table="long" if only the last holds values'
        )
    return False


def _are_labels(frame: pd.DataFrame, modes: list[Hashable], roles: Roles, titled: bool) -> bool:
    """Whether columns repeat and span a grid as modes do, though some hold fractions, as wavelengths do."""
    sizes = {name: float(frame[name].nunique()) for name in modes}
    if max(sizes.values()) > _MOSTLY_DISTINCT * len(frame):
        return False
    if roles.clock is not None and not titled:  # keys and times that fill their grid need no other mode
        named = math.prod(sizes.get(key, 1) for key in roles.keys) * len(pd.unique(roles.clock[1].instants))
        if len(roles.values) > 1 and len(frame) > _NEARLY_FULL * named:
            return False
    return titled or len(frame) >= _LEAST_FILLED / 2 * math.prod(sizes.values())


def _is_measured(column: pd.Series) -> bool:
    """Whether numbers repeat too seldom to be a key, which comes once for each time."""
    return column.dtype.kind in "iuf" and 2 * column.nunique() > len(column)


def _hardly_repeats(column: pd.Series) -> bool:
    share = _MOSTLY_DISTINCT if len(column) < 12 else 1 / 3
    return len(column) >= 3 and column.nunique() > share * len(column)


def _only_describes(frame: pd.DataFrame, name: Hashable, keys: list[Hashable]) -> bool:
    """Whether a column numbers the rows, or is a constant of each key, as a station's latitude is."""
    column = frame[name]
    if column.hasnans or len(column) < 3:
        return False
    if (np.diff(column.to_numpy(np.float64)) == 1).all() and (column.iloc[0] in (0, 1) or len(column) > 10):
        return True
    if not keys or (groups := groups_of(frame, keys)).max() + 1 == len(frame):  # then all are constants
        return False
    return bool((column.groupby(groups).nunique() == 1).all())


def _clock(frame: pd.DataFrame, candidates: Sequence[Hashable]) -> Clock | None:
    try:
        return find_clock(frame, candidates)
    except AmbiguousDates as error:
        if not candidates or len(frame.select_dtypes("number").columns) > 1:  # or else the coding will warn
            warn(f"{error}, so they are not read as times. Write them as year-month-day", DataWarning)
        return None


def _identity(frame: pd.DataFrame, candidates: list[Hashable]) -> tuple[list[Hashable], Clock | None, bool]:
    """The keys and the time that together tell the rows apart, and whether they fill enough of their grid."""
    if (clock := _clock(frame, candidates)) is None:
        return [], None, False
    moments = pd.factorize(clock[1].instants)[0]
    keys: list[Hashable] = []
    left = {
        name: pd.factorize(frame[name])[0]
        for name in candidates
        if name not in clock[0] and not frame[name].hasnans and not _is_measured(frame[name])
    }
    enough = (1 - _MOST_REPEATED) * len(frame) - (len(frame) > 10)

    def count(chosen: Sequence[Hashable]) -> int:
        return int(_joined([moments, *(left[name] for name in chosen)]).max()) + 1

    def filled(chosen: Sequence[Hashable]) -> float:
        return count(chosen) / math.prod(
            float(codes.max()) + 1 for codes in (moments, *(left[n] for n in chosen))
        )

    while (distinct := count(keys)) < enough:
        useful = [name for name in left if name not in keys and count([*keys, name]) > 1.02 * distinct]
        if not useful or len(keys) == _MOST_KEYS:
            return [], None, False
        keys.append(max(useful, key=lambda name: filled([*keys, name])))
    for name in list(keys):
        if count(fewer := [key for key in keys if key != name]) >= enough:
            keys = fewer
    keys.sort(key=candidates.index)
    return keys, clock, bool(filled(keys) >= _LEAST_FILLED and moments.max() >= 2)


def _with_other_modes(frame: pd.DataFrame, roles: Roles, others: list[Hashable]) -> Roles:
    """For several values without a time: the other columns are modes if they are labels of a grid."""
    labels = [name for name in others if not frame[name].hasnans and not _hardly_repeats(frame[name])]
    distinct = bool(labels) and groups_of(frame, labels).max() + 1 == len(frame)
    return Roles(labels, None, roles.values) if distinct and len(labels) > 1 else roles


def groups_of(frame: pd.DataFrame, names: Sequence[Hashable]) -> NDArray[np.intp]:
    return _joined([pd.factorize(frame[name], use_na_sentinel=False)[0] for name in names])


def _joined(codes: Sequence[NDArray[np.intp]]) -> NDArray[np.intp]:
    """A number from 0 for each combination."""
    *_, joined = itertools.accumulate(codes, lambda a, b: pd.factorize(a * (int(b.max()) + 2) + b)[0])
    return joined
