"""A worksheet as delimited text, so that it is read like any other table."""

import csv
import datetime
import io
import warnings
import zipfile
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from ..._tables.numerals import evident_mark
from ..._tables.patch import Patch
from ...data._matching import spellings
from .._contents import ReadError
from .._files import check_ratio, optional, reading, suffix_of, weigh
from .._text.decoding import Text
from .header import Header
from .spelling import clean, guard
from .text import TextTable
from .workbook import Cells, Changes, copy_workbook, uncalculated

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

_UNCALCULATED = "a formula that was never calculated"
_BLANK_ROW_CELLS = 8  # which take as long to pass over as a row does
_XML_COPIES = 16  # bytes of memory for each byte of a workbook's XML


@dataclass(frozen=True)
class Sheet:
    """A sheet's values row by row, the same as text with a line for each row, and its place in the file."""

    rows: list[list[Hashable]]
    text: Text
    part: str
    title: str
    epoch: datetime.datetime


def read_sheet(path: Path, name: str | None, least: int) -> Sheet:
    """The sheet that is named, or else the only one with `least` columns."""
    openpyxl = optional("openpyxl", "reading an Excel workbook")
    with reading(path, "an Excel workbook"), path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and other things that are no data
        archive = zipfile.ZipFile(file)  # which never unpacks more than a member declares
        check_ratio(path, size := sum(member.file_size for member in archive.infolist()))
        weigh(path, _XML_COPIES * size)
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        if name is not None and name not in book.sheetnames:
            raise ReadError(f"{path}: there is no sheet {name!r}; the sheets are {book.sheetnames}")
        sheets = [book[name]] if name else [s for s in book.worksheets if s.sheet_state == "visible"]
        values = {sheet: _rows(path, sheet) for sheet in sheets}
        tables = [s for s in sheets if sum(len(row) - row.count(None) >= least for row in values[s]) > 1]
        if len(tables) > 1:
            raise ReadError(
                f"{path}: the sheets {[s.title for s in tables]} all hold tables; choose one with sheet="
            )
        sheet = max(tables or sheets, key=lambda sheet: sum(len(row) > 1 for row in values[sheet]))
        rows, part = values[sheet], sheet._worksheet_path  # noqa: SLF001 (openpyxl has no public name for it)
        for row, column in uncalculated(archive.read(part).decode()):
            rows += [[]] * (row - len(rows))
            rows[row - 1] = rows[row - 1] + [None] * (column + 1 - len(rows[row - 1]))
            rows[row - 1][column] = _UNCALCULATED
    width = max(map(len, rows), default=0)
    size = width * len(rows) + sum(len(value) for row in rows for value in row if isinstance(value, str))
    check_ratio(path, size, f"its cells reach as far as {_name(len(rows), width - 1)}; delete any stray ones")
    weigh(path, _XML_COPIES * size)
    csv.writer(buffer := io.StringIO(), lineterminator="\n").writerows(
        [*map(_text, row), *[""] * (width - len(row))] if row else row for row in rows
    )
    return Sheet(rows, Text(path, buffer.getvalue().encode()), part, sheet.title, book.epoch)


class SheetTable(TextTable):
    def __init__(self, header: Header, sheet: Sheet) -> None:
        super().__init__(header)
        self._sheet, self._top = sheet, header.fields.text.line

    def check(self, names: Sequence[Hashable]) -> None:
        self._check_calculated(names)
        super().check(names)

    def copy(self, patch: Patch, path: Path) -> bool:
        if suffix_of(path) != suffix_of(self.source) or (patch.columns and not self.named) or patch.alone:
            return False
        places, end = self._places, max(self._all) + 1
        last = self._sheet.rows[self._top - 1 + patch.lines[-1]]
        rows: list[Cells] = [{} for _ in range(len(patch.lines) + len(patch.after))]
        for name, labels in patch.added.items():
            for cells, label in zip(rows[len(patch.lines) :], labels.tolist()):
                cells[places[name]] = _like(label, last[places[name]])
        for name, fill in patch.fills.items():
            # With decimal commas or a unit, the column's numbers are text.
            mark = evident_mark(self.sample(name)) or "."
            worded = fill.levels is None and (mark == "," or any(fill.unit))
            for row, value in zip(fill.gaps.nonzero()[0], fill.stored().tolist()):
                rows[row][places[name]] = repr(value).replace(".", mark).join(fill.unit) if worded else value
        for place, column in enumerate(patch.columns.values(), end):
            for cells, value in zip(rows, column.tolist()):
                cells |= {place: value} if value == value else {}
        changed = dict(zip((self._top + patch.lines).tolist(), rows))
        added = list(zip((self._top + patch.after).tolist(), rows[len(patch.lines) :]))
        changes = Changes(changed, added, self._header.line, dict(enumerate(patch.columns, end)))
        copy_workbook(
            Path(self.source), path, self._sheet.part, self._sheet.title, changes, self._sheet.epoch
        )
        return True

    def _cells(self, patch: Patch, *, text: bool) -> pd.DataFrame:
        if text:
            return super()._cells(patch, text=True).replace(_UNCALCULATED, "")
        rows = [self._sheet.rows[self._top - 1 + line] for line in patch.lines]
        columns = {name: [row[n] if n < len(row) else None for row in rows] for n, name in self._all.items()}
        cells = pd.DataFrame(columns, dtype=object).map(
            lambda cell: clean(guard(cell)) if isinstance(cell, str) else cell
        )
        return cells.mask(cells.eq(_UNCALCULATED)).infer_objects()

    def _check_calculated(self, names: Sequence[Hashable]) -> None:
        wanted, count = set(names), self._fields.text.data.count(b"\n")
        rows = (
            self._sheet.rows[self._top - 1 : count] if self._fields.text.holds(_UNCALCULATED.encode()) else []
        )
        for row, values in enumerate(rows, self._top):
            for column, value in enumerate(values):
                if value is _UNCALCULATED and self._all.get(column) in wanted:
                    raise ReadError(
                        f"{self.source}, cell {_name(row, column)}: the formula was never calculated; "
                        "open the workbook in a spreadsheet and save it"
                    )


def _rows(path: Path, sheet: "ReadOnlyWorksheet") -> list[list[Hashable]]:
    """A sheet's values without the empty cells at the ends, which may only have a style."""
    sheet.reset_dimensions()  # some programs declare too few rows
    rows: list[list[Hashable]] = []
    spanned = blanks = 0
    for values in sheet.iter_rows(values_only=True):
        spanned += max(len(values), _BLANK_ROW_CELLS)
        check_ratio(path, spanned, f"sheet {sheet.title!r} has cells far apart; delete any stray ones")
        if values.count(None) == len(values):
            blanks += 1
            continue
        rows += [[]] * blanks + [row := list(values)]
        blanks = 0
        while row[-1] is None:
            row.pop()
    return rows


def _name(row: int, column: int) -> str:
    return f"{optional('openpyxl', 'a workbook').utils.get_column_letter(max(column, 0) + 1)}{row}"


def _text(value: Hashable) -> str:
    if isinstance(value, str) and value.startswith("'"):
        value = guard(value)  # in a workbook the apostrophe is part of the label
    return "" if value is None else " ".join(spellings(value)[0].splitlines())


def _like(label: Hashable, example: Hashable) -> Hashable:
    """The inverse of `_text`, for a column that holds the example."""
    if isinstance(example, datetime.date | datetime.time) and isinstance(label, str):
        moment = pd.to_datetime(label, errors="coerce")
        return label if pd.isna(moment) else moment.time() if isinstance(example, datetime.time) else moment
    return str(label) if isinstance(example, str) else label
