"""What a source of a table must offer, and a DataFrame as such a source."""

import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..._base import MAX_ORDER, DataWarning, warn
from .footer import FOOTER_ROWS, count_footer
from .numerals import BadNumber, holds_values, parse_cells
from .roles import VALUE_NAMES

UNLABELLED = "fill it in or drop the row"
_MANY_ROWS = 10_000


def plain_name(name: Hashable) -> str:
    """A name without the differences that people do not notice: case, spaces and underscores."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", str(name)).casefold())


class Table(ABC):
    """Named columns. The index of each frame that it gives is the rows' position in the source.

    Attributes:
        source: What messages call it; nothing for a frame that the user has passed.
        fault, doubt: The classes of its errors and its warnings.
        index: Further columns that name the rows, and that a long table does not need.
        named: Whether the columns' names are the source's own.
    """

    source: Path | str = ""
    fault: type[ValueError] = ValueError
    doubt: type[Warning] = DataWarning
    columns: list[Any]
    index: Sequence[Hashable] = ()
    named: bool = True

    @abstractmethod
    def load(self, labels: Sequence[Any], numeric: Sequence[Any], *, rest: bool = False) -> pd.DataFrame:
        """Columns of labels and of floats, and with `rest` all others too. Blank rows are dropped."""

    @abstractmethod
    def sample(self, name: Hashable) -> list[str]:
        """The first cells of a column, as text."""

    @abstractmethod
    def measured(self) -> pd.DataFrame:
        """The index and all columns, as numbers where they are such."""

    @abstractmethod
    def where(self, row: Any) -> str:
        """How a message names the row at this position."""

    @abstractmethod
    def first_cells(self) -> dict[Any, list[str]]:
        """Each column's first cells as text, if a look at those may save time."""

    def labels(self, column: pd.Series) -> Any:
        """A column that `measured` gave as floats, as labels."""
        return column

    def numbers(self, column: pd.Series) -> NDArray[Any]:
        """A column as a new array of floats, with NaN where it is empty."""
        try:
            column = column if column.dtype.kind in "biuf" else parse_cells(column)
        except BadNumber as bad:
            raise self.error(
                f"column {column.name!r} must hold real numbers, but "
                f"{self.where(column.index[bad.position])} has {column.iloc[bad.position]!r}"
            ) from None
        single = column.dtype.kind == "f" and column.dtype.itemsize <= 4
        return column.to_numpy(dtype=np.float32 if single else np.float64, na_value=np.nan, copy=True)

    def column(self, key: Hashable) -> Any:
        """The column that has this name, give or take case and spaces, or this position from 0."""
        matches = [name for name in (*self.index, *self.columns) if name == key] or self.matches(key)
        if not matches and isinstance(key, int) and -len(self.columns) <= key < len(self.columns):
            return self.column(self.columns[key])
        if len(matches) > 1:
            raise self.error(f"two columns are named {key!r}; rename one")
        if not matches:
            raise self.error(f"there is no column {key!r}; the columns are {self.columns[:30]}")
        return matches[0]

    def matches(self, key: Hashable) -> list[Any]:
        return [name for name in self.columns if plain_name(name) == plain_name(key)]

    def titled(self) -> list[Any]:
        """The columns whose names say that they hold the values."""
        return [name for key in VALUE_NAMES for name in self.matches(key)]

    def error(self, message: str, row: Any = None) -> ValueError:
        return self.fault(self._placed(message, row))

    def warn(self, message: str, row: Any = None) -> None:
        warn(self._placed(message, row), self.doubt)

    def _placed(self, message: str, row: Any) -> str:
        place = ", ".join(filter(None, [str(self.source), "" if row is None else self.where(row)]))
        return f"{place}: {message}" if place else message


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
        self._body = self.cells
        if footer and any(dtype.kind in "OU" for dtype in self.cells.dtypes):
            head, tail = (_texts(rows) for rows in (self.cells[:FOOTER_ROWS], self.cells[-FOOTER_ROWS:]))
            if count := count_footer(head, tail):
                self._body = self.cells[:-count].infer_objects()

    def where(self, row: Any) -> str:
        return f"row {self._names[row]}"

    def first_cells(self) -> dict[Any, list[str]]:
        """With the first gap of each column, as that is cheap to find."""
        if self.index or len(self.columns) > MAX_ORDER or len(self._body) < _MANY_ROWS:
            return {}
        rows = [*range(200), *(column.isna().argmax() for _, column in self._body.items())]
        return dict(zip(self._body.columns, map(list, zip(*_texts(self._body.iloc[rows])))))

    def sample(self, name: Hashable) -> list[str]:
        return [cell for (cell,) in _texts(self._body[[self.column(name)]].iloc[:200])]

    def titled(self) -> list[Any]:
        """Not those of words, as the "rating" of a film may be."""
        return [name for name in super().titled() if holds_values(self.sample(name))]

    def measured(self, *, exact: bool = False) -> pd.DataFrame:
        """If `exact`, whole numbers with gaps keep their type, as floats could not hold long ids."""
        frame = self._body.copy(deep=False)
        for place, (_, column) in enumerate(self._body.items()):
            kept = exact and column.dtype.kind in "iu" and column.hasnans
            if not kept and (ordinary := plain(column)) is not column:
                frame.isetitem(place, ordinary)
        return frame

    def load(self, labels: Sequence[Any], numeric: Sequence[Any], *, rest: bool = False) -> pd.DataFrame:
        rows = self.measured(exact=True) if rest else self._body
        rows = rows.dropna(how="all") if rows[labels[0]].hasnans else rows
        frame = (rows if rest else rows[[*labels, *numeric]]).copy(deep=False)
        for name in labels:
            frame[name] = plain(rows[name])
            if (blank := frame[name].isna()).any():
                raise self.error(
                    f"{self.where(blank.idxmax())} has no label in column {name!r}; {UNLABELLED}"
                )
        for name in numeric:
            frame[name] = self.numbers(plain(rows[name]))
        return frame


def plain(column: pd.Series) -> pd.Series:
    """A column that is sparse or backed by Arrow as an ordinary one."""
    if isinstance(column.dtype, pd.SparseDtype):
        return column.sparse.to_dense()
    if isinstance(column.dtype, pd.ArrowDtype):
        return column.array.__arrow_array__().to_pandas().set_axis(column.index).rename(column.name)
    return column


def _texts(rows: pd.DataFrame) -> list[list[str]]:
    cells: NDArray[Any] = np.where(rows.isna(), "", rows.to_numpy(object))
    return [[str(cell).strip() for cell in row] for row in cells]
