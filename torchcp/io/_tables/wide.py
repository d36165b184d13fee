"""A table with several columns of values, as the contents of a tensor and back in its own layout."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...data import Labels, matched, names_a_time, times_of, without
from ...data._tables import (
    VALUE_NAMES,
    Roles,
    WideTable,
    find_roles,
    has_padded,
    is_series,
    strays,
    with_numbers,
)
from .._contents import Contents, Options, ReadError
from .._files import suffix_of
from .._text.numbers import coded_numbers, is_number
from .excel import as_dates
from .spelling import label_column
from .table import EXCEL, Table, TextTable

_FEW_COLUMNS = 5  # of whole numbers, which are far more often indices than measurements
_DIGITS_OF_SPREAD = 4  # that a fill is written with


@dataclass(frozen=True)
class WideFile:
    """A wide table and its source, whose rows `lines` it holds."""

    table: WideTable
    source: Table
    lines: pd.Index

    def frame(self, values: NDArray[Any], bounds: dict[str, NDArray[Any]], *, text: bool) -> pd.DataFrame:
        """The source with its gaps filled from (rows, columns) values, and a column for each bound.

        As `text`, the known cells keep their digits.
        """
        cells = self.source.cells(text=text).loc[self.lines].reset_index(drop=True)
        frame, order = self.table.with_added_rows(cells)
        if self.table.roles.clock and suffix_of(Path(self.source.source)) in EXCEL:
            name = self.table.roles.clock[0][0]
            frame[name] = as_dates(frame[name])
        more = {}
        for place, name in enumerate(self.table.roles.values):
            column, gaps = values[order, place], np.isnan(self.table.values[order, place])
            size = float(abs(column).max()) or 1.0  # in its units no square overflows
            spread = size * float((column / size).std()) or size
            digits = _DIGITS_OF_SPREAD - math.floor(math.log10(spread)) if math.isfinite(spread) else 0
            if text and isinstance(self.source, TextTable):
                frame[name] = (
                    frame[name]
                    .astype(object)
                    .mask(gaps, pd.Series(_rounded(column[gaps], digits), np.flatnonzero(gaps)))
                )
            elif gaps.any() or frame[name].dtype.kind == "O":
                frame[name] = column.astype(np.float32) if frame[name].dtype == np.float32 else column
            for end, bound in bounds.items():
                title = f"{name}_{end}"
                while title in frame.columns:
                    title += "_"
                more[title] = _rounded(bound[order, place], digits)
        return pd.concat([frame, pd.DataFrame(more, index=frame.index)], axis=1)


def wide_contents(table: Table, options: Options) -> Contents | None:
    """The contents of a wide table or of a long one with several values; None for a plain long table."""
    values = [table.column(key) for key in options.values]
    modes = None if options.modes is None else [table.column(key) for key in options.modes]
    asked = options.table == "wide" or len(values) > 1
    if not asked and (options.table == "long" or len(modes or ()) > 1 or _is_plainly_long(table, options)):
        return None
    weight = None if options.weight is None else table.column(options.weight)
    head = table.first_cells() if isinstance(table, TextTable) else {}
    padded = [name for name, cells in head.items() if has_padded(cells)]

    def understood(frame: pd.DataFrame) -> tuple[pd.DataFrame, Roles | None]:
        frame, ids = with_numbers(
            frame, coded_numbers(options.missing_codes), spared=[*(modes or ()), weight]
        )
        try:
            rest = frame.drop(columns=[weight] if weight else [])
            return frame, find_roles(
                rest, options.table, modes, values, index=table.index, ids=[*ids, *padded]
            )
        except ValueError as error:
            raise ReadError(f"{table.source}: {error}") from None

    try:
        frame = table.measured()
    except ReadError:
        if asked or (isinstance(table, TextTable) and understood(table.sampled())[1] is not None):
            raise
        return None  # as a long table it may be sound, or else that reading names the fault
    frame, roles = understood(_without_notes(frame))
    return None if roles is None else _contents(table, frame, roles, weight, options)


def _without_notes(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop the rows that have only some words in a first column of dates, as a footer does."""
    bare = frame.iloc[:, 1:].isna().all(axis=1).to_numpy()
    return frame[~(bare & strays(frame.iloc[:, 0]))] if bare.any() else frame


def _contents(
    table: Table, frame: pd.DataFrame, roles: Roles, weight: str | None, options: Options
) -> Contents:
    for key in (key for key in roles.keys if frame[key].dtype.kind == "f" and isinstance(table, TextTable)):
        frame[key] = label_column(table.cells(text=True).loc[frame.index, key].to_numpy(object))  # 007 stays
    lines, width = frame.index, len(roles.values)
    absent = options.fill == "absent" or (
        options.fill == "any" and not frame[roles.values].isna().any(axis=None)
    )
    try:
        wide = WideTable(frame.set_axis(lines + 1), roles, lambda row: table.where(lines[row]), absent=absent)
        indices, labels = wide.indices, wide.labels
        if options.labels is not None:
            indices, labels = _recoded(indices, labels, options.labels), options.labels
    except ValueError as error:
        raise ReadError(f"{table.source}: {error}") from None
    weights = None
    if weight is not None:
        given = pd.to_numeric(frame[weight], errors="coerce").to_numpy(float)
        weights = np.pad(given, (0, len(wide.rows) - len(given))).repeat(width)
    return Contents(
        path=table.source,
        indices=indices,
        values=without(wide.values.ravel(), coded_numbers(options.missing_codes)),
        shape=tuple(size if own is None else len(own) for size, own in zip(wide.shape, labels)),
        labels=labels,
        weights=weights,
        where=lambda cell: f"{table.where(lines[cell // width])}, column {roles.values[cell % width]!r}",
        wide=WideFile(wide, table, lines),
    )


def _recoded(indices: NDArray[np.int64], own: Labels, given: Labels) -> NDArray[np.int64]:
    if len(own) != len(given):
        raise ValueError(f"there are labels for {len(given)} modes, but the table has {own.names}")
    columns = [
        column if own[mode] is None else matched(given, mode, own[mode])[column]
        for mode, column in enumerate(indices.T)
    ]
    return np.stack(columns, axis=1)


def _is_plainly_long(table: Table, options: Options) -> bool:
    """Whether the first rows settle it, which spares most long files a second reading."""
    if not isinstance(table, TextTable) or len(table.columns) < 3:
        return False
    head, titled = table.first_cells(), [name for key in VALUE_NAMES for name in table.matches(key)]
    value = table.column(options.values[0]) if options.values else (titled or table.columns)[-1]
    numeric = [
        name
        for name, cells in head.items()
        if name != value and (not any(cells) or any(map(is_number, cells)))
    ]
    if not numeric:
        return (value == table.columns[-1] and any(map(is_number, head[value]))) or bool(titled)
    whole = all(cell.isdecimal() for name in numeric for cell in head[name])
    timed = any(_may_be_time(name, cells[0]) for name, cells in head.items())
    return whole and bool(titled or not (timed or len(head) > _FEW_COLUMNS or is_series(table.columns)))


def _may_be_time(name: Hashable, cell: str) -> bool:
    return names_a_time(name) or times_of([cell]) is not None


def _rounded(values: NDArray[Any], digits: int) -> NDArray[Any]:
    """Without the digits that a fill cannot know. Far from 1, rounding itself would add some."""
    return values.round(digits) if abs(digits) < 20 else values
