"""DataFrames and Series with gaps, long or wide, and the way back into them."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .._checks import absent_indices
from .._containers import Gaps, Predictor
from .._observations import Observations
from .._sentinels import is_missing, without
from .._times import with_missing_steps
from .frame import choose_columns, code_rows, numbers
from .roles import Roles, TableKind, find_roles
from .wide import WideTable


def frame_gaps(
    frame: pd.DataFrame,
    modes: Sequence[Hashable] | None,
    value: Any,
    table: TableKind,
    codes: Sequence[float],
    absent: bool,
) -> Gaps:
    if isinstance(modes, str):
        raise TypeError(f"modes must be a list of column names, got the string {modes!r}")
    if table != "long" or isinstance(value, list):
        flat, index = _with_index_columns(frame)
        typed, ids = with_numbers(flat, codes, spared=[*index, *(modes or ())])
        if (roles := find_roles(typed, table, modes, value, index=index, ids=ids)) is not None:
            return _WideGaps(frame, flat, typed, roles, absent)
    return _LongGaps(frame, modes, value[0] if isinstance(value, list) and value else value, codes, absent)


def series_gaps(series: pd.Series, codes: Sequence[float], absent: bool) -> Gaps:
    return _SeriesGaps(series, codes, absent)


def with_numbers(
    frame: pd.DataFrame, codes: Sequence[float], spared: Sequence[Hashable] = ()
) -> tuple[pd.DataFrame, list[Hashable]]:
    """The frame with NaN for codes and for words such as NA among numbers; and the columns like ids."""
    typed, ids = frame.copy(deep=False), []
    for place, (name, column) in enumerate(frame.items()):
        if name in spared:
            continue
        if column.dtype.kind == "O" and not isinstance(column.dtype, pd.CategoricalDtype):
            ids += [name] if has_padded(column.iloc[:200]) else []
            column = _text_as_numbers(column)
        if column.dtype.kind in "iuf" and len(codes):
            values = numbers(column)
            ids += [name] if 0 in codes and (values == 0).any() else []
            coded = np.isnan(without(values, codes)) & ~np.isnan(values)
            column = column.mask(coded) if coded.any() else column
        typed.isetitem(place, column)
    return typed, ids


def has_padded(cells: Iterable[Any]) -> bool:
    """Whether some cell is a whole number with a leading zero."""
    return any(isinstance(cell, str) and cell.isdecimal() and cell[0] == "0" != cell for cell in cells)


def _text_as_numbers(column: pd.Series) -> pd.Series:
    """Text that is all digits stays text, because it may be ids."""

    def converted(cells: pd.Series) -> pd.Series | None:
        gaps = cells.map(lambda cell: isinstance(cell, str) and is_missing(cell)).astype(bool) | cells.isna()
        try:
            values = pd.to_numeric(cells.mask(gaps), errors="coerce")
        except TypeError:
            return None
        return values if values.dtype.kind in "iuf" and (values.notna() | gaps).all() else None

    cells = column.astype(object)
    if converted(cells[:100]) is None or (values := converted(cells)) is None:
        return column
    digits = pd.api.types.infer_dtype(cells) == "string" and not values.hasnans and not (values % 1).any()
    return column if digits else values


def _with_index_columns(frame: pd.DataFrame) -> tuple[pd.DataFrame, list[Hashable]]:
    """The frame with plain row numbers, and as its first columns an index that has names or times."""
    flat, names = frame.set_axis(frame.columns.to_flat_index(), axis=1).reset_index(drop=True), []
    for level in range(frame.index.nlevels):
        labels = frame.index.get_level_values(level)
        telling = labels.name is not None or frame.index.nlevels > 1 or labels.dtype.kind not in "biuf"
        if telling and labels.name not in flat.columns:
            names.append(labels.name if labels.name is not None else "index" + "_" * level)
            flat.insert(len(names) - 1, names[-1], labels, allow_duplicates=True)
    return flat, names


def _filled(
    gaps: Gaps, column: pd.Series, rows: NDArray[Any], cells: NDArray[Any], predict: Predictor
) -> Any:
    """A column's values in their own type, with predictions of the `cells` in these rows."""
    dtype = getattr(column.dtype, "numpy_dtype", column.dtype)  # nullable types wrap a NumPy type
    if not isinstance(dtype, np.dtype) or dtype.kind not in "biuf":
        column, dtype = column.astype(object), np.dtype(np.float64)
    column = column.copy()
    column.iloc[rows] = gaps.predicted(predict, cells, dtype)
    return column.array


