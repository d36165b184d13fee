"""Find the delimiter, the header and the end of a table among the lines of a text."""

import itertools
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from ..._tables.footer import FOOTER_ROWS, count_footer
from ..._tables.names import plain_name
from ..._tables.numerals import evident_mark, is_number, mostly_numbers, plain_number
from ...data._sentinels import is_missing
from .._contents import MAX_COLUMNS, Options, ReadError
from .._text.decoding import Text
from .._text.fields import SPACES, Fields, Row, records, sample
from .spelling import clean

_DELIMITERS = "\t;|,"  # on a tie the comma loses, as it may be a decimal mark
_COMMENTS = ("#", "%", "//")
_FIRST_TITLES = ("year", "yr", "yy", "yyyy", "date", "time")  # of a header among comments
_PREAMBLE = re.compile(rb"(?:[#%](?!\w).*\n){50,}+")  # comments that would fill the sample
_PROSE = re.compile(r":(\s|$)|(\S+\s+){5}")  # a first field that is no title
_PROSE_WORDS = frozenset({"the", "The", "of", "is", "are", "was", "were", "and", "by", "from", "for", "with"})
_DATE = re.compile(r"\d+[-/.:]\d+([-/.:T ]|$)")
_MOST_SUBTITLES = 10  # rows of units and the like
_SEARCHED_BYTES = 2**18  # at each end of a text
_SHORTEST_SCALE, _SHORTEST_BARE_SCALE = 4, 8  # numbers in a header, beside a word and without


@dataclass(frozen=True)
class Header:
    """A table's columns, and the rows below them."""

    names: dict[int, str]  # by position; a column of row numbers or of nothing is left out
    named: bool  # the names are the file's own, and not column1, column2...
    fields: Fields
    rows: list[Row]  # the first few
    line: int  # of the names
    separator: str  # as the file has it
    remarks: bool  # some rows end in words that have no column

    @property
    def has_index(self) -> bool:
        """Whether the first column has no title, and was left out of `names`."""
        return 0 not in self.names and bool(_cells(self.rows, 0))


def find_header(
    text: Text, options: Options, *, least: int, names: Sequence[str], labels: Collection[str], footer: bool
) -> Header:
    """Make sense of a table of at least `least` columns.

    The header is the row that holds all the `names`, if there is one. A row with one of the `labels` is data.
    """
    delimiter, separator = options.delimiter, None
    if declared := re.match(rb'"?sep=([^\n"])"?[,;]*\n', text.data[:40], re.IGNORECASE):  # a hint for Excel
        text, delimiter = text.skip(1), delimiter or declared[1].decode()
    if delimiter is None and re.match(rb"\w+::\w+", text.data[:80]):  # MovieLens
        text, separator = text.without(b"::", b"\t"), "::"
    if preamble := _PREAMBLE.match(text.data, text.offset):
        text = text.skip(preamble[0].count(b"\n") - 10)  # the last may hold the names
    delimiter = delimiter or find_delimiter(text, least)
    rows = sample(text, delimiter)
    if not rows:
        raise ReadError(f"{text.path}: the file is empty")
    if len((widest := max(rows, key=lambda row: len(row.cells))).cells) > MAX_COLUMNS:
        raise text.error(f"more than the limit of {MAX_COLUMNS:,} columns", widest.line)
    rows = _without_comments(rows, delimiter)

    wanted = set(map(plain_name, names))
    top = next(
        (n for n, row in enumerate(rows) if wanted and wanted <= set(map(plain_name, row.cells))), None
    )
    top = _titles_above_data(rows, delimiter, options.codes.all_words) if top is None and footer else top
    named = top is not None
    if top is None:
        top = _first_full(rows)
        named = _is_header(rows[top], rows[top + 1 :], labels, options)
    line = rows[top].line
    if named:
        titles, rows = [clean(cell) for cell in rows[top].cells], rows[top + 1 :]
        for _ in range(_MOST_SUBTITLES):
            rows = rows[1:] if rows and _is_units(rows[0], rows[1:], delimiter) else rows
    else:
        while top and rows[top - 1].filled >= 2:  # not a title, but a row with a gap
            top -= 1
        rows = rows[top:]
        titles = [f"column{n + 1}" if _cells(rows, n) else "" for n in range(usual_width(rows))]
    if not rows:
        raise ReadError(f"{text.path}: there is a header but no data")
    text = body = text.skip(rows[0].line - text.line)
    text = body = _without_footer(text, delimiter, rows) if footer else text
    if named and delimiter == SPACES and mostly_numbers(_cells(rows, len(titles) - 1)) is not False:
        text = _with_quoted_remarks(text, len(titles))
    rows, remarks = sample(text, delimiter), text is not body
    width = max(len(titles) + remarks, *(len(row.cells) for row in rows))
    fields = Fields(text, delimiter, width, options)
    return Header(_names(titles, rows), named, fields, rows, line, separator or delimiter, remarks)


