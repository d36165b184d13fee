"""Numbers as people write them: decimal commas, grouped digits, marks, brackets, and words for a gap."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .._sentinels import is_missing

_WORDS = {"true": 1.0, "false": 0.0} | {
    sign + word: float(sign + word) for sign in ("", "+", "-") for word in ("inf", "infinity")
}
_FORMS = {
    mark: re.compile(
        rf"[+-]?(?=[{mark}]?\d)([1-9]\d{{0,2}}([{group}]\d{{3}})+|\d*)([{mark}]\d*)?([ed][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_UNIT = re.compile(r"^[$€£]\s?|\s?([$€£%]|°[CF]?)$")
# After a value: a footnote's sign, a flag in brackets, or letters such as p for provisional.
# Letters that touch a whole number are more often an id, and k and m may multiply it.
_MARK = re.compile(r"(?<=[\d)])(\s*([*#†‡§]+|\([a-z]{1,2}\)|\[\w{1,2}\])|\s[bdeprsu]{1,3})$")
_TOUCHING_MARK = re.compile(r"(?<=[.,])(\d+)[epr]$")
_NEGATIVE = re.compile(r"\(\s*([\d.,][^()]*?)\s*\)|([\d.,]+)-")  # as accountants write it
_SPACED = re.compile(r"[+-]?\d{1,3}([\s'\u2019]\d{3})+([.,]\d*)?")


class BadNumber(Exception):
    """The text at `position` cannot be read with certainty."""

    def __init__(self, position: int, reason: str) -> None:
        self.position, self.reason = position, reason


def is_number(text: str) -> bool:
    return bool(_marks(_tidy(text)))


def evident_mark(texts: Sequence[str]) -> str | None:
    """The decimal mark of the first number that can be read in one way only."""
    return next((marks for text in texts if len(marks := _marks(_tidy(text))) == 1), None)


def parse_numbers(
    texts: Sequence[str], *, decimal: str | None = None, usual: str = ".", codes: Sequence[str] = ()
) -> NDArray[np.float64]:
    """The numbers of one column, which share a decimal mark. `usual` is the mark of files like this one."""
    mark = decimal or evident_mark(texts)
    values = np.full(len(texts), math.nan)
    for position, text in enumerate(texts):
        if is_missing(text, codes):
            continue
        tidy = _tidy(text)
        if tidy in _WORDS:
            values[position] = _WORDS[tidy]
            continue
        if not (marks := _marks(tidy)):
            raise BadNumber(position, f"{text.strip()[:40]!r} is not a number")
        if mark and mark not in marks:
            raise BadNumber(position, f"{text.strip()!r} lacks the decimal mark {mark!r} of the other values")
        group = "," if (mark or usual) == "." else "."
        if not mark and group in tidy:
            raise BadNumber(
                position,
                f"{text.strip()!r} is ambiguous, as {group!r} may mark decimals or thousands; "
                'pass decimal="." or decimal=","',
            )
        values[position] = float(plain_number(text, mark or usual))
    return values


def parse_cells(column: pd.Series) -> pd.Series:
    """A frame's column of text or of objects as numbers. A fault's position is that of its row."""
    codes, distinct = pd.factorize(column.astype(object))
    cells = pd.Series([None if isinstance(c, str) and is_missing(c) else c for c in distinct], dtype=object)
    try:
        numbers = pd.to_numeric(cells).to_numpy()
    except (TypeError, ValueError):
        numbers = cells.to_numpy()
    if numbers.dtype.kind not in "biuf":
        try:
            numbers = parse_numbers(list(map(str, distinct)))
        except BadNumber as bad:
            raise BadNumber(int((codes == bad.position).argmax()), bad.reason) from None
    return pd.Series(np.append(numbers, math.nan)[codes], column.index, name=column.name)


def as_numbers(column: pd.Series) -> pd.Series | None:
    """As `parse_cells`, but None unless every cell is a number or a gap. Truth values are neither."""
    if any(str(cell).casefold() in ("true", "false") for cell in column.dropna().iloc[:1]):
        return None
    try:
        return parse_cells(column)
    except BadNumber:
        return None


def has_padded(cells: Iterable[Any]) -> bool:
    """Whether some cell is a whole number with a leading zero."""
    return any(isinstance(cell, str) and cell.isdecimal() and cell[0] == "0" != cell for cell in cells)


def coded_numbers(codes: Sequence[str]) -> list[float]:
    """The numbers among the codes for a gap."""
    coded = [code for code in codes if is_number(code) or _tidy(code) in _WORDS]
    return [parse_numbers([code], decimal=evident_mark([code]) or ".")[0] for code in coded]


def plain_number(text: str, mark: str) -> str:
    """A number's own digits, without grouping and with a decimal point. Other text stays as it is."""
    if mark not in _marks(tidy := _tidy(text)):
        return text
    return tidy.replace("," if mark == "." else ".", "").replace(",", ".").replace("d", "e")


def mostly_numbers(texts: Iterable[str], codes: Sequence[str] = ()) -> bool | None:
    """Whether most texts that are no gaps are numbers, even with a unit beside them; None if all are gaps.

    Words beside the likes of 007 are ids.
    """
    given = [text for text in texts if not is_missing(text, codes)]
    count = sum(is_number(_UNIT.sub("", text)) for text in given)
    return count == len(given) or (2 * count > len(given) and not has_padded(given)) if given else None


def holds_values(texts: Sequence[str]) -> bool:
    """Whether texts may be a column of values: numbers, truth values or gaps."""
    return mostly_numbers(texts) is not False or any(text.casefold() in _WORDS for text in texts[:1])


def _tidy(text: str) -> str:
    text = text.strip().casefold().replace("\N{MINUS SIGN}", "-")
    if not text[-1:].isdigit():
        text = _TOUCHING_MARK.sub(r"\1", _MARK.sub("", text))
        text = f"-{negative[1] or negative[2]}" if (negative := _NEGATIVE.fullmatch(text)) else text
    return re.sub(r"[\s'\u2019]", "", text) if _SPACED.fullmatch(text) else text


def _marks(tidy: str) -> str:
    """The decimal marks with which the text is a number: both for 12 and for 1,234."""
    return "".join(mark for mark, form in _FORMS.items() if form.fullmatch(tidy))
