"""Dates and clock times as people write them. Their layout gives a format, with which pandas reads them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import pandas as pd

MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_MONTH_NUMBERS = {name[:length]: n + 1 for n, name in enumerate(MONTHS) for length in (3, 4, None)}

# Each group is named for its directive in `strftime`, and q is the quarter.
_YEAR = r"(?:(?P<Y>\d{4})|(?P<y>\d\d))"
_NAME = r"(?P<b>[a-z]{3,9})"
_CLOCK = (
    r"(?P<H>\d\d?)(?:[:.h](?P<M>\d\d)(?:[:.](?P<S>\d\d)(?:[.,](?P<f>\d{1,9}))?)?)?"
    r" ?(?P<p>[ap]m)? ?(?P<z>z|utc|gmt|[+-]\d\d(?::?\d\d)?)?"
)
_DATES = (
    rf"(?P<d>\d\d?)[-/.](?P<m>\d\d?)[-/.]{_YEAR}",  # or with the month first
    r"(?P<Y>\d{4})[-/.](?P<m>\d\d?)[-/.](?P<d>\d\d?)",
    r"(?P<Y>\d{4})[-/m](?P<m>\d\d)",
    r"(?P<Y>\d{4})[- ]?q(?P<q>\d)",
    r"(?P<m>\d\d?)/(?P<Y>\d{4})",
    rf"(?P<d>\d\d?)\.?[- /]?{_NAME}\.?[- /,]{{0,2}}{_YEAR}",
    rf"{_NAME}\.?[- ](?P<d>\d\d?),?[- ]{_YEAR}",
    rf"{_NAME}\.?[- ](?P<Y>\d{{4}})",
    rf"(?P<Y>\d{{4}})[- ]{_NAME}(?:[- ](?P<d>\d\d?))?",
)
_FLAGS = re.IGNORECASE | re.ASCII
_STAMPS = [re.compile(rf"{date}(?:(?:t|_|,? {{1,2}}){_CLOCK})?", _FLAGS) for date in _DATES]
_COMPACT = re.compile(
    r"(?P<Y>[12]\d{3})(?P<m>\d\d)(?:(?P<d>\d\d)"
    r"(?:[t_ :]?(?P<H>\d\d)(?:(?P<M>\d\d)(?P<S>\d\d)?)?(?P<z>z)?)?)?",
    _FLAGS,
)
_SHAPE = str.maketrans("0123456789", "1" * 10)
_CLEARLY_EVENER = 5  # times; the ratio of the longest step to the shortest under the other reading


class AmbiguousDates(ValueError):
    """The day or the month may come first, and the order of the dates depends on it."""


@dataclass(frozen=True)
class Stamps:
    """Parsed texts.

    Attributes:
        wall: What a clock on the wall shows at each.
        offsets: Each one's minutes ahead of UTC; 0 if it does not say.
        shapes: The match of one text for each way in which digits and letters are placed.
        month_first: Whether the group "d" holds the month, and the reverse.
    """

    wall: NDArray[np.datetime64]
    offsets: NDArray[np.int64]
    shapes: list[re.Match[str]]
    month_first: bool

    def spell(self, wall: NDArray[np.datetime64], offsets: NDArray[np.int64]) -> list[str]:
        """Other times, written as the longest of the texts is."""
        import pandas as pd

        example = max(self.shapes, key=lambda match: len(match.string))
        times = pd.DatetimeIndex(wall)
        fields = {}
        for group, directive in _directives(example, self.month_first).items():
            old = example[group]
            if group == "z":
                fields[group] = [old if old.isalpha() else _zone(ahead, old) for ahead in offsets.tolist()]
                continue
            new = times.quarter.astype(str) if group == "q" else times.strftime(directive)
            if group == "f":
                new = new.str.ljust(9, "0").str[: len(old)]
            elif group in "bp":
                new = times.strftime("%B") if len(old) > 3 else new
                new = new.str.upper() if old.isupper() else new.str.lower() if old.islower() else new
            elif any(len(match[group] or "") == 1 for match in self.shapes):
                new = new.str.removeprefix("0")
            fields[group] = new.tolist()
        template = _replaced(example, dict.fromkeys(fields, "{}"))
        return [template.format(*row) for row in zip(*fields.values())]


def read_dates(texts: Sequence[str], *, compact: bool = False) -> Stamps | None:
    """Distinct dates with or without clock times, or None unless all are such, in one layout.

    Args:
        compact: Also take runs of digits, such as 20240131.
    """
    layouts = [*_STAMPS, _COMPACT] if compact else _STAMPS
    layout = next((layout for layout in layouts if len(texts) and layout.fullmatch(texts[0])), None)
    if layout is None:
        return None
    day_first = _read(layout, texts)
    month_first = _read(layout, texts, month_first=True) if layout is _STAMPS[0] else None
    if day_first is None or month_first is None:
        return day_first or month_first
    evener, other = sorted([day_first, month_first], key=_unevenness)
    clear = _unevenness(other) >= _CLEARLY_EVENER * _unevenness(evener)
    if not clear and not np.array_equal(evener.wall.argsort(), other.wall.argsort()):
        raise AmbiguousDates(f"dates such as {texts[0]!r} may have the day or the month first")
    return evener


def like_the_first_date(texts: Sequence[str]) -> NDArray[np.bool_]:
    """Which texts are laid out as the first; none if that is no date."""
    layout = next((layout for layout in _STAMPS if layout.fullmatch(texts[0])), None)
    if layout is None:
        return np.zeros(len(texts), dtype=bool)
    shapes = _shapes(texts)
    fits = {shape: bool(layout.fullmatch(shape)) for shape in set(shapes)}
    return np.fromiter(map(fits.__getitem__, shapes), bool, len(shapes))


def read_clocks(texts: Sequence[str]) -> Stamps | None:
    """Distinct clock times without dates, as times of 1 January 1970; or None unless all are such."""
    layout = re.compile(_CLOCK, _FLAGS)
    return _read(layout, texts) if len(texts) and layout.fullmatch(texts[0]) else None


def month_number(text: str) -> int:
    """From 1 for an English month's name or its abbreviation, or else 0."""
    return _MONTH_NUMBERS.get(text.casefold(), 0)


