"""The totals and notes below a table's data."""

import re
from collections.abc import Sequence

from .numerals import is_number

FOOTER_ROWS = 40  # to look at, at each end of a table

TOTAL = re.compile(
    r"(?i)((grand|sub|overall|annual)[ -]?)?(totals?|totale?|sum|summe|(ins)?gesamt|average|avg|mean)\W*"
)
_SUMMARY = re.compile(r"(?i)(total|sum|average|mean|median|min|max|std|count|all\b)")
_NOTE = re.compile(r"(?i)(data )?(sources?|notes?|quellen?|footnotes?)\b.*:|[*†©]|#\s")
_ID = re.compile(r"\S*\d\S*")
_DATED = re.compile(r"[+-]?\d")


def count_footer(head: Sequence[Sequence[str]], tail: Sequence[Sequence[str]]) -> int:
    """How many of a table's last rows are no data, told from the cells of its first and last rows."""
    count = 0
    for place, row in reversed(list(enumerate(tail))):
        if any(row):
            above = [cells for cells in tail[:place] if any(cells)]
            if len(above) < 2 or not _is_footer(row, above, head[:place], apart=not any(tail[place - 1])):
                break
            count = len(tail) - place
    while count and not any(tail[-count - 1]):
        count += 1
    return count


def _is_footer(
    row: Sequence[str], above: Sequence[Sequence[str]], head: Sequence[Sequence[str]], *, apart: bool
) -> bool:
    """A label such as "Total" that comes again, or that has other labels beside it, is data."""
    # The first cell that is no row number.
    start = next((n for n, cell in enumerate(row) if cell and (n or not cell.isdecimal())), 0)
    word, first = row[start], [cells for cells in head if any(cells)][:5] or above
    labels = ["".join(cells[start : start + 1]) for cells in above]
    stray = all(_DATED.match("".join(cells[start : start + 1])) for cells in first[:2])
    if _DATED.match(word) or word in labels or _ID.fullmatch(word):
        return False
    if TOTAL.fullmatch(word) or (stray and _SUMMARY.match(word)):
        others = [
            "".join(row[n : n + 1])
            for n, cell in enumerate(first[0])
            if n != start and cell and not is_number(cell) and cell[0].isalnum()
        ]
        unlabelled = all(not cell or TOTAL.fullmatch(cell) or is_number(cell) for cell in others)
        # A spreadsheet also sums the labels that are numbers.
        new = not any(cell == old for cells in (*head, *above) for cell, old in zip(row, cells))
        return unlabelled and (
            stray or new or not all(row) or bool(others) or len(set(labels)) == len(labels)
        )
    bare, ragged = sum(map(bool, row)) == 1, len(row) != len(first[0])
    worded = not all(is_number(cell) for cell in row[start + 1 :] if cell) or bare
    noted = bool(_NOTE.match(word) or _NOTE.match(" ".join(row[:3])))
    alone = (bare and (stray or apart or (ragged and " " in word))) or (stray and ragged)
    return worded and (alone or (noted and (stray or ragged or not all(row))))
