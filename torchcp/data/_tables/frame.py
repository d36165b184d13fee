"""Long tables, with one column of labels for each mode and a column of values."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .._labels import Labels
from .._matching import matched
from .ordering import natural_order

_ROWS_IN_CACHE = 2**15


def frame_entries(
    frame: pd.DataFrame,
    modes: Sequence[Hashable] | None = None,
    value: Hashable | None = None,
    weight: Hashable | None = None,
    labels: Labels | None = None,
) -> tuple[NDArray[np.int64], NDArray[Any], tuple[int, ...], NDArray[Any] | None, Labels]:
    """The indices, values, shape, weights and labels of a table.

    A row with an empty value gives its labels but no entry. With `labels`, the table is coded against
    those, and a label that they lack is an error.
    """
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"expected a pandas DataFrame, got {type(frame).__name__}")
    if modes is None and labels is not None and set(labels.names or [None]) <= set(frame.columns):
        modes = labels.names
    modes, value = choose_columns(frame.columns, modes, value, weight)
    indices, labels = code_rows(frame, modes, labels)
    shape = tuple(
        int(indices[:, mode].max(initial=-1)) + 1 if array is None else len(array)
        for mode, array in enumerate(labels)
    )
    values = numbers(frame[value])
    weights = None if weight is None else numbers(frame[weight])
    if not (known := ~np.isnan(values)).all():
        indices, values = indices[known], values[known]
        weights = None if weights is None else weights[known]
    return indices, values, shape, weights, labels


def choose_columns(
    columns: Sequence[Hashable],
    modes: Sequence[Hashable] | None,
    value: Hashable | None,
    weight: Hashable | None = None,
) -> tuple[list[Hashable], Hashable]:
    """The columns of the modes and of the value. By default the value is last and the rest are modes."""
    if isinstance(modes, str):
        raise TypeError(f"modes must be a list of column names, got the string {modes!r}")
    columns = list(columns)
    if value is None:
        rest = [name for name in columns if name != weight and (modes is None or name not in list(modes))]
        if not rest or (modes is not None and len(rest) > 1):
            raise ValueError(f"name the column of values, one of {rest or columns}")
        value = rest[-1]
    modes = [name for name in columns if name not in (value, weight)] if modes is None else list(modes)
    chosen = [*modes, value, *([] if weight is None else [weight])]
    for name in chosen:
        if name not in columns:
            raise ValueError(f"there is no column {name!r}; the columns are {columns}")
        if columns.count(name) > 1:
            raise ValueError(f"two columns are named {name!r}: rename one")
        if chosen.count(name) > 1:
            raise ValueError(f"column {name!r} is given twice: a column is a mode, the value or the weight")
    if len(modes) < 2:
        raise ValueError(
            f"a table needs two or more columns of labels and one of values; it has {columns}. "
            'If each row is a sample or a step of a series, pass table="wide"'
        )
    return modes, value


def code_rows(
    frame: pd.DataFrame,
    modes: Sequence[Hashable],
    labels: Labels | None = None,
) -> tuple[NDArray[np.int64], Labels]:
    """The (rows, modes) indices of a table's rows, in the given labels or else in the table's own."""
    if labels is not None and len(labels) != len(modes):
        raise ValueError(f"there are labels for {len(labels)} modes, but {len(modes)} columns: {list(modes)}")
    if labels is not None and labels.names != (names := tuple(map(str, modes))):  # noqa: SIM102
        if sorted(labels.names or ()) == sorted(names):
            modes = [modes[names.index(name)] for name in labels.names or ()]
    indices = np.empty((len(frame), len(modes)), dtype=np.int64)
    per_mode, lookups = [], []
    for mode, name in enumerate(modes):
        codes, distinct = _factorize(frame[name])
        if labels is not None:
            places = matched(labels, mode, distinct)
        else:
            ordered = getattr(frame[name].dtype, "ordered", False)
            order = np.arange(len(distinct)) if ordered else natural_order(distinct)
            per_mode.append(distinct[order])
            places = np.argsort(order)
        lookups.append((places, codes))
    for start in range(0, len(frame), _ROWS_IN_CACHE):
        for mode, (places, codes) in enumerate(lookups):
            indices[start : start + _ROWS_IN_CACHE, mode] = places.take(codes[start : start + _ROWS_IN_CACHE])
    return indices, labels or Labels(per_mode, names=map(str, modes))


def numbers(column: pd.Series) -> NDArray[Any]:
    """A column as a new array of floats, with NaN where it is empty."""
    if column.dtype.kind not in "biuf":
        converted = pd.to_numeric(column.astype(object), errors="coerce")
        bad = converted.isna() & column.notna()
        if bad.any() or converted.dtype.kind not in "biuf":
            row = int(bad.argmax())
            raise ValueError(
                f"column {column.name!r} must hold real numbers, "
                f"but row {column.index[row]} has {column.iloc[row]!r}"
            )
        column = converted
    single = column.dtype.kind == "f" and column.dtype.itemsize <= 4
    return column.to_numpy(dtype=np.float32 if single else np.float64, na_value=np.nan, copy=True)


def _factorize(column: pd.Series) -> tuple[NDArray[Any], pd.Index]:
    """The distinct labels that occur in a column, and each row's place among them."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, distinct = column.cat.codes.to_numpy(), column.cat.categories
    else:
        codes, distinct = pd.factorize(column)
    if codes.min(initial=0) < 0:
        raise ValueError(
            f"row {column.index[codes.argmin()]} has no label in column {column.name!r}: fill it in or drop "
            'the row. If the table is wide and not one entry a row, pass table="wide" to complete.'
        )
    used = np.zeros(len(distinct), dtype=bool)
    for start in range(0, len(codes), _ROWS_IN_CACHE):
        used[codes[start : start + _ROWS_IN_CACHE]] = True
        if used[-1] and used.all():
            break
    return (codes, distinct) if used.all() else ((used.cumsum() - 1)[codes], distinct[used])
