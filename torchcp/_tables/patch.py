"""What filling changes in a table, and a frame with those changes."""

import decimal
import math
from collections.abc import Collection, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..data._encoding import Encoding
from .table import plain

if TYPE_CHECKING:
    import pyarrow as pa

_DIGITS_OF_SPREAD = 4  # that a fill is written with


@dataclass(frozen=True)
class Fill:
    """A column's known values and fills, which of them are fills, and the numbers that stand for a gap.

    If it holds labels, its values are numbers of its `levels`. The `unit` is what its text has before and
    after each number.
    """

    values: NDArray[np.floating]
    gaps: NDArray[np.bool_]
    codes: Sequence[float] = ()
    levels: np.ndarray | None = None
    unit: tuple[str, str] = ("", "")

    def stored(self, encoding: Encoding | None = None, name: Hashable | None = None) -> np.ndarray:
        """The fills alone, as numbers that survive an encoding, or as labels."""
        if self.levels is not None:
            return self.levels[self.values[self.gaps].astype(int)]
        encoding = encoding or Encoding(self.values.dtype)
        return encoding.avoiding(self.codes).encode(self.values[self.gaps], name)

    def spelled(self, *, brief: bool) -> list[str]:
        """The fills alone, as text."""
        if self.levels is not None:
            return list(map(str, self.stored()))
        numbers = self.rounded(self.stored()) if brief else self.stored()
        whole = brief and (abs(numbers) < 2**53).all() and not (self.values % 1 > 0).any()
        texts = (numbers.astype(np.int64) if whole else numbers).astype(str).tolist()
        return [text.join(self.unit) for text in texts] if any(self.unit) else texts

    def rounded(self, numbers: NDArray[np.floating]) -> NDArray[np.floating]:
        """Without the digits that a fill cannot know. Far from 1, rounding itself would add some.

        As many digits stay as the known values have, or a meter could be rounded to below its last reading.
        """
        values, known = self.values[~np.isnan(self.values)], self.values[~np.isnan(self.values) & ~self.gaps]
        size = float(abs(values).max(initial=0)) or 1.0  # in its units no square overflows
        spread = size * float((values / size).std() if len(values) else 0) or size
        digits = _DIGITS_OF_SPREAD - math.floor(math.log10(spread)) if math.isfinite(spread) else 0
        if abs(digits) >= 20:
            return numbers
        digits = next((own for own in range(digits, digits + 6) if (known.round(own) == known).all()), digits)
        short = numbers.round(digits)
        return np.where(np.isin(short, self.codes) | np.isin(numbers, known), numbers, short)


@dataclass(frozen=True)
class Patch:
    """The changes to a table. Each fill and new column has a cell for each line, then for each added row.

    Attributes:
        lines: The positions of the rows that hold data. All others stay as they are.
        added: The labels of the added rows, by column.
        after: For each added row, the position of the row that it follows.
        wide: Whether the table is wide, so that its fills are best written briefly.
        alone: Whether only the added rows are to be written.
    """

    lines: NDArray[np.intp]
    fills: Mapping[Hashable, Fill] = field(default_factory=dict)
    columns: Mapping[str, np.ndarray] = field(default_factory=dict)
    added: Mapping[Hashable, pd.Series] = field(default_factory=dict)
    after: NDArray[np.intp] = field(default_factory=lambda: np.empty(0, np.intp))
    wide: bool = False
    alone: bool = False

    @property
    def numeric(self) -> list[Hashable]:
        """The filled columns that hold numbers."""
        return [name for name, fill in self.fills.items() if fill.levels is None]

    def rows(self, count: int) -> NDArray[np.intp]:
        """The position of each line and added row, if those are put below all `count` rows."""
        return np.concatenate([self.lines, count + np.arange(len(self.after))])

    def order(self, count: int) -> NDArray[np.intp]:
        """The order in which all those rows are to be written."""
        order = np.concatenate([np.arange(count), self.after + 0.5]).argsort(kind="stable")
        return order[order >= count] if self.alone else order


