"""Lines of delimited fields, parsed by pandas, with errors that name the line."""

import csv
import io
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ._contents import Options, ReadError
from ._numbers import MISSING_WORDS, BadNumber, evident_mark, parse_numbers
from ._text import Text

SPACES = " "  # as a delimiter: any run of spaces and tabs

_MISSING = sorted({"NaN", *MISSING_WORDS, *map(str.upper, MISSING_WORDS), *map(str.title, MISSING_WORDS)})
# Before version 3.1, the default parser of pandas misses the last bit of some floats.
_EXACT = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}


class Record(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))


def records(text: Text, delimiter: str) -> Iterator[Record]:
    """Split lines in Python, one record for each row that pandas gives: for a sample, or to find a fault."""
    stream = io.BytesIO(text.data)
    stream.seek(text.offset)
    lines: Iterator[str] = map(bytes.decode, stream)
    if delimiter == SPACES:
        lines = (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = text.line
    try:
        for cells in reader:
            yield Record(line, [cell.strip() for cell in cells])
            line = text.line + reader.line_num
    except csv.Error as error:
        raise text.error(f"a quote is never closed, or a field is too long ({error})", line) from None


def sample(text: Text, delimiter: str, count: int = 200) -> list[Record]:
    """The first records that are not blank."""
    return list(itertools.islice((record for record in records(text, delimiter) if record.filled), count))


@dataclass(frozen=True)
class Fields:
    """Rows of `width` fields, from the start of `text` to its end. A blank line is a row too."""

    text: Text
    delimiter: str
    width: int
    options: Options

    def parse(self, dtypes: Mapping[int, Any], numeric: Sequence[int]) -> dict[int, NDArray[Any]]:
        """Every column: floats for the `numeric` ones, with NaN where empty, and `dtypes` for the rest."""
        head = sample(self.text, self.delimiter)
        if head and len(head[0].cells) > self.width:  # pandas would make an index of the surplus
            raise self.ragged(head[0])
        texts = [cells[column] for _, cells in head for column in numeric if column < len(cells)]
        mark = self.options.decimal or evident_mark(texts) or self.usual_mark
        if mark != self.delimiter:
            try:
                return self._read({**dtypes, **dict.fromkeys(numeric, np.float64)}, numeric, mark)
            except ReadError:
                raise
            except ValueError:
                pass  # some value needs a closer look
        columns = self._read({**dtypes, **dict.fromkeys(numeric, object)}, (), ".")
        return columns | {column: self._numbers(columns[column], column) for column in numeric}

    @property
    def usual_mark(self) -> str:
        """Spreadsheets separate by semicolons where the comma marks decimals."""
        return "," if self.delimiter == ";" else "."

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

    def short_record(self, width: int, rows: int) -> Record | None:
        """The first record with fewer fields than `width`, given the number of rows that are not blank."""
        if self.delimiter == SPACES:
            ink = np.frombuffer(self.text.data, np.uint8, offset=self.text.offset) > ord(" ")
            fields = np.count_nonzero(ink[1:] > ink[:-1]) + ink[:1].sum()
        else:
            fields = self.text.data.count(self.delimiter.encode(), self.text.offset) + rows
        if fields == width * rows:  # which spares nearly every file the slow search
            return None
        return next(
            (r for r in records(self.text, self.delimiter) if len(r.cells) < width and r.filled), None
        )

    def _read(self, dtypes: Mapping[int, Any], numeric: Sequence[int], mark: str) -> dict[int, NDArray[Any]]:
        stream = io.BytesIO(self.text.data)
        stream.seek(self.text.offset)
        words = [*_MISSING, *(code for code in self.options.missing_codes if not code[-1:].isdigit())]
        try:
            frame = pd.read_csv(
                stream,
                sep=r"\s+" if self.delimiter == SPACES else self.delimiter,
                header=None,
                names=range(self.width),
                dtype=dtypes,
                decimal=mark,
                keep_default_na=False,
                na_values=dict.fromkeys(numeric, words),
                skip_blank_lines=False,
                skipinitialspace=True,
                **_EXACT,
            )
        except pd.errors.ParserError as error:
            raise self._explain(error) from None
        return {column: frame[column].to_numpy(dtypes[column]) for column in range(self.width)}

    def _explain(self, error: Exception) -> ReadError:
        line = self.text.line
        for record in records(self.text, self.delimiter):
            if len(record.cells) > self.width:
                return self.ragged(record)
            line = record.line
        return self.text.error("a quote is never closed" if "EOF" in str(error) else str(error).strip(), line)

    def _numbers(self, texts: NDArray[Any], column: int) -> NDArray[np.float64]:
        codes, distinct = pd.factorize(texts)
        try:
            values = parse_numbers(
                distinct,
                decimal=self.options.decimal,
                usual=self.usual_mark,
                codes=self.options.missing_codes,
            )
        except BadNumber as bad:
            raise self.error(
                int((codes == bad.position).argmax()), f"in column {column + 1}, {bad.reason}"
            ) from None
        return np.append(values, np.nan)[codes]
