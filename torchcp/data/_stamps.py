"""Dates and clock times as people write them, read and written again in the same spelling."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Parts = dict[str, NDArray[np.int64]]  # by the names in `_RANGES`

MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_MONTH_NUMBERS = {name[:length]: n + 1 for n, name in enumerate(MONTHS) for length in (3, 4, None)}
_RANGES = {"year": (1, 9999), "month": (1, 12), "day": (1, 31), "hour": (0, 24), "minute": (0, 59)}
_RANGES |= {"second": (0, 60), "micro": (0, 999_999)}
_MICROSECONDS = {"hour": 3_600_000_000, "minute": 60_000_000, "second": 1_000_000, "micro": 1}

_YEAR, _NAME = r"(?P<year>\d{4}|\d\d)", r"(?P<name>[a-z]{3,9})"
_CLOCK = (
    r"(?P<hour>\d\d?)(?:[:.h](?P<minute>\d\d)(?:[:.](?P<second>\d\d)(?:[.,](?P<micro>\d{1,9}))?)?)?"
    r" ?(?P<half>[ap]m)? ?(?P<zone>z|utc|gmt|[+-]\d\d(?::?\d\d)?)?"
)
_DATES = (
    r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
    r"(?P<year>\d{4})[-/m](?P<month>0[1-9]|1[012])",
    r"(?P<year>\d{4})[- ]?q(?P<quarter>[1-4])",
    rf"(?P<day>\d\d?)[-/.](?P<month>\d\d?)[-/.]{_YEAR}",  # or with the month first
    r"(?P<month>\d\d?)/(?P<year>\d{4})",
    rf"(?P<day>\d\d?)\.?[- /]?{_NAME}\.?[- /,]{{0,2}}{_YEAR}",
    rf"{_NAME}\.?[- ](?P<day>\d\d?),?[- ]{_YEAR}",
    rf"{_NAME}\.?[- ](?P<year>\d{{4}})",
    rf"(?P<year>\d{{4}})[- ]{_NAME}(?:[- ](?P<day>\d\d?))?",
)
_COMPACT = (
    r"(?P<year>[12]\d{3})(?P<month>\d\d)(?:(?P<day>\d\d)"
    r"(?:[t_ :]?(?P<hour>\d\d)(?:(?P<minute>\d\d)(?P<second>\d\d)?)?(?P<zone>z)?)?)?"
)
_FLAGS = re.IGNORECASE | re.ASCII
_STAMPS = [re.compile(rf"{date}(?:(?:t|_|,? {{1,2}}){_CLOCK})?", _FLAGS) for date in _DATES]
_CLEARLY_EVENER = 5  # times; the ratio of the longest step to the shortest under the other reading


class AmbiguousDates(ValueError):
    """The day or the month may come first, and the order of the dates depends on it."""


@dataclass(frozen=True)
class Stamps:
    """Parsed texts.

    Attributes:
        offsets: Each one's minutes ahead of UTC; 0 if it does not say.
        example: The match of the longest text, whose spelling new stamps get.
        swapped: Whether the group "day" holds the month, and the reverse.
        padded: Whether days, months and hours below 10 have a leading zero.
    """

    parts: Parts
    offsets: NDArray[np.int64]
    example: re.Match[str]
    swapped: bool
    padded: dict[str, bool]

    @property
    def wall(self) -> NDArray[np.datetime64]:
        wall = wall_times(self.parts)
        assert wall is not None
        return wall

    def spell(self, wall: NDArray[np.datetime64], offsets: NDArray[np.int64]) -> list[str]:
        """Other times, written as the example is."""
        parts, example = parts_of(wall), self.example
        if self.swapped:
            parts["day"], parts["month"] = parts["month"], parts["day"]
        groups = sorted((name for name, text in example.groupdict().items() if text), key=example.start)
        columns, end = [], 0
        for name in groups:
            before, end = example.string[end : example.start(name)], example.end(name)
            columns.append([before + text for text in self._spelled(name, parts, offsets)])
        return ["".join(row) + example.string[end:] for row in zip(*columns)]

    def _spelled(self, name: str, parts: Parts, offsets: NDArray[np.int64]) -> list[str]:
        old, width = self.example[name], len(self.example[name])
        case = str.upper if old.isupper() else str.lower if old.islower() else str.title
        if name == "name":
            return [case(MONTHS[month - 1][: 3 if width == 3 else None]) for month in parts["month"]]
        if name == "half":
            return [case("pm" if hour >= 12 else "am") for hour in parts["hour"]]
        if name == "zone":
            return [old if old.isalpha() else _zone(minutes, old) for minutes in offsets.tolist()]
        if name == "micro":
            return [f"{micro:06}000"[:width] for micro in parts[name]]
        numbers = (parts["month"] + 2) // 3 if name == "quarter" else parts[name] % 10 ** max(width, 2)
        if name == "hour" and self.example.groupdict().get("half"):
            numbers = (numbers + 11) % 12 + 1
        width = (2 if self.padded[name] else 1) if name in self.padded else width
        return [f"{number:0{width}}" for number in numbers]


def read_dates(texts: Sequence[str], *, compact: bool = False) -> Stamps | None:
    """Distinct dates with or without clock times, or None unless all are such, in one layout.

    Args:
        compact: Also take runs of digits, such as 20240131.
    """
    layouts = [*_STAMPS, re.compile(_COMPACT, _FLAGS)] if compact else _STAMPS
    layout = next((layout for layout in layouts if len(texts) and layout.fullmatch(texts[0])), None)
    if layout is None or (stamps := _read(layout, texts)) is None:
        return None
    if layout is not _STAMPS[3]:
        return stamps if wall_times(stamps.parts) is not None else None
    parts = stamps.parts | {"day": stamps.parts["month"], "month": stamps.parts["day"]}
    readings = [stamps, Stamps(parts, stamps.offsets, stamps.example, True, stamps.padded)]
    walls = [wall_times(reading.parts) for reading in readings]
    if walls[0] is None or walls[1] is None:
        return next((reading for reading, wall in zip(readings, walls) if wall is not None), None)
    day_first, month_first = _unevenness(walls[0]), _unevenness(walls[1])
    clear = max(day_first, month_first) >= _CLEARLY_EVENER * min(day_first, month_first)
    if not clear and not np.array_equal(walls[0].argsort(), walls[1].argsort()):
        raise AmbiguousDates(f"dates such as {texts[0]!r} may have the day or the month first")
    return readings[month_first < day_first]


def like_the_first_date(texts: Sequence[str]) -> NDArray[np.bool_]:
    """Which texts are laid out as the first; none if that is no date."""
    layout = next((layout for layout in _STAMPS if layout.fullmatch(texts[0])), None)
    return np.array([layout is not None and bool(layout.fullmatch(text)) for text in texts])


def read_clocks(texts: Sequence[str]) -> Stamps | None:
    """Distinct clock times without dates, or None unless all are such."""
    stamps = _read(re.compile(_CLOCK, _FLAGS), texts) if len(texts) else None
    return stamps if stamps is not None and wall_times(stamps.parts) is not None else None


def month_number(text: str) -> int:
    """From 1 for an English month's name or its abbreviation, or else 0."""
    return _MONTH_NUMBERS.get(text.casefold(), 0)