def usual_width(rows: Sequence[Row]) -> int:
    counts = Counter(len(row.cells) for row in rows)
    return max(counts, key=lambda width: (counts[width], width), default=0)


def find_delimiter(text: Text, least: int) -> str:
    """The delimiter that splits the most lines into one and the same number of fields."""
    votes = {}
    for delimiter in _DELIMITERS:
        try:
            rows = [
                row
                for row in sample(text, delimiter)
                if not row.cells[0].startswith(_COMMENTS) or row.cells[1:]
            ]
        except ReadError:  # quotes need not pair up when the delimiter is the wrong one
            continue
        split = [row for row in rows if len(row.cells) >= least]
        if split and (2 * len(split) >= len(rows) or split[-1] is rows[-1]):
            width = usual_width(split)
            votes[delimiter] = sum(len(row.cells) == width for row in split) / len(rows)
    if votes:
        return max(votes, key=votes.__getitem__)
    if least > 2 and not _is_spaced(text, least):  # a series may have just a time and a value
        return find_delimiter(text, 2)
    first = text.data[text.offset : text.offset + 4096].lstrip().partition(b"\n")[0].decode(errors="ignore")
    # With too few columns for any delimiter, choose the one that shows those there are.
    return SPACES if len(first.split()) > 1 else next((d for d in _DELIMITERS if d in first), SPACES)


def _is_spaced(text: Text, least: int) -> bool:
    """Whether spaces split the first lines that are no comments into so many fields."""
    lines = text.data[text.offset : text.offset + 2**16].decode(errors="ignore").splitlines()
    widths = [
        len(line.split())
        for line in lines[: max(len(lines) - 1, 1)]
        if line.strip() and not line.startswith(_COMMENTS)
    ]
    unsplit = [
        line for line in lines[:1] if len(line.split()) < least and any(d in line for d in _DELIMITERS)
    ]
    return bool(widths) and max(set(widths), key=widths.count) >= least and not unsplit


def _without_comments(rows: list[Row], delimiter: str) -> list[Row]:
    """Drop the comment lines at the top, but not a header behind a comment sign, nor labels like #1."""
    top = next((n for n, row in enumerate(rows) if not row.cells[0].startswith(_COMMENTS)), 0)
    width = usual_width(rows[top:])
    for n, (line, cells) in enumerate(rows[:top]):
        if delimiter != SPACES and len(cells) == width and all(cells):
            if any(map(is_number, cells)):
                return rows[n:]
            if n == top - 1 and any(map(is_number, rows[top].cells)):
                return [Row(line, [cells[0].lstrip("#%/ ") or cells[0], *cells[1:]]), *rows[top:]]
        elif delimiter == SPACES and len(cells) == width and len(cells[0]) > 1 and is_number(cells[-1]):
            return rows[n:]
        elif delimiter == SPACES and len(titles := " ".join(cells).lstrip("#%/ ").split()) == width:
            starts_with_time = titles[0].lower() in _FIRST_TITLES
            if starts_with_time and not any(map(is_number, titles)):
                return [Row(line, titles), *rows[top:]]
    return rows[top:]