def _shapes(texts: Sequence[str]) -> list[str]:
    """The texts with 1 for every digit, done in one piece as there may be millions."""
    shapes = "\0".join(texts).translate(_SHAPE).split("\0")
    return shapes if len(shapes) == len(texts) else [text.translate(_SHAPE) for text in texts]


def _read(layout: re.Pattern[str], texts: Sequence[str], *, month_first: bool = False) -> Stamps | None:
    """Texts of one shape have their fields in the same places, and so one format."""
    import pandas as pd

    cells = pd.Series(texts, dtype="string[pyarrow]")
    shapes = np.array(_shapes(texts), dtype=object)
    wall = np.empty(len(texts), "M8[us]")
    offsets = np.zeros(len(texts), np.int64)
    matches = []
    for rows in cells.groupby(shapes, sort=False).indices.values():
        match = layout.fullmatch(texts[rows[0]])
        if match is None:
            return None
        matches.append(match)
        wall[rows] = _wall(cells.iloc[rows], match, month_first)
        if np.isnat(wall[rows]).any():
            return None
        if match.groupdict().get("z"):
            codes, zones = pd.factorize(cells.iloc[rows].str[match.start("z") :])
            offsets[rows] = np.array(list(map(_minutes_ahead, zones)))[codes]
    return Stamps(wall, offsets, matches, month_first)


def _wall(cells: "pd.Series", match: re.Match[str], month_first: bool) -> NDArray[np.datetime64]:
    """The times in a Series of texts that are shaped as the match is; NaT for an impossible one."""
    import pandas as pd

    directives = _directives(match, month_first)
    days = np.zeros(len(cells), "m8[D]")
    if "z" in directives:
        cells = cells.str[: match.start("z")]
        directives["z"] = ""
    if "H" in directives:  # 24:00 is the end of its day
        start, end = match.span("H")
        late = (cells.str[start:end] == "24").to_numpy(bool)
        cells = cells.mask(late, cells.str.slice_replace(start, end, "00")) if late.any() else cells
        days = late.astype("m8[D]")
    if "b" in directives and month_number(match["b"]):
        cells = cells.str.replace(match["b"], match["b"][:3])
    form = _replaced(match, directives)
    if "q" in directives:
        months = cells.str[match.start("q")].map({"1": "01", "2": "04", "3": "07", "4": "10"})
        cells, form = cells.str[:4] + months.fillna("00"), "%Y%m"
    elif "Y" not in directives and "y" not in directives:
        cells, form = "1970 " + cells, "%Y " + form
    return pd.to_datetime(cells, format=form, errors="coerce").to_numpy("M8[us]") + days


def _directives(match: re.Match[str], month_first: bool) -> dict[str, str]:
    """The directive of each group that has matched, from left to right."""
    groups = sorted((group for group, text in match.groupdict().items() if text), key=match.start)
    other = {"d": "m", "m": "d"} if month_first else {}
    other |= {"H": "I"} if "p" in groups else {}
    return {group: "%" + other.get(group, group) for group in groups}


def _replaced(match: re.Match[str], fields: Mapping[str, str]) -> str:
    text = match.string
    for group in sorted(fields, key=match.start, reverse=True):
        text = text[: match.start(group)] + fields[group] + text[match.end(group) :]
    return text


def _minutes_ahead(zone: str) -> int:
    digits = zone[1:].replace(":", "")
    return int(f"{zone[0]}1") * (60 * int(digits[:2]) + int(digits[2:] or 0)) if digits.isdecimal() else 0


def _zone(minutes: int, like: str) -> str:
    hours, rest = divmod(abs(minutes), 60)
    return f"{'-' if minutes < 0 else '+'}{hours:02}" + (f"{like[3:-2]}{rest:02}" if like[3:] else "")


def _unevenness(stamps: Stamps) -> float:
    steps = np.diff(np.unique(stamps.wall)).astype(float)
    return float(steps.max() / steps.min()) if len(steps) else 1.0
