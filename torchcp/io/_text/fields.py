"""Lines of delimited fields, split by pyarrow, with errors that name the line."""

import collections
import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from numpy.typing import NDArray

from ..._tables.numerals import BadNumber, evident_mark, parse_numbers
from ..._tables.table import side_by_side
from ...data._sentinels import MISSING_WORDS
from .._contents import MAX_LINE_BYTES, Options, ReadError
from .._files import check_ratio, weigh
from .decoding import Text

SPACES = " "  # as a delimiter: any run of spaces and tabs

_BLOCK_BYTES = 2**20  # which stay in the cache while they are split
_FIELD_BYTES = 40  # to read a field and give it its indices
_USUAL_GAPS = sorted({"NaN", *MISSING_WORDS, *map(str.upper, MISSING_WORDS), *map(str.title, MISSING_WORDS)})
_SWAPPED_MARKS = bytes.maketrans(b",.", b".,")


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))


def records(text: Text, delimiter: str, *, strict: bool = False) -> Iterator[Row]:
    """Split lines in Python, one record for each row that pyarrow gives: for a sample, or to find a fault."""
    stream = io.BytesIO(text.data)
    stream.seek(text.offset)
    lines: Iterator[str] = map(bytes.decode, stream)
    if delimiter == SPACES:
        lines = (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    line = text.line
    try:
        for cells in reader:
            yield Row(line, [cell.strip() for cell in cells])
            line = text.line + reader.line_num
    except csv.Error as error:
        raise text.error(f"a quote is not closed, or a field is too long ({error})", line) from None


def sample(text: Text, delimiter: str, count: int = 200) -> list[Row]:
    """The first records that are not blank."""
    first = itertools.islice(records(text, delimiter), 100 * count)
    return list(itertools.islice((record for record in first if record.filled), count))


class _Split(NamedTuple):
    table: pa.Table
    counts: NDArray[np.int32]  # of each row's fields
    spans_lines: bool = False


@dataclass(frozen=True)
class Fields:
    """Rows of `width` fields, from the start of `text` to its end. A blank line is a row too."""

    text: Text
    delimiter: str
    width: int
    options: Options

    def cells(self, column: int, rows: pd.Index | None = None) -> pa.ChunkedArray:
        """A column as text without padding, and null where it is empty."""
        cells = self._split.table.column(column)
        if rows is None or len(rows) == len(cells):
            return cells
        chosen = np.zeros(len(cells), dtype=bool)
        chosen[rows] = True
        return cells.filter(chosen)  # `take` would first join all chunks

    @cached_property
    def blank(self) -> NDArray[np.bool_]:
        """Which rows have no text at all."""
        blank = np.ones(len(self._split.counts), dtype=bool)
        for cells in self._split.table.columns:
            blank &= cells.is_null().to_numpy() if cells.null_count else False
            if not blank.any():
                break
        return blank

    def numbers(self, column: int, words: Sequence[str], rows: pd.Index | None = None) -> NDArray[np.float64]:
        """A column as floats, with NaN where it is empty or has one of the `words`.

        Raises:
            BadNumber: With the position among the `rows`.
        """
        cells = self.cells(column, rows)
        mark = self.decimal_mark([column])
        with suppress(pa.ArrowInvalid):
            return _plain_numbers(cells, mark)
        cells = pc.if_else(pc.is_in(cells, pa.array([*_USUAL_GAPS, *words])), None, cells)
        with suppress(pa.ArrowInvalid):
            return _plain_numbers(cells, mark)
        codes, distinct = factorized(cells)
        texts = distinct.to_pylist()
        decimal = self.options.decimal or evident_mark(texts) or self._evident_mark
        try:
            values = parse_numbers(texts, decimal=decimal, usual=self.usual_mark, codes=words)
        except BadNumber as bad:
            raise bad.at(int((codes == bad.position).argmax())) from None
        return np.append(values, np.nan)[codes]

    def matrix(self) -> list[NDArray[np.float64]]:
        """All columns as floats."""

        def numbers(column: int) -> NDArray[np.float64]:
            try:
                return self.numbers(column, self.options.codes.common)
            except BadNumber as bad:
                raise self.error(bad.position, f"in column {column + 1}, {bad.reason}") from None

        self.cells(0)  # lest each thread split the text
        return side_by_side(numbers, range(self.width))

    def decimal_mark(self, columns: Sequence[int]) -> str:
        """The mark that these columns show in their first rows, or else the other columns."""
        own = evident_mark([cells[n] for _, cells in self._head for n in columns if n < len(cells)])
        return self.options.decimal or own or self._evident_mark or self.usual_mark

    @property
    def usual_mark(self) -> str:
        """Spreadsheets separate by semicolons where the comma marks decimals."""
        return "," if self.delimiter == ";" else "."

    def records(self) -> Iterator[Row]:
        return records(self.text, self.delimiter)

    def line(self, row: int) -> int:
        if not self.text.holds(b'"'):
            return self.text.line + int(row)
        return next(itertools.islice(self.records(), row, None)).line

    def error(self, row: int, message: str) -> ReadError:
        return self.text.error(message, self.line(row))

    @property
    def spans_lines(self) -> bool:
        """Whether some field holds a line end."""
        return self._split.spans_lines

    def count(self, row: int) -> int:
        """How many fields a row has."""
        return int(self._split.counts[row])

    def short_row(self, width: int) -> int | None:
        """The first row that is not blank and has fewer fields than `width`."""
        short = (self._split.counts < width) & ~self.blank
        return int(short.argmax()) if short.any() else None

    @cached_property
    def _head(self) -> list[Row]:
        return sample(self.text, self.delimiter)

    @cached_property
    def _evident_mark(self) -> str | None:
        return evident_mark([cell for _, cells in self._head for cell in cells])

    @cached_property
    def _split(self) -> _Split:
        blocks = self.text.blocks(_BLOCK_BYTES)
        lines = sum(_count("\n", block) for block in blocks)
        # Every line becomes a full row, however short it is.
        check_ratio(self.text.path, (lines + 1) * self.width, "delete its empty lines or columns")
        weigh(self.text.path, 2 * len(self.text.data) + (lines + 1) * self.width * _FIELD_BYTES)
        quoted = self.text.holds(b'"')
        parts = side_by_side(self._split_block, self._outside_quotes(blocks) if quoted else blocks)
        counts = np.concatenate([part.counts for part in parts])
        spans_lines = len(counts) < lines + (not self.text.data.endswith(b"\n"))
        if quoted and (spans_lines or self.text.data.count(b'"', self.text.offset) % 2):
            self._check_quotes()
        if counts.max(initial=0) > self.width:
            row = int((counts > self.width).argmax())
            remedy = "" if self.delimiter == SPACES else "; quote any field that holds the delimiter"
            raise self.error(row, f"expected {self.width} fields, found {counts[row]}{remedy}")
        return _Split(pa.concat_tables(part.table for part in parts), counts, quoted and spans_lines)

    def _check_quotes(self) -> None:
        """Raise if a quote is never closed, or if a field holds the rows between two stray quotes."""
        collections.deque(records(self.text, self.delimiter, strict=True), maxlen=0)

    def _outside_quotes(self, blocks: list[memoryview]) -> list[memoryview]:
        """The blocks if each has its quotes in pairs, and else the whole text as one."""
        if any(_count('"', block) % 2 for block in blocks):
            return self.text.blocks(len(self.text.data))
        return blocks

    def _split_block(self, block: memoryview) -> _Split:
        """Rows with too few fields are padded, and those with too many are left blank."""
        lines = _tightened(bytes(block), self.delimiter)
        ragged: list[pyarrow.csv.InvalidRow] = []
        table = self._read(lines, ragged)
        counts = np.full(len(table) + len(ragged), self.width, np.int32)
        if ragged:
            rows = np.array([row.number - 1 for row in ragged])
            counts[rows] = [row.actual_columns for row in ragged]
            padded = [
                row.text + self.delimiter * (self.width - row.actual_columns)
                if row.actual_columns < self.width
                else ""
                for row in ragged
            ]
            mended = self._read("\n".join([*padded, ""]).encode(), [])
            if len(mended) < len(ragged):
                self._check_quotes()
            table = pa.concat_tables([table, mended])
            table = table.take(np.concatenate([np.flatnonzero(counts == self.width), rows]).argsort())
        if self.delimiter != SPACES and (b" " in lines or (b"\t" in lines and self.delimiter != "\t")):
            trimmed = map(pc.utf8_trim_whitespace, table.columns)
            table = pa.table([pc.if_else(pc.equal(c, ""), None, c) for c in trimmed], table.column_names)
        return _Split(table, counts)

    def _read(self, lines: bytes, ragged: list[pyarrow.csv.InvalidRow]) -> pa.Table:
        def set_aside(row: pyarrow.csv.InvalidRow) -> str:
            ragged.append(row)
            return "skip"

        names = list(map(str, range(self.width)))
        return pyarrow.csv.read_csv(
            pa.BufferReader(lines or b"\n"),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=2 * MAX_LINE_BYTES, column_names=names),
            pyarrow.csv.ParseOptions(
                delimiter=self.delimiter,
                ignore_empty_lines=False,
                newlines_in_values=True,
                invalid_row_handler=set_aside,
            ),
            pyarrow.csv.ConvertOptions(
                check_utf8=False,
                column_types=dict.fromkeys(names, pa.string()),
                null_values=[""],
                strings_can_be_null=True,
            ),
        )