def _without_footer(text: Text, delimiter: str, rows: list[Row]) -> Text:
    ends = [len(text.data)]
    tail: list[list[str]] = []
    while len(tail) < FOOTER_ROWS and ends[-1] > text.offset:
        start = text.data.rfind(b"\n", text.offset, ends[-1] - 1) + 1 or text.offset
        if (line := text.data[start : ends[-1]]).count(b'"') % 2:  # a field that spans lines
            break
        ends.append(start)
        tail.append(next(records(Text(text.path, line), delimiter)).cells)
    count = count_footer([row.cells for row in rows], tail[::-1])
    return replace(text, data=text.data[: ends[count]]) if count else text


def _with_quoted_remarks(text: Text, width: int) -> Text:
    """Between spaces, make one field of the words after a row's last column, such as "Provisional"."""
    remark = re.compile(rb"(?m)^((?:[ \t]*+\S++){%d}[ \t]+)([A-Za-z(]{2}.*)" % width)
    last = text.data.rfind(b"\n", text.offset, max(len(text.data) - _SEARCHED_BYTES, 0)) + 1 or text.offset
    if text.holds(b'"') or not any(
        remark.search(text.data, n, n + 2 * _SEARCHED_BYTES) for n in (text.offset, last)
    ):
        return text
    return text.without(remark.pattern, rb'\1"\2"')


def _titles_above_data(rows: Sequence[Row], delimiter: str, codes: Sequence[str]) -> int | None:
    """The first row with a word over each column of numbers, among the rows that lead up to the data.

    Notes above it may have any number of fields. It is None if there is no such row.
    """
    body, spaced = rows[-20:], delimiter == SPACES
    width = usual_width(body)
    body = [row for row in body if len(row.cells) == width]
    numeric = [n for n in range(width) if mostly_numbers(_cells(body, n), codes)]
    used = [n for n in range(1, width) if 2 * len(_cells(body, n)) > len(body)]

    def is_data(row: Row) -> bool:
        cells = [
            row.cells[n] for n in numeric if len(row.cells) >= width and not is_missing(row.cells[n], codes)
        ]
        return bool(cells) and all(map(is_number, cells))

    def is_titles(row: Row) -> bool:
        cells = row.cells + [""] * width
        words = all(cells[n] and not is_number(cells[n]) for n in used) and not is_number(cells[0])
        own = any(cells[n] and not is_missing(cells[n], codes) for n in numeric)
        return words and own and not (_PROSE_WORDS.intersection(cells) if spaced else _PROSE.search(cells[0]))

    start = next((n for n in range(len(rows) - 1) if all(map(is_data, rows[n : n + 3]))), 0)
    top, spacing = None, rows[-1].line - rows[-2].line if start else 0
    for n in reversed(range(start)):
        row, apart = rows[n], rows[n + 1].line - rows[n].line > spacing
        if top is not None and (apart or any(row.cells[width:]) or len(row.cells) <= max(used, default=0)):
            break
        top = n if is_titles(row) and not any(row.cells[width:]) else top
    if top and is_data(above := rows[top - 1]) and rows[top].line - above.line <= spacing:
        return None if len(above.cells) == width else top  # a faulty row amid the data
    return top


