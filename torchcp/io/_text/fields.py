"""Lines of delimited fields, parsed by pandas, with errors that name the line."""

import collections
import csv
import io
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray

from ...data import MISSING_WORDS
from ...data._tables import BadNumber, evident_mark, is_number, parse_numbers
from .._contents import Options, ReadError
from .._files import check_ratio, weigh
from .decoding import Text

SPACES = " "  # as a delimiter: any run of spaces and tabs
IGNORED = "S1"  # the dtype of a column of which it only matters whether a cell is empty

_BLOCK_BYTES, _CACHED = 2**23, 2**18
_FIELD_BYTES, _TEXT_BYTES = 32, 64  # to read a field and give it its indices, and for a string of Python
_WORTH_COMPILING = 2**24  # bytes
_MISSING = sorted({"NaN", *MISSING_WORDS, *map(str.upper, MISSING_WORDS), *map(str.title, MISSING_WORDS)})
_MISSING += ["*" * length for length in range(1, 16)]
# Before version 3.1, the default parser of pandas misses the last bit of some floats.
_EXACT = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}


class Record(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))


def side_by_side(task: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """Map a task that releases the GIL over as many threads as PyTorch uses."""
    if (threads := min(torch.get_num_threads(), len(items))) < 2:
        return list(map(task, items))
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(task, items))


