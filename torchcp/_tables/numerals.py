"""Numbers as people write them: decimal commas, grouped digits, units, marks, and words for a gap."""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..data._sentinels import is_missing

_WORDS = {"true": 1.0, "false": 0.0} | {
    sign + word: float(sign + word) for sign in ("", "+", "-") for word in ("inf", "infinity")
}
_FORMS = {
    mark: re.compile(
        rf"[+-]?(?=[{mark}]?\d)([1-9]\d{{0,2}}([{group}]\d{{3}})+|\d*)([{mark}]\d*)?([ed][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_UNIT = re.compile(r"(?i)^(?P<sign>[-+(]?)(?P<before>[$€£¥₹]\s?)|(?P<after>\s?([$€£¥₹%‰]|°[CF]?))(?=\)?$)")
# After a value: a footnote's sign, a flag in brackets, or letters such as p for provisional.
# Letters that touch a whole number are more often an id, and k and m may multiply it.
_MARK = re.compile(r"(?<=[\d)])(\s*([*#†‡§]+|\([a-z]{1,2}\)|\[\w{1,2}\])|\s[bdeprsu]{1,3})$")
_TOUCHING_MARK = re.compile(r"(?<=[.,])(\d+)[epr]$")
_NEGATIVE = re.compile(r"\(\s*([\d.,][^()]*?)\s*\)|([\d.,]+)-")  # as accountants write it
_SPACED = re.compile(r"[+-]?\d{1,3}([\s'\u2019]\d{3})+([.,]\d*)?")


class BadNumber(Exception):
    """The text at `position` cannot be read with certainty."""

    def __init__(self, position: int, reason: str) -> None:
        self.position = position
        self.reason = reason

    def at(self, position: int) -> "BadNumber":
        return BadNumber(position, self.reason)


def is_number(text: str) -> bool:
    return bool(_marks(_tidy(text)))


def evident_mark(texts: Sequence[str]) -> str | None:
    """The decimal mark of the first number that can be read in one way only."""
    marks = (_marks(_tidy(text)) for text in texts if "." in text or "," in text)
    return next((mark for mark in marks if len(mark) == 1), None)


def unit_of(texts: Iterable[str]) -> tuple[str, str]:
    """What stands before and after the first number that has a currency, a per cent sign or degrees."""
    units = (_UNIT.search(text.strip()) for text in texts)
    return next(((unit["before"] or "", unit["after"] or "") for unit in units if unit), ("", ""))


def parse_numbers(
    texts: Sequence[str], *, decimal: str | None = None, usual: str = ".", codes: Sequence[str] = ()
) -> NDArray[np.float64]:
    """The numbers of one column, which share a decimal mark and a unit.

    `usual` is the decimal mark of files like this one.
    """
    mark = decimal or evident_mark(texts)
    unit = "".join(unit_of(texts)).strip()
    values = np.full(len(texts), math.nan)
    for position, text in enumerate(texts):
        if is_missing(text, codes):
            continue
        tidy = _tidy(text)
        if tidy in _WORDS:
            values[position] = _WORDS[tidy]
            continue
        if not (marks := _marks(tidy)):
            word = text.strip()[:40]
            remedy = f"correct it, or pass missing={word!r} if it stands for a gap"
            raise BadNumber(position, f"{word!r} is not a number; {remedy}")
        # Beside per cent, a bare number may be a share.
        if unit and unit not in text and (_UNIT.search(text.strip()) or (unit in "%‰" and tidy.strip("0.,"))):
            raise BadNumber(position, f"{text.strip()!r} lacks the unit {unit!r} of the other values")
        if mark and mark not in marks:
            raise BadNumber(position, f"{text.strip()!r} lacks the decimal mark {mark!r} of the other values")
        group = "," if (mark or usual) == "." else "."
        if not mark and group in tidy:
            raise BadNumber(
                position,
                f"{text.strip()!r} is ambiguous, as {group!r} may mark decimals or thousands; "
                'pass decimal="." or decimal=","',
            )
        values[position] = float(plain_number(tidy, mark or usual))
    return values


def parse_cells(column: pd.Series, words: Sequence[str] = ()) -> pd.Series:
    """A frame's column of text or of objects as numbers. A fault's position is that of its row."""
    codes, distinct = pd.factorize(column.astype(object))
    gaps = [isinstance(cell, str) and is_missing(cell, words) for cell in distinct]
    cells = pd.Series(distinct, dtype=object).mask(np.array(gaps, dtype=bool))
    try:
        numbers = pd.to_numeric(cells).to_numpy()
    except (TypeError, ValueError):
        numbers = cells.to_numpy()
    if numbers.dtype.kind not in "biuf":
        try:
            numbers = parse_numbers(list(map(str, distinct)), codes=words)
        except BadNumber as bad:
            raise bad.at(int((codes == bad.position).argmax())) from None
    return pd.Series(np.append(numbers, math.nan)[codes], column.index, name=column.name)


def as_numbers(column: pd.Series) -> pd.Series | None:
    """As `parse_cells`, but None unless every cell is a number or a gap. Truth values are neither."""
    if any(str(cell).casefold() in ("true", "false") for cell in column.dropna().iloc[:1]):
        return None
    try:
        return parse_cells(column)
    except BadNumber:
        return None


def has_padded(cells: Iterable[object]) -> bool:
    """Whether some cell is a whole number with a leading zero."""
    return any(isinstance(cell, str) and cell.isdecimal() and cell[0] == "0" != cell for cell in cells)


def coded_numbers(codes: Sequence[str]) -> list[float]:
    """The numbers among the codes for a gap."""
    coded = [code for code in codes if is_number(code) or _tidy(code) in _WORDS]
    return [parse_numbers([code], decimal=evident_mark([code]) or ".")[0] for code in coded]


def plain_number(text: str, mark: str) -> str:
    """A number's own digits and unit, ungrouped and with a decimal point. Other text stays as it is."""
    if mark not in _marks(tidy := _tidy(text)):
        return text
    digits = tidy.replace("," if mark == "." else ".", "").replace(",", ".").replace("d", "e")
    return digits if tidy == text else digits.join(unit_of([text]))


def mostly_numbers(texts: Iterable[str], codes: Sequence[str] = ()) -> bool | None:
    """Whether most texts that are no gaps are numbers; None if all are gaps.

    Words beside the likes of 007 are ids.
    """
    given = [text for text in texts if not is_missing(text, codes)]
    count = sum(map(is_number, given))
    return count == len(given) or (2 * count > len(given) and not has_padded(given)) if given else None


def may_be_values(texts: Sequence[str], words: Sequence[str]) -> bool:
    """Whether texts may be a column of values: numbers, truth values or gaps."""
    given = (text for text in texts if not is_missing(text, words))
    first = next(given, "0")
    return first.casefold() in _WORDS or is_number(first) or any(map(is_number, given))


def _tidy(text: str) -> str:
    text = text.strip().casefold().replace("\N{MINUS SIGN}", "-")
    if not (text[:1].isdigit() and text[-1:].isdigit()):
        text = _UNIT.sub(r"\g<sign>", text, count=1)
    if not text[-1:].isdigit():
        text = _TOUCHING_MARK.sub(r"\1", _MARK.sub("", text))
        text = f"-{negative[1] or negative[2]}" if (negative := _NEGATIVE.fullmatch(text)) else text
    return re.sub(r"[\s'\u2019]", "", text) if _SPACED.fullmatch(text) else text


def _marks(tidy: str) -> str:
    """The decimal marks with which the text is a number: both for 12 and for 1,234."""
    return "".join(mark for mark, form in _FORMS.items() if form.fullmatch(tidy))
