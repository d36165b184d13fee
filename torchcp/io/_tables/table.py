"""Tables in text, Excel and Parquet files, behind one interface."""

import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..._base import warn
from ...data import is_missing
from ...data._tables import numbers
from .._contents import Options, ReadError, ReadWarning
from .._files import check_unpacked, optional, reading, suffix_of
from .._text.decoding import Text, read_text
from .._text.fields import IGNORED, SPACES, side_by_side
from .._text.numbers import evident_mark, mostly_numbers, plain_number
from .excel import sheet_text
from .header import Header, find_header, plain_name
from .spelling import clean, label_column

EXCEL = (".xlsx", ".xlsm")
PARQUET = (".parquet", ".pq")


class Table(ABC):
    """A table whose columns are known, and whose rows are not yet read."""

    source: Path | str
    columns: list[str]
    named: bool = True
    index: Sequence[str] = ()  # a first column without a title, which only `measured` and `cells` have

    @abstractmethod
    def load(self, labels: Sequence[str], numeric: Sequence[str], *, rest: bool = False) -> pd.DataFrame:
        """Columns of labels and of floats, and with `rest` all others too. Blank rows are dropped."""

    @abstractmethod
    def measured(self) -> pd.DataFrame:
        """All columns: numbers where they hold such, with NaN in the gaps. Blank rows are dropped."""

    @abstractmethod
    def cells(self, *, text: bool) -> pd.DataFrame:
        """All columns, to be written again. As `text`, numbers keep their digits, with a decimal point."""

    @abstractmethod
    def where(self, row: Any) -> str:
        """The place in the file of the row that has this index in the loaded frame."""

    def _check_labelled(self, frame: pd.DataFrame, labels: Sequence[str]) -> None:
        for name in labels:
            if (blank := frame[name].isna()).any():
                raise self.error(
                    frame.index[blank.argmax()],
                    f"no label in column {name!r}, but each row must be one entry with all its labels; "
                    'fill in or delete this row, or pass table="wide" if the column holds values',
                )

    def column(self, key: Hashable) -> str:
        """The column that has this name, give or take case and spaces, or this position from 0."""
        if isinstance(key, int) and -len(self.columns) <= key < len(self.columns):
            key = self.columns[key]
        matches = [name for name in self.columns if name == key] or self.matches(key)
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise ReadError(f"{self.source}: two columns are named {key!r}; rename one")
        raise ReadError(f"{self.source}: there is no column {key!r}; the columns are {self.columns[:30]}")

    def matches(self, key: Hashable) -> list[str]:
        return [name for name in self.columns if plain_name(name) == plain_name(key)]

    def error(self, row: Any, message: str) -> ReadError:
        return ReadError(f"{self.source}, {self.where(row)}: {message}")


def open_table(
    path: Path,
    options: Options,
    *,
    least: int,
    names: Sequence[Hashable | None] = (),
    labels: Collection[str] = (),
    text: Text | None = None,
) -> Table:
    """Open a table of at least `least` columns. `names` and `labels` tell its header from its data."""
    suffix = suffix_of(path)
    if suffix in PARQUET:
        return FrameTable(_read_parquet(path), path)
    if suffix in (".xls", ".ods", ".numbers"):
        raise ReadError(f"{path}: {suffix} files are not read; save the sheet as .xlsx or .csv")
    if suffix in EXCEL:
        text, options = sheet_text(path, options, least)
    given = [name for name in names if isinstance(name, str)]
    text = text or read_text(path, options.encoding)
    return TextTable(find_header(text, options, least=least, names=given, labels=labels))