def _first_full(rows: Sequence[Row]) -> int:
    """The first row with as many cells as the data has. Titles have fewer."""
    counts = Counter(row.filled for row in rows)
    common = [filled for filled, count in counts.items() if filled > 1 and count >= max(2, len(rows) / 5)]
    full = max(common or counts)
    for n, row in enumerate(rows):
        lettered = row.filled > 1 and not any(map(is_number, row.cells))
        corner = lettered and not row.cells[0] and row.filled == full - 1  # above the row numbers
        below = rows[n + 1] if n + 1 < len(rows) else row
        set_apart = (
            lettered
            and below.line > row.line + 1
            and not any(is_number(cell) or is_missing(cell) for cell in below.cells)
        )
        if set_apart and below.filled >= full and any(map(is_number, rows[-1].cells)):
            continue  # a title that happens to hold delimiters, then a blank line, then the header
        if row.filled >= full or (corner and below.cells[0]):
            return n
    return 0


def _is_header(row: Row, below: Sequence[Row], labels: Collection[str], options: Options) -> bool:
    if _is_scale(row) and below and not all(map(_is_scale, below[:5])):
        return True
    cells = [cell for cell in row.cells if cell]
    if any(is_number(cell) or cell in labels for cell in cells) or is_missing(
        cells[-1], options.codes.all_words
    ):
        return False
    others = [other for other in below if other.cells != row.cells]
    return not any(cell in _cells(others, column) for column, cell in enumerate(row.cells))


def _is_scale(row: Row) -> bool:
    """Whether a row ends in numbers that step evenly, as years or wavelengths over the columns do."""
    cells = list(itertools.dropwhile(lambda cell: not cell, reversed(row.cells)))
    texts = list(itertools.takewhile(is_number, cells))
    corner = len(texts) < len(cells)
    if len(texts) < (_SHORTEST_BARE_SCALE if not corner else _SHORTEST_SCALE if row.cells[0] else 2):
        return False
    mark = evident_mark(texts) or "."
    if not all(re.fullmatch(r"-?\d*\.?\d+", plain_number(text, mark)) for text in texts):
        return False
    steps = [
        float(plain_number(a, mark)) - float(plain_number(b, mark)) for a, b in itertools.pairwise(texts)
    ]
    return steps[0] != 0 and all(abs(step / steps[0] - 1) < 0.05 for step in steps)


def _is_units(row: Row, below: Sequence[Row], delimiter: str) -> bool:
    """A row under the header with only dashes and bracketed words, or with words over numbers and dates."""
    if all(re.fullmatch(r"[-=]*|\[.*\]|\(.*\)|\d+[sdn]", cell) for cell in row.cells):
        return True
    data = below[len(below) // 3 :][:_MOST_SUBTITLES]
    given = [n for n, cell in enumerate(row.cells) if not is_missing(cell)]
    words = [n for n in given if not is_number(row.cells[n]) and not _DATE.match(row.cells[n])]
    figures = {
        n: [is_number(c) or is_missing(c) or bool(_DATE.match(c)) for c in _cells(data, n)] for n in words
    }
    over = [n for n in words if 2 * sum(figures[n]) > len(figures[n])]
    if delimiter == SPACES and len(row.cells) < usual_width(data):  # a column without a unit has no field
        return words == given and 0 in over
    if len(over) > 1 and 0 in over and _DATE.match(_cells(data, 0)[0]):
        return True
    if 0 in over and not any(map(is_number, row.cells)):  # a property of each column, such as its source
        return set(words) == set(over)
    titled = row.cells[0].casefold().startswith(("unit", "einheit"))
    return bool(over) and given[titled:] == over and (len(over) > 1 or titled or 0 not in given)


def _cells(rows: Sequence[Row], column: int) -> list[str]:
    return [cells[column] for _, cells in rows if column < len(cells) and cells[column]]


def _names(titles: list[str], rows: Sequence[Row]) -> dict[int, str]:
    """Name the columns up to the last that has a title."""
    names = {}
    for column in range(max((n + 1 for n, title in enumerate(titles) if title), default=0)):
        if titles[column] not in ("", "Unnamed: 0"):
            names[column] = titles[column]
        elif (cells := _cells(rows, column)) and (column or len(set(cells)) < len(cells)):
            names[column] = f"column{column + 1}"
    return names
