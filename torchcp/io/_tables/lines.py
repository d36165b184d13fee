"""A copy of a text table with some fields changed. Every other byte stays."""

import io
import itertools
import re
from collections.abc import Hashable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..._tables.numerals import mostly_numbers
from ..._tables.patch import Patch
from .._files import atomic_text
from .._text.fields import SPACES
from .header import Header
from .spelling import guard

if TYPE_CHECKING:
    import pandas as pd

_QUOTED = re.compile(r'"(?:[^"]|"")*"')


def copy_lines(header: Header, places: dict[Hashable, int], patch: Patch, mark: str, path: Path) -> None:
    """Only text that a spreadsheet would run as a formula changes too, as in every table that is written."""
    text, count = header.fields.text, len(patch.lines)
    editor = _Editor(header.separator, max(places.values()) + 1, mark)
    original = text.original.decode(text.encoding)
    lines, starts = _rows(original, header)
    newline = next((end for end in ("\r\n", "\r") if lines[0].endswith(end)), "\n")
    if header.separator != SPACES and editor.risky.search(original):
        top = min(header.line, text.line) - 1
        lines[top:] = [editor.guarded(line) if editor.risky.search(line) else line for line in lines[top:]]

    numbers = starts[patch.lines].tolist()
    added = {places[name]: editor.spelled(labels) for name, labels in patch.added.items()}
    changes: dict[int, dict[int, str]] = {}
    for name, fill in patch.fills.items():
        cells = (
            editor.numbers(fill.spelled(brief=patch.wide))
            if fill.levels is None
            else editor.spelled(fill.stored())
        )
        rows = fill.gaps[:count].nonzero()[0].tolist()
        added[places[name]] = cells[len(rows) :]
        for row, cell in zip(rows, cells):
            changes.setdefault(numbers[row], {})[places[name]] = cell
    for number, own in changes.items():
        lines[number] = editor.edited(lines[number], own)

    more = [editor.spelled(column) for column in patch.columns.values()]
    if more:
        titles = [editor.quoted([guard(title)]) + cells for title, cells in zip(patch.columns, more)]
        for number, tail in zip([header.line - 1, *numbers], editor.joined(titles)):
            lines[number] = editor.extended(lines[number], tail)
    columns = [added.get(place, [""] * len(patch.after)) for place in range(editor.width)]
    rows_added = list(editor.joined([*columns, *(cells[count:] for cells in more)]))
    anchors = np.where(patch.after < 0, max(starts[0] - 1, 0), starts[patch.after]).tolist()
    for number, run in itertools.groupby(zip(anchors, rows_added), key=lambda pair: pair[0]):
        ending = "" if lines[number].endswith(("\r", "\n")) else newline
        lines[number] += ending + "".join(line + newline for _, line in run)
    if patch.alone:
        lines[numbers[0] :] = [line + newline for line in rows_added]
    with atomic_text(path) as file:
        file.write("".join(lines).encode(text.encoding))


def _rows(original: str, header: Header) -> tuple[list[str], np.ndarray]:
    """The file's lines, and the one on which each row starts. That holds all of a row that spans several."""
    text, lines = header.fields.text, io.StringIO(original, newline="").readlines()
    if not ('"' in original and any(line.count('"') % 2 for line in lines)):
        return lines, np.arange(text.line - 1, len(lines))
    starts = [record.line - 1 for record in header.fields.records()]
    spans = list(itertools.pairwise([*starts, text.line + text.data.count(b"\n", text.offset, -1)]))
    quotes = itertools.accumulate(line.count('"') for line in lines[header.line - 1 : text.line - 1])
    spans += [(header.line - 1, end) for end, count in enumerate(quotes, header.line) if count % 2 == 0][:1]
    for start, end in spans:
        lines[start:end] = ["".join(lines[start:end]), *[""] * (end - start - 1)]
    return lines, np.array(starts)


class _Editor:
    """Splits a row into fields that keep their quotes and their padding."""

    def __init__(self, separator: str, width: int, mark: str) -> None:
        self._separator, self.width, self._mark, sign = separator, width, mark, re.escape(separator)
        self._joint = "" if separator == SPACES else separator
        self._ends = None if separator == SPACES else "\r\n\x1a"
        self._field = re.compile(
            rf"(?a)\s*(?:{_QUOTED.pattern}\S*|\S+)"
            if separator == SPACES
            else rf"(?s)(?:^|(?<={sign}))(?:\ufeff? *{_QUOTED.pattern})?(?:(?!{sign}).)*"
        )
        self._special = re.compile(rf'["\r\n]|{sign}')
        # A sign that is neither within a word nor that of a number. To start with it makes the search quick.
        number = rf'(?<=[+-])[\d.,]*(?:[eE][+-]?\d+)?"?(?:{sign}|[\r\n]|$)'
        self.risky = re.compile(rf"[=@+-](?<!\w.)(?!{number})")

    def spelled(self, column: "np.ndarray | pd.Series") -> list[str]:
        """An array or a Series as fields."""
        cells = column.tolist()
        if column.dtype.kind == "f":
            return self.numbers([repr(cell) if cell == cell else "" for cell in cells])
        texts = list(map(str, cells))
        return self.quoted(
            list(map(guard, texts)) if re.search(r"\0[\s'=@+-]", "\0".join(["", *texts])) else texts
        )

    def numbers(self, cells: list[str]) -> list[str]:
        return self.quoted(cells if self._mark == "." else [cell.replace(".", self._mark) for cell in cells])

    def quoted(self, cells: list[str]) -> list[str]:
        if not self._special.search("".join(cells)):
            return cells
        return ['"' + cell.replace('"', '""') + '"' if self._special.search(cell) else cell for cell in cells]

    def joined(self, columns: Sequence[list[str]]) -> Iterable[str]:
        columns = columns if self._joint else [[cell or "NA" for cell in cells] for cells in columns]
        return map(self._separator.join, zip(*columns))

    def edited(self, line: str, changes: dict[int, str]) -> str:
        """Between spaces, a new field ends where the old one did, if there is room."""
        fields, end = self._split(line)
        for place, cell in changes.items():
            fields[place] = cell if self._joint else f" {cell}".rjust(len(fields[place]))
        return self._joint.join(fields) + end

    def extended(self, line: str, tail: str) -> str:
        """With more fields after the last column."""
        row = line.rstrip(self._ends)
        bare = _QUOTED.sub("", row) if '"' in row else row
        if self._joint and bare.count(self._joint) == self.width - 1:
            return f"{row}{self._joint}{tail}{line[len(row) :]}"
        fields, end = self._split(line)
        fields.insert(self.width, tail if self._joint else f" {tail}")
        return self._joint.join(fields) + end

    def guarded(self, line: str) -> str:
        fields, end = self._split(line, padded=False)
        for place, field in enumerate(fields):
            cell = field.strip('\ufeff "')
            if guard(cell) != cell and cell[0] != "'" and mostly_numbers([cell]) is False:
                fields[place] = re.sub(r'^\ufeff?( *")?', r"\g<0>'", field)
        return self._joint.join(fields) + end

    def _split(self, line: str, *, padded: bool = True) -> tuple[list[str], str]:
        row = line.rstrip(self._ends)
        fields = row.split(self._joint) if self._joint and '"' not in row else self._field.findall(row)
        return fields + ["" if self._joint else " NA"] * (self.width - len(fields)) * padded, line[len(row) :]
