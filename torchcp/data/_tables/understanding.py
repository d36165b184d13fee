"""The one reading of a table, whether it comes from a file or from a frame."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..._base import MAX_ORDER, check_choice
from .._labels import Labels
from .._sentinels import is_missing, without
from .._times import names_a_time, times_of
from .clicks import lacks_values, named_log
from .clock import strays
from .coding import columns_for
from .footer import TOTAL
from .layout import Layout
from .numerals import as_numbers, evident_mark, has_padded, is_number, mostly_numbers, plain_number
from .roles import Roles, TableKind, find_roles, is_series
from .table import UNLABELLED, Table
from .texts import LABELLED, must_be_wide, with_labels, with_texts

_MEASURES = ("count", "score", "amount", "quantity", "measurement")  # as a mode, these would be a surprise
_FEW_COLUMNS = 5  # of whole numbers, which are far more often indices than measurements


@dataclass(frozen=True, kw_only=True)
class Request:
    """What the user has said about a table. `torchcp.read` and `complete` describe these options."""

    modes: Sequence[Hashable] | None = None
    value: Hashable | list[Hashable] | None = None
    table: TableKind = None
    weight: Hashable | None = None
    labels: Labels | None = None
    fill: Literal["empty", "absent", "any"] = "empty"  # "any" is "absent" unless there are empty values
    clicks: bool = False  # a table without values is a log of clicks, and no error
    kinds: Any = None  # of a completion, for which it is never None; only then does text get a role

    def __post_init__(self) -> None:
        check_choice(self.table, "table", (None, "wide", "long"))
        if isinstance(self.modes, str):
            raise TypeError(f"modes must be a list of column names, got the string {self.modes!r}")

    @property
    def values(self) -> list[Hashable]:
        return self.value if isinstance(self.value, list) else [] if self.value is None else [self.value]

    @property
    def missing_codes(self) -> list[str]:
        """The texts that stand for a gap. Only a file has some."""
        return []


def understand(table: Table, request: Request, codes: Sequence[float] = ()) -> Layout:
    """Tell a wide table from a long one, give each column its role, and number the rows."""
    modes = None if request.modes is None else [table.column(key) for key in request.modes]
    values = [table.column(key) for key in request.values]
    weight = None if request.weight is None else table.column(request.weight)
    chosen = [*(modes or ()), *values, *([] if weight is None else [weight])]
    for name in (name for name in chosen if chosen.count(name) > 1):
        raise table.error(f"column {name!r} is given twice: a column is a mode, a value or the weight")
    try:
        clicks = request.clicks and not values and request.table != "wide"
        modes = named_log(table, weight) if clicks and modes is None else modes
        found = _wide(table, request, modes, values, weight, codes)
        frame, roles = found or _long(table, modes, values, weight, request.labels, clicks=clicks)
        absent = request.fill == "absent" or (
            request.fill == "any" and roles.wide and not frame[roles.values].isna().any(axis=None)
        )
        layout = Layout(table, frame, roles, weight, codes, request.labels, absent=absent)
    except ValueError as error:
        if isinstance(error, table.fault):
            raise
        raise table.error(str(error)) from None
    if table.source and not roles.wide and modes is None and request.labels is None:
        _warn_of_lone_labels(layout)
    return layout


def _wide(
    table: Table,
    request: Request,
    modes: list[Any] | None,
    values: list[Any],
    weight: Any,
    codes: Sequence[float],
) -> tuple[pd.DataFrame, Roles] | None:
    """The rows and the roles of a wide table or of a long one with several values."""
    kind, kinds = request.table, request.kinds if isinstance(request.kinds, Mapping) else {}
    labelled = (
        request.kinds is not None and kind != "long" and len(modes or ()) < 2 and must_be_wide(table, kinds)
    )
    kind = "wide" if labelled and modes is None and not values else kind
    asked, head = kind == "wide" or len(values) > 1, table.first_cells()
    if not asked and (kind == "long" or len(modes or ()) > 1 or _is_plainly_long(table, head, values)):
        return None

    def with_roles(frame: pd.DataFrame) -> tuple[pd.DataFrame, Roles] | None:
        named = [name for key, kind in kinds.items() if kind in LABELLED for name in table.matches(key)]
        frame, spared = _without_notes(frame), [*table.index, *(modes or ()), weight]
        frame = with_labels(table, frame, named, request.missing_codes)
        frame, ids = _with_numbers(frame, codes, [*spared, *(n for n in named if frame[n].dtype.kind == "O")])
        ids += [name for name, cells in head.items() if has_padded(cells)]
        rest = frame if weight is None else frame.drop(columns=[weight])
        roles = find_roles(rest, kind, modes, values, index=table.index, ids=ids, labelled=labelled)
        if roles is not None and request.kinds is not None:
            own = [name for name in rest.columns if name not in table.index]
            roles = with_texts(rest, roles, {table.column(k): v for k, v in kinds.items()}, own, bool(values))
        return None if roles is None else (frame, roles)

    try:
        frame = table.measured()
    except table.fault as error:
        if asked or isinstance(error, MemoryError) or with_roles(_sampled(head)):
            raise
        return None  # as a long table it may be sound, or else that reading names the fault
    return with_roles(frame)


def _long(
    table: Table,
    modes: list[Any] | None,
    values: list[Any],
    weight: Any,
    labels: Labels | None,
    *,
    clicks: bool,
) -> tuple[pd.DataFrame, Roles]:
    """By default the value has a telling name or is last, and all other columns are modes."""
    if labels is not None and (named := columns_for(table, labels)) and set(modes or named) == set(named):
        modes = named
    rest = [name for name in table.columns if name not in (*(modes or ()), weight)]
    titled = [name for name in table.titled() if name in rest]
    clicks = clicks and not titled and lacks_values(table, rest[-1:] if modes is None else rest)
    if not (values or clicks) and len(titled) != 1:
        if not rest or (modes is not None and len(rest) > 1):
            raise ValueError(f"name the column of values with value=, one of {rest or table.columns}")
        for name in (name for key in _MEASURES for name in table.matches(key) if name in rest[:-1]):
            doubt = f"the values may be in {name!r} or in the last column; pass value="
            if table.source:
                raise ValueError(doubt)
            table.warn(doubt)
    chosen = [table.column(name) for name in (values or (titled if len(titled) == 1 else rest))[-1:]]
    if modes is None:
        modes = [name for name in rest if name not in chosen]
        modes = [table.column(name) for name in (modes if len(modes) > 1 else [*table.index, *modes])]
    if len(modes) < 2:
        raise ValueError(
            f"a table needs two or more columns of labels and one of values; it has {table.columns}. "
            'If each row is a sample or a step of a series, pass table="wide"'
        )
    if len(modes) > MAX_ORDER:
        raise ValueError(
            f"{len(modes)} columns of labels are more than the limit of {MAX_ORDER} modes; "
            'name the modes with modes=, or pass table="wide" for a wide table'
        )
    chosen = [] if clicks else chosen
    try:
        frame = table.load(modes, chosen if weight is None else [*chosen, weight])
    except table.fault as error:
        if not values and str(error).endswith("not a number"):
            raise table.fault(f"{error}; correct it, or name the column of values with value=") from None
        if str(error).endswith(UNLABELLED):
            raise table.fault(f'{error}, or pass table="wide" if the column holds values') from None
        raise
    return frame, Roles(modes, None, chosen, wide=False)


def _is_plainly_long(table: Table, head: dict[Any, list[str]], values: list[Any]) -> bool:
    """Whether the first rows settle it, which spares most long tables a closer look."""
    if not head or len(table.columns) < 3:
        return False
    titled = table.titled()
    value = (values or titled or table.columns)[-1]
    numeric = [
        name
        for name, cells in head.items()
        if name != value and (all(map(is_missing, cells)) or any(map(is_number, cells)))
    ]
    if not numeric:
        return (value == table.columns[-1] and any(map(is_number, head[value]))) or bool(titled)
    whole = all(cell.isdecimal() for name in numeric for cell in head[name])
    timed = (names_a_time(name) or times_of(cells[:1]) is not None for name, cells in head.items())
    return whole and bool(titled or not (len(head) > _FEW_COLUMNS or is_series(table.columns) or any(timed)))


def _sampled(head: dict[Any, list[str]]) -> pd.DataFrame:
    """The first rows of a text, with 0 for a faulty number."""

    def typed(cells: list[str]) -> pd.Series:
        if not mostly_numbers(cells):
            return pd.Series(cells, dtype=object)
        mark = evident_mark(cells) or "."
        values = pd.to_numeric(pd.Series([plain_number(cell, mark) for cell in cells]), errors="coerce")
        return values.fillna(0).mask(np.array(list(map(is_missing, cells))))

    return pd.DataFrame({name: typed(cells) for name, cells in head.items()})


def _without_notes(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop a total that comes first, and rows with a total or only some words in a column of dates."""
    if any(dtype.kind == "M" for dtype in frame.dtypes) and frame.iloc[:, 0].hasnans:
        frame = frame.dropna(how="all")
    words = frame.iloc[:, 0].tolist() if frame.size and frame.dtypes.iloc[0].kind == "O" else []
    if len(words) > 2 and TOTAL.fullmatch(str(words[0])) and len(set(words)) == len(words):
        return frame.iloc[1:]
    if all(str(word)[:1].isdigit() for word in words) or not (odd := strays(frame.iloc[:, 0])).any():
        return frame
    rows = frame[odd]
    totals = rows.iloc[:, 0].map(lambda word: any(map(TOTAL.fullmatch, word.split()))).astype(bool)
    return frame.drop(rows.index[totals | rows.iloc[:, 1:].isna().all(axis=1)])