def wall_times(parts: Parts) -> NDArray[np.datetime64] | None:
    """What a clock on the wall shows at these years, months and so on; None if there is no such time."""
    if any(
        ((numbers < _RANGES[name][0]) | (numbers > _RANGES[name][1])).any() for name, numbers in parts.items()
    ):
        return None
    zeros = np.zeros_like(next(iter(parts.values())))
    months = (zeros + 12 * (parts.get("year", 1970) - 1970) + parts.get("month", 1) - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (parts.get("day", 1) - 1)
    if (days.astype("M8[M]") != months).any():
        return None
    return days.astype("M8[us]") + sum(unit * parts.get(name, 0) for name, unit in _MICROSECONDS.items())


def parts_of(wall: NDArray[np.datetime64]) -> Parts:
    """The inverse of `wall_times`."""
    months, days = wall.astype("M8[M]"), wall.astype("M8[D]")
    years, month = np.divmod(months.astype(np.int64), 12)
    parts = {"year": years + 1970, "month": month + 1, "day": (days - months).astype(np.int64) + 1}
    rest = (wall.astype("M8[us]") - days).astype(np.int64)
    for name, unit in _MICROSECONDS.items():
        parts[name], rest = np.divmod(rest, unit)
    return parts


def _read(layout: re.Pattern[str], texts: Sequence[str]) -> Stamps | None:
    matches = []
    for text in texts:
        if (match := layout.fullmatch(text)) is None:
            return None
        matches.append(match)
    groups = dict(zip(layout.groupindex, zip(*(match.groups("") for match in matches))))

    def converted(name: str, convert: Callable[..., int]) -> NDArray[np.int64]:
        numbers = {text: convert(text) for text in set(groups[name])}
        return np.fromiter(map(numbers.__getitem__, groups[name]), np.int64, len(texts))

    parts = {
        name: converted(name, lambda text, least=least: int(text or least))
        for name, (least, _) in _RANGES.items()
        if name in groups
    }
    if "year" in groups:
        parts["year"] = converted(
            "year", lambda text: int(text) if text[2:] else 1969 + (int(text) + 31) % 100
        )
    if "name" in groups:
        parts["month"] = converted("name", month_number)
    if "quarter" in groups:
        parts["month"] = 3 * converted("quarter", int) - 2
    if "half" in groups:
        parts["micro"] = converted("micro", lambda text: int(text[:6].ljust(6, "0")))
        halves = converted("half", lambda text: {"": -1, "am": 0, "pm": 12}[text.lower()])
        parts["hour"] = np.where(halves < 0, parts["hour"], parts["hour"] % 12 + halves)
    padded: dict[str, bool] = {
        name: 1 not in set(map(len, groups[name])) for name in ("day", "month", "hour") if name in groups
    }
    example = max(matches, key=lambda match: len(match.string))
    return Stamps(parts, converted("zone", _minutes_ahead), example, False, padded)


def _minutes_ahead(zone: str) -> int:
    digits = zone[1:].replace(":", "")
    return int(f"{zone[0]}1") * (60 * int(digits[:2]) + int(digits[2:] or 0)) if digits.isdecimal() else 0


def _zone(minutes: int, like: str) -> str:
    hours, rest = divmod(abs(minutes), 60)
    return f"{'-' if minutes < 0 else '+'}{hours:02}" + (f"{like[3:-2]}{rest:02}" if like[3:] else "")


def _unevenness(wall: NDArray[np.datetime64]) -> float:
    steps = np.diff(np.unique(wall)).astype(float)
    return float(steps.max() / steps.min()) if len(steps) else 1.0
