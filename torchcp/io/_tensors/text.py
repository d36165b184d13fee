"""FROSTT .tns files and their dialects, and the text of Tensor Toolbox, pyttb and GenTen."""

import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..._base.arguments import MAX_CELLS, MAX_MODE_SIZE, MAX_ORDER
from ..._tables.numerals import BadNumber, is_number, parse_numbers
from ..._tables.table import side_by_side
from .._contents import MAX_COLUMNS, Contents, Options, ReadError
from .._text.decoding import Text
from .._text.fields import SPACES, Fields
from .dense import weigh_cells

_KINDS = ("sptensor", "tensor", "matrix", "ktensor")
_TITLE_LINES = 10
_ROWS_IN_CACHE = 2**15
_COMMENT = r"(?m)(#|//|^[ \t]*%).*"
_SEPARATOR = re.compile(r"\s*[;,]\s+|[\s;]+")


class _Cursor:
    """Reads a file's header line by line, past comments and blank lines."""

    def __init__(self, text: Text) -> None:
        self.rest = text

    def peek(self) -> list[str]:
        """The words of the next line that has any."""
        for line, self.rest in self.rest.lines():  # noqa: B020
            line = re.sub(_COMMENT, "", line).replace('"', "").strip().strip(",;")
            if line:
                return (
                    line.split(",")
                    if len(words := _SEPARATOR.split(line)) == 1 and line.count(",") > 1
                    else words
                )
        return []

    def take(self, what: str) -> list[str]:
        if not (words := self.peek()):
            raise self.rest.error(f"the file ends before {what}")
        self.rest = self.rest.skip(1)
        return words

    def counts(self, number: int | None, what: str, limit: int = MAX_MODE_SIZE) -> list[int]:
        words = ",".join(self.take(what)).split(",")
        if number not in (None, len(words)) or not all(re.fullmatch(r"[0-9]{1,30}", word) for word in words):
            raise self.error(f"expected {what}, found {' '.join(words)[:60]!r}")
        counts = list(map(int, words))
        if not 1 <= min(counts) <= max(counts) <= limit:
            raise self.error(f"{what} must lie between 1 and the limit of {limit:,}, found {counts}")
        return counts

    def shape(self, order: int | None = None) -> tuple[int, ...]:
        order = order or self.counts(1, "the number of modes", MAX_ORDER)[0]
        if not 2 <= order <= MAX_ORDER:
            raise self.error(
                f"a tensor must have between 2 and the limit of {MAX_ORDER} modes, found {order}"
            )
        return tuple(self.counts(order, f"the sizes of {order} modes"))

    def numbers(self, count: int, what: str) -> NDArray[np.float64]:
        words: list[str] = []
        lines: list[int] = []
        while len(words) < count:
            words += self.take(what)
            lines += [self.rest.line - 1] * (len(words) - len(lines))
        if len(words) > count:
            raise self.error(f"expected {count} numbers for {what}, found more")
        try:
            values = parse_numbers(words)
        except BadNumber as bad:
            raise self.rest.error(bad.reason, lines[bad.position]) from None
        if not (finite := np.isfinite(values)).all():
            raise self.rest.error(f"{what} must be finite", lines[finite.argmin()])
        return values

    def error(self, message: str) -> ReadError:
        """An error in the line that was taken last."""
        return self.rest.error(message, self.rest.line - 1)


def toolbox_kind(text: Text) -> str | None:
    """The keyword with which a Tensor Toolbox or GenTen file starts."""
    words = [word.casefold() for word in _Cursor(text).peek()]
    keyword = words and words[0] in _KINDS and all(word.startswith("indices-start-at") for word in words[1:])
    return words[0] if keyword else None


def has_header(text: Text) -> bool:
    """Whether a file starts as a tensor's text does: with a keyword, or with an order and the sizes."""
    cursor = _Cursor(text)
    if len(first := cursor.peek()) != 1 or not first[0].isdecimal():
        return toolbox_kind(text) is not None
    cursor.take("the order")
    return str(len(sizes := cursor.peek())) == first[0] and all(map(str.isdecimal, sizes))


def tensor_contents(text: Text, options: Options) -> Contents:
    cursor = _Cursor(text.with_plain_spaces())
    for _ in range(_TITLE_LINES):
        if _is_title(cursor.peek()) and not toolbox_kind(cursor.rest):
            cursor.take("the data")
    match toolbox_kind(cursor.rest):
        case None:
            return _frostt(cursor, options)
        case "sptensor":
            flags = " ".join(cursor.take("the header")).casefold()
            shape = cursor.shape()
            [count] = cursor.counts(1, "the number of entries", 2**62)
            base = 1 if flags.endswith("at-one") else 0 if flags.endswith("at-zero") else None
            return _sparse(cursor, options, shape, count, declared_base=base, toolbox=True)
        case "ktensor":
            return _spelled_out(text.path, ktensor_factors(cursor.rest))
        case _:
            return _dense(cursor, options)