def records(text: Text, delimiter: str, *, strict: bool = False) -> Iterator[Record]:
    """Split lines in Python, one record for each row that pandas gives: for a sample, or to find a fault."""
    stream = io.BytesIO(text.data)
    stream.seek(text.offset)
    lines: Iterator[str] = map(bytes.decode, stream)
    if delimiter == SPACES:
        lines = (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    line = text.line
    try:
        for cells in reader:
            yield Record(line, [cell.strip() for cell in cells])
            line = text.line + reader.line_num
    except csv.Error as error:
        raise text.error(f"a quote is not closed, or a field is too long ({error})", line) from None


def sample(text: Text, delimiter: str, count: int = 200) -> list[Record]:
    """The first records that are not blank."""
    first = itertools.islice(records(text, delimiter), 100 * count)
    return list(itertools.islice((record for record in first if record.filled), count))


@dataclass(frozen=True)
class Fields:
    """Rows of `width` fields, from the start of `text` to its end. A blank line is a row too."""

    text: Text
    delimiter: str
    width: int
    options: Options

    def parse(self, dtypes: Mapping[int, Any], numeric: Sequence[int]) -> dict[int, NDArray[Any]]:
        """Every column: floats for the `numeric` ones, with NaN where empty, and `dtypes` for the rest.

        Labels that are asked for as bytes may come as floats, if they are all plain whole numbers.
        """
        head = sample(self.text, self.delimiter)
        texts = [cells[column] for _, cells in head for column in numeric if column < len(cells)]
        evident = evident_mark(texts)
        mark = self.options.decimal or evident or self.usual_mark
        if mark != self.delimiter and (plain := self._plain(dtypes, numeric, mark, head)) is not None:
            return plain
        self._weigh(1 + self._count("\n"), sum(dtype is object for dtype in dtypes.values()))
        if mark != self.delimiter:
            try:
                return self._read({**dtypes, **dict.fromkeys(numeric, np.float64)}, numeric, mark)
            except ReadError:
                raise
            except ValueError:
                pass  # some value needs a closer look
        columns = self._read({**dtypes, **dict.fromkeys(numeric, object)}, (), ".")
        return columns | {column: self._numbers(columns[column], column, evident) for column in numeric}

    @property
    def usual_mark(self) -> str:
        """Spreadsheets separate by semicolons where the comma marks decimals."""
        return "," if self.delimiter == ";" else "."

    def records(self) -> Iterator[Record]:
        return records(self.text, self.delimiter)

    def line(self, row: int) -> int:
        if not self.text.holds(b'"'):
            return self.text.line + int(row)
        return next(itertools.islice(records(self.text, self.delimiter), row, None)).line

    def error(self, row: int, message: str) -> ReadError:
        return self.text.error(message, self.line(row))

    def ragged(self, record: Record) -> ReadError:
        found = len(record.cells)
        remedy = "; quote any field that holds the delimiter" if found > self.width else ""
        remedy = "" if self.delimiter == SPACES else remedy
        return self.text.error(f"expected {self.width} fields, found {found}{remedy}", record.line)

    def check_quotes(self, rows: int) -> None:
        """Where fields span lines, make sure that they are not the rows between two stray quotes."""
        if self.text.holds(b'"') and self.text.data.count(b"\n", self.text.offset, -1) >= rows:
            collections.deque(records(self.text, self.delimiter, strict=True), maxlen=0)

    def short_record(self, width: int, rows: int) -> Record | None:
        """The first record with fewer fields than `width`, given the number of rows that are not blank."""
        if self.delimiter == SPACES:
            ink = np.frombuffer(self.text.data, np.uint8, offset=self.text.offset) > ord(" ")
            fields = np.count_nonzero(ink[1:] > ink[:-1]) + ink[:1].sum()
        else:
            fields = rows + self._count(self.delimiter)
        if fields == width * rows:  # which spares nearly every file the slow search
            return None
        return next(
            (r for r in records(self.text, self.delimiter) if len(r.cells) < width and r.filled), None
        )

    def _count(self, character: str) -> int:
        blocks = (np.frombuffer(block, np.uint8) for block in self.text.blocks(_CACHED))
        return sum(int(np.count_nonzero(block == ord(character))) for block in blocks)

    def _weigh(self, rows: int, texts: int = 0) -> None:
        """Every line becomes a full row, however short it is."""
        check_ratio(self.text.path, rows * self.width, "delete its empty lines or columns")
        weigh(self.text.path, len(self.text.data) + rows * (_FIELD_BYTES * self.width + _TEXT_BYTES * texts))

    def _plain(
        self, dtypes: Mapping[int, Any], numeric: Sequence[int], mark: str, head: Sequence[Record]
    ) -> dict[int, NDArray[Any]] | None:
        labels = [n not in numeric for n in range(self.width)]
        as_bytes = all(dtypes[n] not in (object, IGNORED) for n in range(self.width) if labels[n])
        if len(self.text.data) < _WORTH_COMPILING or not as_bytes or self.delimiter in "-0123456789e":
            return None
        if not all(is_number(cell) for _, cells in head for cell in cells if cell):
            return None
        from .plain import plain_columns  # which loads Numba

        columns = plain_columns(self.text.blocks(_BLOCK_BYTES), self.delimiter, mark, labels, self._weigh)
        return None if columns is None else dict(enumerate(columns))

    def _read(self, dtypes: Mapping[int, Any], numeric: Sequence[int], mark: str) -> dict[int, NDArray[Any]]:
        read_block = partial(self._read_block, dtypes=dtypes, numeric=numeric, mark=mark)
        for size in (_BLOCK_BYTES, len(self.text.data)):
            try:
                blocks = side_by_side(read_block, self.text.blocks(size))
                return dict(enumerate(side_by_side(_joined, list(zip(*blocks)))))
            except pd.errors.ParserError as error:
                failure = error
                if "EOF inside string" not in str(error):  # else a block may have ended within quotes
                    break
        raise self._explain(failure)

    def _read_block(
        self, block: memoryview, dtypes: Mapping[int, Any], numeric: Sequence[int], mark: str
    ) -> list[NDArray[Any]]:
        # pandas takes the width from the first line, and checks the others against it.
        lines = (self.delimiter.join('"0"' for _ in range(self.width)) + "\n").encode() + block
        words = [*_MISSING, *(code for code in self.options.missing_codes if not is_number(code))]
        read = partial(
            pd.read_csv,
            header=None,
            dtype=dtypes,
            decimal=mark,
            keep_default_na=False,
            na_values=dict.fromkeys(numeric, words),
            skip_blank_lines=False,
            low_memory=False,
            **_EXACT,
        )
        if self.delimiter == SPACES and b"\t" in lines:
            lines = lines.replace(b"\t", b" ")
        # Skipping spaces slows the parser by half, and most files have none to skip.
        padded = b" " in lines and (self.delimiter != SPACES or _has_wide_gap(lines))
        try:
            frame = read(io.BytesIO(lines), sep=self.delimiter, skipinitialspace=padded)
        except pd.errors.ParserError:
            if self.delimiter != SPACES:
                raise
            # This is slower, but allows spaces at the end of a line.
            frame = read(io.BytesIO(lines), sep=r"\s+", skipinitialspace=True)
        columns = [frame[column].to_numpy(dtypes[column])[1:] for column in range(self.width)]
        if cut := [column for column, cells in enumerate(columns) if _is_cut(cells)]:
            wider = {n: f"S{2 * columns[n].itemsize}" if columns[n].itemsize < 32 else object for n in cut}
            return self._read_block(block, {**dtypes, **wider}, numeric, mark)
        return columns

    def _explain(self, error: Exception) -> ReadError:
        line = self.text.line
        for record in records(self.text, self.delimiter):
            if len(record.cells) > self.width:
                return self.ragged(record)
            line = record.line
        return self.text.error("a quote is never closed" if "EOF" in str(error) else str(error).strip(), line)

    def _numbers(self, texts: NDArray[Any], column: int, evident: str | None) -> NDArray[np.float64]:
        """A column that does not show its own decimal mark has the one that is `evident` in the others."""
        codes, distinct = pd.factorize(texts)
        try:
            values = parse_numbers(
                distinct,
                decimal=self.options.decimal or evident_mark(distinct) or evident,
                usual=self.usual_mark,
                codes=self.options.missing_codes,
            )
        except BadNumber as bad:
            raise self.error(
                int((codes == bad.position).argmax()), f"in column {column + 1}, {bad.reason}"
            ) from None
        return np.append(values, np.nan)[codes]


def _has_wide_gap(lines: bytes) -> bool:
    """Whether a space follows another, or a line end."""
    characters = np.frombuffer(lines, np.uint8)
    pieces = (characters[start : start + _CACHED + 1] for start in range(0, len(lines), _CACHED))
    return any(((piece[1:] == ord(" ")) & (piece[:-1] <= ord(" "))).any() for piece in pieces)


def _is_cut(cells: NDArray[Any]) -> bool:
    """Whether a label fills its fixed width, so that its end may be lost."""
    if cells.dtype.kind != "S" or cells.dtype == IGNORED:
        return False
    return bool(np.ascontiguousarray(cells).view(np.uint8)[cells.itemsize - 1 :: cells.itemsize].any())


def _joined(blocks: Sequence[NDArray[Any]]) -> NDArray[Any]:
    if any(block.dtype.kind == "O" for block in blocks):
        blocks = [
            np.char.decode(block).astype(object) if block.dtype.kind == "S" else block for block in blocks
        ]
    return np.concatenate(blocks)
