"""What a source of a table must offer, and a DataFrame as such a source."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray

from .._base.warnings import DataWarning, warn
from .footer import FOOTER_ROWS, count_footer
from .names import plain_name
from .numerals import BadNumber, may_be_values, parse_cells, unit_of

Item = TypeVar("Item")
Result = TypeVar("Result")

_HEAD = 200  # rows


def side_by_side(task: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Map a task that releases the GIL over as many threads as PyTorch uses."""
    threads = min(torch.get_num_threads(), len(items))
    if threads < 2:
        return list(map(task, items))
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(task, items))


class Table(ABC):
    """Named columns, which can be read as labels or as numbers. Rows go by their ascending positions.

    Attributes:
        source: What messages call it; nothing for a frame that the user has passed.
        fault, doubt: The classes of its errors and its warnings.
        index: Further columns that name the rows, and that hold no values.
        named: Whether the columns' names are the source's own.
    """

    source: Path | str = ""
    fault: type[ValueError] = ValueError
    doubt: type[Warning] = DataWarning
    columns: list[Hashable]
    index: Sequence[Hashable] = ()
    named: bool = True

    @property
    @abstractmethod
    def rows(self) -> pd.Index:
        """Those that are not blank."""

    @property
    def samples(self) -> pd.Index:
        """The rows of a table that has no keys and no time."""
        return self.rows

    @abstractmethod
    def labels(self, name: Hashable, rows: pd.Index) -> pd.Series:
        """A column in which no label has changed, with NaN where it is blank."""

    @abstractmethod
    def numbers(self, name: Hashable, rows: pd.Index, words: Sequence[str]) -> NDArray[np.floating]:
        """A column as a new array of floats, with NaN where it is empty or has one of the `words`.

        Raises:
            BadNumber: With the position among the `rows`.
        """

    @abstractmethod
    def sample(self, name: Hashable) -> list[str]:
        """The first cells of a column, as text."""

    @abstractmethod
    def where(self, row: int) -> str:
        """How a message names the row at this position."""

    def stored(self, name: Hashable, rows: pd.Index) -> pd.Series:
        """A column that is only passed on."""
        return self.labels(name, rows)

    def may_hold_numbers(self, name: Hashable, words: Sequence[str]) -> bool:
        """A quick look, which spares a column of text the attempt."""
        return may_be_values(self.sample(name), words)

    def unit(self, name: Hashable) -> tuple[str, str]:
        """What the column's text has before and after each number."""
        return unit_of(self.sample(name))

    def is_typed(self, name: Hashable) -> bool:
        """Whether the column's type says that it holds labels."""
        return False

    def stores_digits(self, name: Hashable) -> bool:
        """Whether a source that has types keeps whole numbers as text, which says that they are labels."""
        return False

    def check(self, names: Sequence[Hashable]) -> None:  # noqa: B027
        """Report the faults of the source that bear on these columns."""

    def values(self, name: Hashable, rows: pd.Index, words: Sequence[str] = ()) -> NDArray[np.floating]:
        """As `numbers`, with an error that names the row."""
        try:
            return self.numbers(name, rows, words)
        except BadNumber as bad:
            raise self.error(f"in column {name!r}, {bad.reason}", rows[bad.position]) from None

    def load(
        self, labels: Sequence[Hashable], numeric: Sequence[Hashable], *, rest: bool = False
    ) -> pd.DataFrame:
        """Columns of labels and of floats, and with `rest` all others too. Every row needs its labels."""
        self.check([*labels, *numeric])
        if rest:
            self.check_names()
        columns = {name: self.stored(name, self.rows) for name in self._passed_on() if rest}
        columns |= {name: self.labels(name, self.rows) for name in labels}
        columns |= {name: pd.Series(self.values(name, self.rows), self.rows) for name in numeric}
        frame = pd.DataFrame(columns, copy=False).dropna(how="all", subset=[*labels, *numeric])
        self.check_labels(frame[list(labels)])
        return frame

    def check_labels(self, labels: pd.DataFrame) -> None:
        for name, column in labels.items():
            if column.hasnans:
                raise self.error(
                    f"no label in column {name!r}; fill it in or drop the row", column.isna().idxmax()
                )

    def check_names(self) -> None:
        names = pd.Index(self.columns, dtype=object, tupleize_cols=False)
        if not names.is_unique:
            raise self.error(f"two columns are named {names[names.duplicated()][0]!r}; rename one")

    def column(self, key: Hashable) -> Hashable:
        """The column that has this name, give or take case and spaces, or this position from 0."""
        matches = [name for name in (*self.index, *self.columns) if name == key] or self.matches(key)
        if not matches and isinstance(key, int) and -len(self.columns) <= key < len(self.columns):
            return self.column(self.columns[key])
        if len(matches) > 1:
            raise self.error(f"two columns are named {key!r}; rename one")
        if not matches:
            raise self.error(f"there is no column {key!r}; the columns are {self.columns[:30]}")
        return matches[0]

    def matches(self, key: Hashable) -> list[Hashable]:
        return [name for name in self.columns if plain_name(name) == plain_name(key)]

    def error(self, message: str, row: int | None = None) -> ValueError:
        return self.fault(self._placed(message, row))

    def warn(self, message: str, row: int | None = None) -> None:
        warn(self._placed(message, row), self.doubt)

    def _placed(self, message: str, row: int | None) -> str:
        place = ", ".join(filter(None, [str(self.source), "" if row is None else self.where(row)]))
        return f"{place}: {message}" if place else message

    def _passed_on(self) -> list[Hashable]:
        return [*filter(None, self.index), *self.columns]