def _with_numbers(
    frame: pd.DataFrame, codes: Sequence[float], spared: Sequence[Hashable]
) -> tuple[pd.DataFrame, list[Hashable]]:
    """The frame with NaN for codes and for words such as NA among numbers; and the columns like ids."""
    typed, ids = frame.copy(deep=False), []
    for place, (name, given) in enumerate(frame.items()):
        if name in spared:
            continue
        column = given
        if column.dtype == object and not all(isinstance(c, Hashable) for c in column.dropna().iloc[:1]):
            column = column.notna()  # lists and the like have no role
        if column.dtype.kind == "O" and not isinstance(column.dtype, pd.CategoricalDtype):
            ids += [name] if has_padded(column.iloc[:200]) else []
            if as_numbers(column.iloc[:100]) is not None and (numbers := as_numbers(column)) is not None:
                # Text that is all digits stays text, because it may be ids.
                digits = not numbers.hasnans and all(isinstance(c, str) and c.isdecimal() for c in column)
                column = column if digits else numbers
        if column.dtype.kind in "iuf" and len(codes):
            values = column.to_numpy(np.float32 if column.dtype == np.float32 else float, na_value=math.nan)
            ids += [name] if 0 in codes and (values == 0).any() else []
            coded = np.isnan(without(values, codes)) & ~np.isnan(values)
            column = column.mask(coded) if coded.any() else column
        if column is not given:  # setting a column is slow in a frame of thousands
            typed.isetitem(place, column)
    return typed, ids


def _warn_of_lone_labels(layout: Layout) -> None:
    """Row numbers, time stamps and the values of a wide table look like modes, but hardly repeat."""
    for name, array in zip(layout.roles.keys, layout.labels):
        assert array is not None
        if len(array) > 0.8 * len(layout.lines) >= (2 if array.dtype.kind == "f" else 16):
            layout.table.warn(
                f"column {name!r} was taken for a mode, but has {len(array):,} labels in "
                f'{len(layout.lines):,} rows; name the modes with modes=, or pass table="wide" '
                "for a wide table"
            )
            return