class FrameTable(Table):
    def __init__(self, frame: pd.DataFrame, source: Path | str) -> None:
        self._frame = frame.rename(columns=str).reset_index(drop=True)
        self.source, self.columns = source, list(self._frame.columns)

    def where(self, row: Any) -> str:
        return f"row {row + 1}"

    def measured(self) -> pd.DataFrame:
        return self._frame.dropna(how="all")

    def cells(self, *, text: bool) -> pd.DataFrame:
        return self._frame

    def load(self, labels: Sequence[str], numeric: Sequence[str], *, rest: bool = False) -> pd.DataFrame:
        frame = self._frame.dropna(how="all")
        frame = (frame if rest else frame[[*labels, *numeric]]).copy()
        self._check_labelled(frame, labels)
        for name in numeric:
            column = frame[name]
            if column.dtype.kind == "O":
                column = column.astype(object).mask(
                    column.astype(str).map(is_missing, na_action="ignore").eq(True)
                )
            try:
                frame[name] = numbers(column.set_axis(column.index + 1))
            except ValueError as error:
                raise ReadError(f"{self.source}: {error}") from None
        return frame


class TextTable(Table):
    def __init__(self, header: Header) -> None:
        self._header, self._fields = header, header.fields
        self.source, self.columns, self.named = (
            header.fields.text.path,
            list(header.names.values()),
            header.named,
        )
        self.index = [""] if header.has_index else []
        self._all = dict.fromkeys(range(len(self.index)), "") | header.names

    def where(self, row: Any) -> str:
        return f"line {self._fields.line(row)}"

    def load(self, labels: Sequence[str], numeric: Sequence[str], *, rest: bool = False) -> pd.DataFrame:
        names = self._header.names
        place = {name: column for column, name in names.items()}
        if rest and len(place) < len(names):
            self.column(next(name for name in self.columns if self.columns.count(name) > 1))
        cells = self._parse([place[name] for name in labels], [place[name] for name in numeric], rest)
        mark = self._decimal_mark([place[name] for name in numeric])
        columns: dict[str, Any] = {
            name: cells[n] for n, name in names.items() if rest or name in (*labels, *numeric)
        }
        columns |= zip(
            labels, side_by_side(partial(label_column, decimal=mark), [columns[name] for name in labels])
        )
        for name in labels:
            self._check_quotes(columns[name])
        frame = pd.DataFrame(columns, copy=False)
        blank = np.logical_and.reduce([frame[name].isna().to_numpy() for name in (*labels, *numeric)])
        frame = frame[~blank] if blank.any() else frame
        self._fields.check_quotes(len(blank))
        self._check_surplus(cells)
        self._check_labelled(frame, labels)
        self._check_short(cells, blank)
        return frame

    def first_cells(self) -> dict[str, list[str]]:
        """Each column's cells in the first rows."""
        rows = self._header.rows
        return {name: ["".join(cells[n : n + 1]) for _, cells in rows] for n, name in self._all.items()}

    def sampled(self) -> pd.DataFrame:
        """As `measured`, for the first rows alone, and with 0 for a faulty number."""
        frame = pd.DataFrame(self.first_cells(), dtype=object)
        for name in (name for name in frame.columns if mostly_numbers(frame[name])):
            mark = evident_mark(frame[name].tolist()) or self._fields.usual_mark
            values = pd.to_numeric(frame[name].map(partial(plain_number, mark=mark)), errors="coerce")
            frame[name] = values.fillna(0).mask(frame[name].map(is_missing))
        return frame

    def measured(self) -> pd.DataFrame:
        if len(head := self.first_cells()) < len(self._all):
            self.column(next(name for name in self.columns if self.columns.count(name) > 1))
        codes = self._fields.options.missing_codes
        kinds = {n: mostly_numbers(head[name], codes) for n, name in self._all.items()}
        if None in kinds.values():  # a column that starts with gaps
            cells = self._parse([], [], rest=True)
            kinds |= {n: mostly_numbers(pd.unique(cells[n])[:1000], codes) for n in kinds if kinds[n] is None}
        cells = self._parse([], [n for n, kind in kinds.items() if kind is not False], rest=True)
        columns = {
            name: cells[n] if kinds[n] is not False else _cleaned(cells[n]) for n, name in self._all.items()
        }
        frame = pd.DataFrame(columns, copy=False)
        # A row of nothing but words for a gap is a row to fill.
        blank = frame.isna().all(axis=1).to_numpy(copy=True)
        if blank.any():
            blank[blank] = (self.cells(text=True)[blank].fillna("") == "").all(axis=1)
        self._fields.check_quotes(len(blank))
        self._check_surplus(cells)
        self._check_short(cells, blank)
        return frame[~blank]

    def cells(self, *, text: bool) -> pd.DataFrame:
        cells, columns = self._parse([], [], rest=True), {}
        head = self.first_cells()
        mark = self._decimal_mark([n for n, name in self._all.items() if mostly_numbers(head[name])])
        for n, name in self._all.items():
            codes, texts = pd.factorize(cells[n])
            if mark != "." or re.search(r"[^\d.eE+-]", "".join(texts)):
                texts = list(map(clean, texts))
                if mostly_numbers(texts[:1000]):
                    own = self._fields.options.decimal or evident_mark(texts) or mark
                    texts = [plain_number(cell, own) for cell in texts]
            column = np.asarray(texts, dtype=object)[codes]
            columns[name] = column if text else np.asarray(label_column(column))
        return pd.DataFrame(columns, copy=False)

    def _parse(self, labels: list[int], numeric: list[int], rest: bool) -> dict[int, NDArray[Any]]:
        """Read labels as bytes of a fixed width: as fast as integers, and 007 stays what it is."""
        dtypes: dict[int, Any] = dict.fromkeys(range(self._fields.width), IGNORED)
        dtypes |= dict.fromkeys(self._all if rest else (), object)
        for column in labels:
            longest = max(len("".join(cells[column : column + 1]).encode()) for _, cells in self._header.rows)
            dtypes[column] = next((f"S{size}" for size in (8, 16, 32) if longest < size - size // 8), object)
        return self._fields.parse(dtypes, numeric)

    def _decimal_mark(self, numeric: list[int]) -> str:
        texts = [cells[n] for _, cells in self._header.rows for n in numeric if n < len(cells)]
        return self._fields.options.decimal or evident_mark(texts) or self._fields.usual_mark

    def _check_quotes(self, labels: pd.Categorical) -> None:
        """Two stray quotes make one label of all the rows between them."""
        if labels.categories.inferred_type == "string" and self._fields.text.holds(b'"'):
            for code, label in enumerate(labels.categories.tolist()):
                if "\n" in label and self._fields.delimiter in label:
                    row = int((labels.codes == code).argmax())
                    raise self.error(row, "a quote is not closed on this line; remove it or close it")

    def _check_surplus(self, cells: dict[int, NDArray[Any]]) -> None:
        width = max(self._header.names) + 1
        for column in range(width, self._fields.width):
            if (surplus := cells[column] != b"").any():
                raise self.error(
                    int(surplus.argmax()),
                    f"more than {width} fields; quote any field that holds the delimiter",
                )

    def _check_short(self, cells: dict[int, NDArray[Any]], blank: NDArray[np.bool_]) -> None:
        width = max(self._header.names) + 1
        last = cells[width - 1]
        empty = np.isnan(last) if last.dtype.kind == "f" else last == (b"" if last.dtype.kind == "S" else "")
        if (empty & ~blank).any() and (short := self._fields.short_record(width, int((~blank).sum()))):
            remedy = (
                "write NA for an empty value" if self._fields.delimiter == SPACES else "add the delimiter"
            )
            warn(
                f"{self.source}, line {short.line}: only {len(short.cells)} of {width} fields, so the last "
                f"was taken to be empty; if that is right, {remedy}",
                ReadWarning,
            )


def _cleaned(cells: NDArray[Any]) -> NDArray[Any]:
    """Labels, with None for a blank cell."""
    codes, distinct = pd.factorize(cells)
    return np.array([*(clean(cell) or None for cell in distinct), None], dtype=object)[codes]


def _read_parquet(path: Path) -> pd.DataFrame:
    parquet = optional("pyarrow.parquet", "reading Parquet")
    with reading(path, "a Parquet file"), path.open("rb") as file:
        source = parquet.ParquetFile(file)
        check_unpacked(path, 8 * source.metadata.num_rows * source.metadata.num_columns)
        frame = source.read().to_pandas()
    return frame if frame.index.names == [None] else frame.reset_index()