def ktensor_factors(text: Text) -> list[NDArray[np.float64]]:
    """The factor matrices of a ktensor, with its weights multiplied into the first."""
    if toolbox_kind(text) != "ktensor":
        raise ReadError(f"{text.path}: it does not start with the word ktensor")
    cursor = _Cursor(text)
    cursor.take("the header")
    shape = cursor.shape()
    [rank] = cursor.counts(1, "the rank")
    weights = cursor.numbers(rank, "the weights")
    factors = []
    for size in shape:
        if cursor.take("a factor matrix")[0].casefold() not in ("matrix", "facmatrix"):
            raise cursor.error("expected the word matrix, which starts a factor")
        if cursor.shape() != (size, rank):
            raise cursor.error(f"expected a factor matrix of {size} by {rank}")
        factors.append(cursor.numbers(size * rank, "a factor matrix").reshape(size, rank))
    if cursor.peek():
        raise cursor.rest.error("expected the end of the file after the last factor")
    return [factors[0] * weights, *factors[1:]]


def all_cells(shape: Sequence[int]) -> NDArray[np.int64]:
    """The indices of every cell, the last mode changing fastest."""
    return np.stack(np.unravel_index(np.arange(math.prod(shape)), shape), axis=1)


def index_bases(
    path: Path | str,
    low: np.ndarray,
    high: np.ndarray,
    shape: Sequence[int] | None,
    given: int | Sequence[int] | None,
    usual: int | None,
) -> NDArray[np.int64]:
    """Whether each mode counts from 0 or from 1, told from its extreme indices and its size."""
    if given is not None:
        if np.ndim(given) and len(np.asarray(given)) != len(low):
            raise ReadError(f"{path}: index_base needs one number, or one for each of {len(low)} modes")
        return np.broadcast_to(np.asarray(given, dtype=np.int64), len(low))
    zero = low == 0
    full = np.zeros_like(zero) if shape is None else high >= shape
    if zero.all() or (zero.any() and shape is not None and not full.any()):
        return np.zeros(len(low), np.int64)
    if zero.any():
        each = ",".join(str(int(not flag)) for flag in zero)
        raise ReadError(
            f"{path}: it is ambiguous whether the indices are zero-based or one-based, as 0 occurs only "
            f"in columns {(np.flatnonzero(zero) + 1).tolist()}; pass index_base=0 if all count from 0, "
            f"or index_base=[{each}]"
        )
    if usual is None and not full.any():
        raise ReadError(
            f"{path}: it is ambiguous whether the indices are zero-based or one-based, as none is 0 and none "
            "reaches the size of its mode; pass index_base=0 or index_base=1"
        )
    return np.ones(len(low), np.int64)


def _is_title(words: list[str]) -> bool:
    """A title or a row of column names, and not a damaged entry or one with labels."""
    if not words or is_number(words[0]):
        return False
    return 2 * sum(map(is_number, words)) <= len(words) and not (len(words) > 2 and _is_value(words[-1]))


def _is_value(word: str) -> bool:
    return is_number(word) and not re.fullmatch(r"(19|20)\d\d", word)  # titles often end in a year


def _frostt(cursor: _Cursor, options: Options) -> Contents:
    first = cursor.peek()
    if not first:
        raise ReadError(
            f"{cursor.rest.path}: there are no entries; each line should hold indices and a value"
        )
    # A header gives the order, and perhaps the number of entries, and then the sizes.
    if len(first) > 2 or not all(map(str.isdecimal, first)):
        return _sparse(cursor, options, None, None)
    order, *count = cursor.counts(None, "the number of modes and of entries", 2**62)
    return _sparse(cursor, options, cursor.shape(order), count[0] if count else None)


def _rows(cursor: _Cursor, options: Options, width: int) -> tuple[list[np.ndarray], Callable[[int], int]]:
    """The remaining lines as `width` columns of numbers, and the line of each row."""
    text = cursor.rest
    line = next(text.lines(), ("", text))[0]
    if any(map(text.holds, (b"#", b"/", b"%"))):
        text, line = text.without(_COMMENT.encode()), re.sub(_COMMENT, "", line)
    commas = width > 1 and (", " in line or (line.count(",") == width - 1 and len(line.split()) == 1))
    fields = Fields(
        text, options.delimiter or (";" if ";" in line else "," if commas else SPACES), width, options
    )
    columns = fields.matrix()
    if (short := fields.short_row(width)) is not None:
        raise fields.error(short, f"expected {width} fields, found {fields.count(short)}")
    rows = np.flatnonzero(~fields.blank) if fields.blank.any() else range(len(fields.blank))
    if len(rows) < len(fields.blank):
        columns = [column[rows] for column in columns]
    return columns, lambda row: fields.line(rows[row])


