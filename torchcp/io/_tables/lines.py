"""A copy of a text table with some fields changed. Every other byte stays."""

import io
import itertools
import re
from pathlib import Path
from typing import Any

from ...data import is_missing
from ...data._tables import Patch, is_number
from .._files import atomic_text
from .._text.fields import SPACES
from .header import Header
from .spelling import guard

_QUOTED = r'"(?:[^"]|"")*"'


def copy_lines(header: Header, places: dict[Any, int], patch: Patch, mark: str, path: Path) -> None:
    """Only text that a spreadsheet would run as a formula changes too, as in every table that is written."""
    text, editor = header.fields.text, _Editor(header.separator, max(places.values()) + 1)
    original = text.original.decode(text.encoding, "surrogateescape")
    lines = io.StringIO(original, newline="").readlines()
    newline = next((end for end in ("\r\n", "\r") if lines[0].endswith(end)), "\n")
    if text.holds(b'"'):  # a row may span lines
        starts = [record.line - 1 for record in header.fields.records()]
        starts.append(text.line + text.data.count(b"\n", text.offset, -1))
        for start, end in itertools.pairwise(starts):
            lines[start:end] = ["".join(lines[start:end]), *[""] * (end - start - 1)]
    else:
        starts = list(range(text.line - 1, len(lines)))

    def spelled(value: Any) -> str:
        if isinstance(value, float):
            return repr(value).replace(".", mark) if value == value else ""
        return guard(value) if isinstance(value, str) else str(value)

    changes: dict[int, dict[int, str]] = {}
    for name, labels in patch.added.items():
        for row, label in enumerate(labels.tolist(), len(patch.lines)):
            changes.setdefault(row, {})[places[name]] = spelled(label)
    for name, fill in patch.fills.items():
        for row, value in zip(fill.gaps.nonzero()[0].tolist(), fill.spelled(brief=patch.wide)):
            changes.setdefault(row, {})[places[name]] = value.replace(".", mark)
    more = [list(map(spelled, column.tolist())) for column in patch.columns.values()]
    numbers = [starts[line] for line in patch.lines.tolist()]
    for row, number in enumerate(numbers):
        if more or row in changes:
            lines[number] = editor.edited(
                lines[number], changes.get(row, {}), [column[row] for column in more]
            )
    if patch.columns:
        for number in range(header.line, text.line - 1):  # a title may span lines too
            if lines[header.line - 1].count('"') % 2:
                lines[header.line - 1], lines[number] = lines[header.line - 1] + lines[number], ""
        lines[header.line - 1] = editor.edited(lines[header.line - 1], {}, [*map(guard, patch.columns)])
    if header.separator != SPACES and editor.risky.search(original):
        top = min(header.line, text.line) - 1
        lines[top:] = [editor.guarded(line) if editor.risky.search(line) else line for line in lines[top:]]
    for row, after in enumerate(patch.after.tolist(), len(numbers)):
        number = starts[after] if after >= 0 else max(starts[0] - 1, 0)
        line = editor.edited(newline, changes[row], [column[row] for column in more])
        lines[number] += line if lines[number].endswith(("\r", "\n")) else newline + line
    with atomic_text(path) as file:
        file.write("".join(lines).encode(text.encoding, "surrogateescape"))


class _Editor:
    """Splits a row into fields that keep their quotes and their padding."""

    def __init__(self, separator: str, width: int) -> None:
        self._separator, self._width, sign = separator, width, re.escape(separator)
        self._joint = "" if separator == SPACES else separator
        self._field = re.compile(
            rf"(?a)\s*(?:{_QUOTED}\S*|\S+)"
            if separator == SPACES
            else rf"(?s)(?:^|(?<={sign}))(?:\ufeff? *{_QUOTED})?(?:(?!{sign}).)*"
        )
        self.risky = re.compile(rf'(?m)(?:^|\r|{sign})\ufeff? *"?\s*(?:[=@]|[+-](?![\d.,]*(?:{sign}|\r|$)))')

    def edited(self, line: str, changes: dict[int, str], more: list[str]) -> str:
        fields, end = self._split(line)
        fields += ["" if self._joint else " NA"] * (self._width - len(fields))
        for place, cell in changes.items():
            fields[place] = self._written(cell, fields[place])
        fields[self._width : self._width] = [self._written(cell, "") for cell in more]
        return self._joint.join(fields) + end

    def guarded(self, line: str) -> str:
        fields, end = self._split(line)
        for place, field in enumerate(fields):
            cell = field.strip('\ufeff "')
            if guard(cell) != cell and cell[0] != "'" and not (is_number(cell) or is_missing(cell)):
                fields[place] = re.sub(r'^\ufeff?( *")?', r"\g<0>'", field)
        return self._joint.join(fields) + end

    def _split(self, line: str) -> tuple[list[str], str]:
        row = line.rstrip(None if self._separator == SPACES else "\r\n\x1a")
        simple = self._joint and '"' not in row
        return row.split(self._joint) if simple else self._field.findall(row), line[len(row) :]

    def _written(self, cell: str, old: str) -> str:
        """A new field. Between spaces it ends where the old one did, if there is room."""
        if '"' in cell or self._separator in cell or "\n" in cell or "\r" in cell:
            cell = '"' + cell.replace('"', '""') + '"'
        return cell if self._joint else f" {cell or 'NA'}".rjust(len(old))