def patched(cells: pd.DataFrame, patch: Patch, *, keep_text: bool = False) -> pd.DataFrame:
    """A copy of all of a table's cells with the changes made, and each column in its own type.

    Numbers that were stored as text become numbers, unless `keep_text`.
    """
    rows, count, columns = patch.rows(len(cells)), len(cells) + len(patch.after), []
    for name, column in cells.items():
        sparse = column.dtype if isinstance(column.dtype, pd.SparseDtype) else None
        changed = len(patch.after) or name in patch.fills
        column = plain(column) if sparse and changed else column.copy()
        if len(patch.after):
            column = _extended(column, count, patch.added.get(name), filled=name in patch.fills)
        if name in patch.fills:
            column = _filled(column, rows, patch.fills[name], patch.wide, keep_text)
        columns.append(column.astype(sparse) if sparse and column.dtype == sparse.subtype else column)
    for values in patch.columns.values():
        columns.append(_extended(pd.Series(values, rows), count, None, filled=False))
    frame = pd.concat(columns, axis=1, ignore_index=True)
    frame.columns = pd.Index([*cells.columns, *patch.columns], tupleize_cols=False)
    return frame.iloc[patch.order(len(cells))].reset_index(drop=True) if len(patch.after) else frame


def to_arrow(frame: pd.DataFrame, schema: "pa.Schema") -> "pa.Table":
    """The inverse of `as_pandas`. Fields that the schema has keep their metadata."""
    import pyarrow as pa

    arrays = [pa.array(column, from_pandas=True) for _, column in frame.items()]
    fields = [*schema, *(pa.field(name, pa.null()) for name in frame.columns[len(schema) :])]
    fields = [
        old.with_type(array.type).with_nullable(old.nullable or array.null_count > 0)
        for old, array in zip(fields, arrays)
    ]
    return pa.Table.from_arrays(arrays, schema=pa.schema(fields, schema.metadata))


def free_name(name: str, taken: Collection[Hashable]) -> str:
    """A name that is not yet among some, such as the columns of a frame."""
    return free_name(f"{name}_", taken) if name in taken else name


def _extended(column: pd.Series, count: int, labels: pd.Series | None, *, filled: bool) -> pd.Series:
    """A column of `count` rows, of which the last have the labels or are empty."""
    if labels is None:
        whole = isinstance(column.dtype, np.dtype) and column.dtype.kind in "biu"
        if whole and len(column) < count and not filled:
            column = column.convert_dtypes()  # floats would round ids
        return column.reindex(range(count))
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.cat.add_categories(labels[~labels.isin(column.cat.categories)].unique())
    with suppress(TypeError, ValueError, NotImplementedError):  # the labels need a wider type
        labels = pd.Series(pd.array(labels.to_numpy(object), dtype=column.dtype))
    return pd.concat([column, labels], ignore_index=True)


def _is_text(column: pd.Series) -> bool:
    return pd.api.types.infer_dtype(column) == "string"


def _filled(column: pd.Series, rows: NDArray[np.intp], fill: Fill, wide: bool, keep_text: bool) -> pd.Series:
    own = getattr(column.dtype, "numpy_dtype", column.dtype)  # nullable and Arrow types wrap a NumPy type
    arrow: Any = getattr(column.dtype, "pyarrow_dtype", None)
    new: np.ndarray | Sequence[object]
    if hasattr(arrow, "value_type"):  # a dictionary
        inner = _filled(column.astype(pd.ArrowDtype(arrow.value_type)), rows, fill, wide, keep_text)
        return (
            inner.array.__arrow_array__()
            .dictionary_encode()
            .cast(arrow)
            .to_pandas(types_mapper=pd.ArrowDtype)
        )
    if fill.levels is not None:
        new = fill.spelled(brief=wide) if keep_text and _is_text(column) else fill.stored().tolist()
    elif isinstance(own, np.dtype) and own.kind in "biuf":
        new = fill.stored(Encoding(own), column.name)
        if own is column.dtype:  # NumPy sets them many times faster, which counts with thousands of columns
            values = column.to_numpy(copy=True)
            values[rows[fill.gaps]] = new
            return pd.Series(values, column.index, name=column.name, copy=False)
    elif hasattr(arrow, "precision"):  # a decimal
        places = min(arrow.scale, 14 - math.floor(math.log10(abs(fill.values).max() + 1)))  # as a float has
        most = 10.0 ** (arrow.precision - arrow.scale + places) - 1
        digits = fill.stored(Encoding(np.dtype(np.int64), (), 10.0**-places, 0, -most, most), column.name)
        new = [decimal.Decimal(number).scaleb(-places) for number in digits.tolist()]
    elif keep_text and column.dtype.kind in "OU":
        new = fill.spelled(brief=wide)
    elif wide or any(isinstance(cell, str) for cell in column.iloc[rows]):
        alien = len(rows) < len(column)  # a total or a note stays as it is
        column, new = (
            column.astype(object) if alien else pd.Series(fill.values, name=column.name),
            fill.stored(),
        )
        column.iloc[rows] = fill.values
    else:
        column, new = column.astype(object), fill.stored(Encoding(np.dtype(np.float64)))
    if len(new):
        column.iloc[rows[fill.gaps]] = new
    return column