def factorized(cells: pa.ChunkedArray) -> tuple[NDArray[np.int32], pa.Array]:
    """Each cell's place among the distinct texts, or -1 if it is empty; and those texts."""
    chunks = cells.dictionary_encode().chunks
    if not chunks:
        return np.empty(0, np.int32), pa.array([], pa.string())
    codes = pa.chunked_array([chunk.indices for chunk in chunks])
    return pc.fill_null(codes, -1).to_numpy(), chunks[-1].dictionary


def _count(character: str, block: memoryview) -> int:
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord(character)))


def _plain_numbers(cells: pa.ChunkedArray, mark: str) -> NDArray[np.float64]:
    if mark == ",":
        cells = pa.chunked_array(list(map(_with_marks_swapped, cells.chunks)), pa.string())
    return np.require(pc.cast(cells, pa.float64()).to_numpy(), requirements="W")


def _with_marks_swapped(cells: pa.Array) -> pa.Array:
    *layout, characters = cells.buffers()
    swapped = pa.py_buffer(bytes(characters or b"").translate(_SWAPPED_MARKS))
    return pa.Array.from_buffers(cells.type, len(cells), [*layout, swapped], offset=cells.offset)


def _tightened(lines: bytes, delimiter: str) -> bytes:
    """Lines without the spaces that pyarrow would take for empty fields, or that would hide a quote."""
    if delimiter != SPACES:
        field = rb'(?m)(^|%s) *("(?:[^"]|"")*")' % re.escape(delimiter.encode())
        return re.sub(field, rb"\1\2", lines) if b'"' in lines and b' "' in lines else lines
    characters = np.frombuffer(lines.replace(b"\t", b" "), np.uint8)
    ink = characters > ord(" ")
    if b'"' in lines:
        ink |= np.logical_xor.accumulate(characters == ord('"'))
    if ink[:1].all() and characters[-1:].tobytes() != b" " and (ink[1:] | ink[:-1]).all():
        return characters.tobytes()
    after_ink = np.append(False, ink[:-1])
    single = characters[(characters != ord(" ")) | ink | after_ink].tobytes()
    return single.replace(b" \n", b"\n").removesuffix(b" ")