class _LongGaps(Gaps):
    def __init__(
        self, frame: pd.DataFrame, modes: Any, value: Hashable | None, codes: Sequence[float], absent: bool
    ) -> None:
        self.modes, self.value = choose_columns(frame.columns, modes, value)
        self.indices, labels = code_rows(frame, self.modes)
        if absent and (longer := with_missing_steps(labels)):
            labels, mode, places = longer
            self.indices[:, mode] = places[self.indices[:, mode]]
        shape, values = tuple(len(array) for array in labels), without(numbers(frame[self.value]), codes)  # type: ignore[arg-type]
        self._frame, self._missing = frame, np.isnan(values)
        self.data = Observations(self.indices[~self._missing], values[~self._missing], shape, labels=labels)
        if absent and len(added := absent_indices(self.indices, shape, 'pass fill="empty"')):
            rows = {name: labels.decode(n, added[:, n]) for n, name in enumerate(self.modes)}
            self._frame = pd.concat([frame, pd.DataFrame(rows)], ignore_index=True)
            self.indices = np.concatenate([self.indices, added])
            self._missing = np.append(self._missing, np.ones(len(added), dtype=bool))

    def fill(self, predict: Predictor) -> Any:
        filled, rows = self._frame.copy(), np.flatnonzero(self._missing)
        filled[self.value] = _filled(self, filled[self.value], rows, self.indices[rows], predict)
        return filled


class _WideGaps(Gaps):
    def __init__(
        self, frame: pd.DataFrame, flat: pd.DataFrame, typed: pd.DataFrame, roles: Roles, absent: bool
    ) -> None:
        self._frame, self._flat = frame, flat
        for name in roles.values:  # text that stood for numbers comes back as numbers
            flat[name] = typed[name] if flat[name].dtype.kind == "O" else flat[name]
        self._table = table = WideTable(typed, roles, lambda row: f"row {frame.index[row]}", absent=absent)
        known = ~np.isnan(table.values.ravel())
        self.data = Observations(
            table.indices[known], table.values.ravel()[known], table.shape, labels=table.labels
        )
        self.ordered, self.summary, self.columns = table.ordered, table.summary, roles.values

    def fill(self, predict: Predictor) -> pd.DataFrame:
        table, frame = self._table, self._frame
        filled, order = table.with_added_rows(self._flat)
        for place, name in enumerate(table.roles.values):
            if len(rows := np.flatnonzero(np.isnan(table.values[order, place]))):
                cells = np.column_stack([table.rows[order[rows]], np.full(len(rows), place)])
                filled[name] = _filled(self, filled[name], rows, cells, predict)
        index = list(filled.columns[: filled.shape[1] - frame.shape[1]])
        if len(filled) == len(frame):
            filled = filled.drop(columns=index).set_axis(frame.index)
        elif index:
            filled = filled.set_index(index).rename_axis(
                index=[n if n in frame.index.names else None for n in index]
            )
        filled.columns, filled.attrs = frame.columns, frame.attrs
        return filled


class _SeriesGaps(Gaps):
    """A level of the index for each mode; or one series over time."""

    def __init__(self, series: pd.Series, codes: Sequence[float], absent: bool) -> None:
        self._series = series
        if series.index.nlevels == 1:
            self._inner = frame_gaps(series.to_frame("value"), None, None, "wide", codes, absent)
        else:
            frame = series.index.to_frame(index=False)
            frame.insert(frame.shape[1], "_".join(map(str, frame.columns)), series.array)  # a name not in use
            self._inner = _LongGaps(frame, None, None, codes, absent)
        self.data, self.ordered = self._inner.data, self._inner.ordered

    def fill(self, predict: Predictor) -> pd.Series:
        filled, index = self._inner.fill(predict), self._series.index
        if isinstance(self._inner, _LongGaps) and len(filled) > len(index):
            filled = filled.iloc[np.lexsort(self._inner.indices.T[::-1])].set_index(self._inner.modes)
            filled = filled.rename_axis(index=index.names)
        elif index.nlevels > 1:
            filled = filled.set_axis(index)
        return filled.iloc[:, -1].rename(self._series.name)