class FrameTable(Table):
    """A DataFrame. The levels of its index that have names or are no numbers count as columns.

    Args:
        footer: Whether to leave out totals and notes below the data.

    Attributes:
        cells: Those levels and all columns, as they are stored.
    """

    def __init__(self, frame: pd.DataFrame, *, footer: bool = False) -> None:
        self.cells = frame.set_axis(frame.columns.to_flat_index(), axis=1).reset_index(drop=True)
        self.columns, self.index, self._names = list(self.cells.columns), [], frame.index
        for level in range(frame.index.nlevels):
            labels = frame.index.get_level_values(level)
            telling = labels.name is not None or frame.index.nlevels > 1 or labels.dtype.kind not in "biuf"
            if telling and labels.name not in self.cells.columns:
                self.index.append(labels.name if labels.name is not None else "index" + "_" * level)
                self.cells.insert(len(self.index) - 1, self.index[-1], labels, allow_duplicates=True)
        self._columns: dict[Hashable, pd.Series] = {}
        self._body = self.cells
        if footer and any(dtype.kind in "OU" for dtype in self.cells.dtypes):
            head, tail = (_texts(rows) for rows in (self.cells[:FOOTER_ROWS], self.cells[-FOOTER_ROWS:]))
            if count := count_footer(head, tail):
                self._body = self.cells[:-count].infer_objects()

    def where(self, row: int) -> str:
        return f"row {self._names[row]}"

    @cached_property
    def rows(self) -> pd.Index:
        blank = np.ones(len(self._body), dtype=bool)
        for _, column in self._body.items():
            blank &= np.asarray(column.isna())
            if not blank.any():
                return self.samples
        return self.samples[~blank]

    @property
    def samples(self) -> pd.Index:
        """In a frame, a blank row is one to fill."""
        return self._body.index

    def labels(self, name: Hashable, rows: pd.Index) -> pd.Series:
        column = self._column(name)
        return plain(column if len(rows) == len(column) else column.iloc[rows])

    def numbers(self, name: Hashable, rows: pd.Index, words: Sequence[str]) -> NDArray[np.floating]:
        column = self.labels(name, rows)
        column = column if column.dtype.kind in "biuf" else parse_cells(column, words)
        single = column.dtype.kind == "f" and column.dtype.itemsize <= 4
        return column.to_numpy(dtype=np.float32 if single else np.float64, na_value=np.nan, copy=True)

    def sample(self, name: Hashable) -> list[str]:
        cells = np.asarray(self._column(name).array[:_HEAD].astype(object))
        return ["" if blank else str(cell).strip() for cell, blank in zip(cells, pd.isna(cells))]

    def may_hold_numbers(self, name: Hashable, words: Sequence[str]) -> bool:
        kind = self._column(name).dtype.kind
        if kind in "biufmM":
            return kind in "biuf"
        categorical = isinstance(plain(self._column(name).iloc[:0]).dtype, pd.CategoricalDtype)
        return not categorical and super().may_hold_numbers(name, words)

    def unit(self, name: Hashable) -> tuple[str, str]:
        return ("", "") if self._column(name).dtype.kind in "biuf" else super().unit(name)

    def is_typed(self, name: Hashable) -> bool:
        return is_typed(plain(self._column(name).iloc[:_HEAD]))

    def stores_digits(self, name: Hashable) -> bool:
        column = self._column(name)
        return column.dtype.kind in "OU" and all(
            isinstance(cell, str) and cell.isdecimal() for cell in column
        )

    def _column(self, name: Hashable) -> pd.Series:
        if name not in self._columns:  # pandas takes long to hand one out
            self._columns[name] = self._body[name]
        return self._columns[name]


def is_typed(column: pd.Series) -> bool:
    """Whether the column's type says that it holds categories."""
    if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind == "b":
        return True
    return column.dtype == object and pd.api.types.infer_dtype(column) == "boolean"


def plain(column: pd.Series) -> pd.Series:
    """A column that is sparse or backed by Arrow as an ordinary one. Floats could not hold long ids."""
    if isinstance(column.dtype, pd.SparseDtype):
        return column.sparse.to_dense()
    if not isinstance(column.dtype, pd.ArrowDtype):
        return column
    if column.dtype.kind in "iu" and column.hasnans:
        return column.convert_dtypes(dtype_backend="numpy_nullable")
    return column.array.__arrow_array__().to_pandas().set_axis(column.index).rename(column.name)


def _texts(rows: pd.DataFrame) -> list[list[str]]:
    cells: np.ndarray = np.where(rows.isna(), "", rows.to_numpy(object))
    return [[str(cell).strip() for cell in row] for row in cells]