def _sparse(
    cursor: _Cursor,
    options: Options,
    shape: tuple[int, ...] | None,
    count: int | None,
    *,
    declared_base: int | None = None,
    toolbox: bool = False,
) -> Contents:
    first, text = cursor.peek(), cursor.rest
    if not first:
        raise text.error("the file ends before the entries")
    order = len(shape) if shape else len(first) - 1
    if not 2 <= order <= MAX_ORDER:
        raise text.error(
            f"expected from 2 to the limit of {MAX_ORDER} indices and a value, found {len(first)} fields"
        )
    (*columns, values), line = _rows(cursor, options, order + 1)
    if count not in (None, len(values)) or not len(values):
        raise ReadError(
            f"{text.path}: the header promises {count or 'some'} entries, but there are {len(values)}"
        )
    given = declared_base if options.index_base is None else options.index_base
    low, high = np.array(side_by_side(lambda column: (column.min(), column.max()), columns)).T
    if given is None and not low.min() >= 0:  # there is a fault to report, which no base would mend
        given = [int(least != 0) for least in low]
    bases = index_bases(text.path, low, high, shape, given, None if toolbox else 1)
    lasts = np.add(shape or MAX_MODE_SIZE, bases - 1)
    indices = _whole(columns, bases) if ((bases <= low) & (high <= lasts)).all() else None
    if indices is None:
        cells = np.stack(columns, axis=1)
        row, mode = np.argwhere(~((cells >= bases) & (cells <= lasts) & (cells == np.floor(cells))))[0]
        reason = (
            f"is not a whole number from {bases[mode]} to {'' if shape else 'the limit of '}{lasts[mode]:,}"
        )
        raise text.error(f"index {cells[row, mode]:.15g} in column {mode + 1} {reason}", line(row))
    return Contents(
        path=text.path,
        indices=indices,
        values=values,
        shape=shape or tuple(int(size) for size in high - bases + 1),
        where=lambda row: f"line {line(row)}",
        bases=tuple(map(int, bases)),
        toolbox=toolbox,
    )


def _whole(columns: list[np.ndarray], bases: NDArray[np.int64]) -> NDArray[np.int64] | None:
    """Columns of floats as zero-based indices, or None if one has a fraction."""
    indices = np.empty((len(columns[0]), len(columns)), np.int64)

    def convert(start: int) -> bool:
        rows = slice(start, start + _ROWS_IN_CACHE)
        cells = np.stack([column[rows] - base for column, base in zip(columns, bases)], axis=1)
        indices[rows] = cells
        return np.array_equal(indices[rows], cells)

    return indices if all(side_by_side(convert, range(0, len(indices), _ROWS_IN_CACHE))) else None


def _dense(cursor: _Cursor, options: Options) -> Contents:
    matrix = cursor.take("the header")[0].casefold() == "matrix"
    shape = cursor.shape()
    first, text = cursor.peek(), cursor.rest
    if not 1 <= len(first) <= MAX_COLUMNS:
        raise text.error(
            f"expected from 1 to the limit of {MAX_COLUMNS:,} values on a line, found {len(first)}"
        )
    columns, line = _rows(cursor, options, len(first))
    values = np.stack(columns, axis=1).ravel()
    if len(values) != math.prod(shape):
        raise ReadError(
            f"{text.path}: the shape {shape} needs {math.prod(shape):,} values, but there are {len(values):,}"
        )
    layout = options.layout or (
        "columns" if not matrix or 1 in shape else "rows" if len(first) == shape[-1] else None
    )
    if layout is None:
        raise ReadError(
            f"{text.path}: the order of the values is ambiguous, as pyttb lists a matrix by rows and "
            'Tensor Toolbox by columns; pass layout="rows" or layout="columns"'
        )
    return Contents(
        path=text.path,
        indices=all_cells(shape) if layout == "rows" else all_cells(shape[::-1])[:, ::-1].copy(),
        values=values,
        shape=shape,
        where=lambda cell: f"line {line(cell // len(first))}",
        bases=(1,) * len(shape),
        toolbox=True,
    )


def _spelled_out(path: Path, factors: list[NDArray[np.float64]]) -> Contents:
    shape = tuple(map(len, factors))
    if math.prod(shape) > MAX_CELLS:
        raise ReadError(
            f"{path}: this ktensor has more than the limit of {MAX_CELLS:,} cells; use io.read_ktensor"
        )
    weigh_cells(path, shape)
    dense = np.zeros(shape)
    for columns in zip(*(factor.T for factor in factors)):
        dense += math.prod(np.ix_(*columns))
    return Contents(
        path=path,
        indices=all_cells(shape),
        values=dense.ravel(),
        shape=shape,
        bases=(1,) * len(shape),
        toolbox=True,
    )
