"""The order in which a person would list labels: 2 before 10, Monday before Friday."""

import itertools
import re
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .._warnings import DataWarning, warn

_CALENDARS = (
    ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"),
    (
        *("january", "february", "march", "april", "may", "june"),
        *("july", "august", "september", "october", "november", "december"),
    ),
)
_DIGITS = re.compile(r"([0-9]+)")
_NUMBER = re.compile(r"[+-]?\d*\.?\d+([eE][+-]?\d+)?")
_DATE = re.compile(r"(\d\d?)[./-](\d\d?)[./-](\d{4}|\d\d)(?!\d)(.*)")
_OTHER_TIMES = ("%d %b %Y", "%d-%b-%Y", "%d-%b-%y", "%b %d, %Y", "%d %B %Y", "%B %d, %Y", "%b %Y", "%B %Y")
_CLOCKS = ("%I:%M %p", "%I:%M:%S %p", "%I %p", "%I%p")


def natural_order(labels: pd.Index) -> NDArray[np.intp]:
    """The permutation that sorts distinct labels. Labels that cannot be compared stay as they come."""
    if labels.inferred_type != "string":
        try:
            return labels.argsort()
        except TypeError:
            return np.arange(len(labels))
    texts = labels.tolist()
    keys = _as_numbers(texts) or _as_calendar(texts) or _as_dates(texts) or _as_times(texts)
    ranked: list[Any] = list(zip(keys, texts)) if keys else list(map("\0".join, zip(_padded(texts), texts)))
    return np.array(sorted(range(len(texts)), key=ranked.__getitem__), dtype=np.intp)


def _padded(texts: list[str]) -> list[str]:
    """Texts without case and with numbers of one width, done in one piece as there may be millions."""
    parts = _DIGITS.split("\0".join(texts).casefold())
    numbers = parts[1::2]
    parts[1::2] = map(str.zfill, numbers, itertools.repeat(min(max(map(len, numbers), default=0), 40)))
    padded = "".join(parts).split("\0")
    return padded if len(padded) == len(texts) else texts


def _as_numbers(texts: list[str]) -> list[float] | None:
    return list(map(float, texts)) if all(map(_NUMBER.fullmatch, texts)) else None


def _as_calendar(texts: list[str]) -> list[int] | None:
    for names in _CALENDARS:
        places = {name[:length]: place for place, name in enumerate(names) for length in (3, 4, 5, None)}
        if all(text.casefold() in places for text in texts):
            return [places[text.casefold()] for text in texts]
    return None


def _as_dates(texts: list[str]) -> list[Any] | None:
    """Keys for dates such as 31/01/2024 and 01/31/2024."""
    if not all(map(_DATE.fullmatch, texts)):
        return None
    parts = [_DATE.findall(text)[0] for text in texts]
    rests = [rest.strip() for *_, rest in parts]
    clocks = _as_times(rests) or _padded(rests)
    day_first = [(int(year), int(b), int(a), clock) for (a, b, year, _), clock in zip(parts, clocks)]
    month_first = [(year, a, b, clock) for year, b, a, clock in day_first]
    readings = [keys for keys in (day_first, month_first) if all(key[1] <= 12 for key in keys)]
    if len({tuple(sorted(range(len(texts)), key=keys.__getitem__)) for keys in readings}) > 1:
        warn(
            f"dates such as {texts[0]!r} may have the day or the month first, so they are left in the order "
            "in which they come. Write them as year-month-day to have them sorted.",
            DataWarning,
        )
        return list(range(len(texts)))
    return readings[0] if readings else None


def _as_times(texts: list[str]) -> list[Any] | None:
    """Keys for dates with month names and for twelve-hour clock times."""
    for layout in _OTHER_TIMES + _CLOCKS:
        if pd.to_datetime(texts[:1], format=layout, errors="coerce").notna().any():
            times = pd.to_datetime(texts, format=layout, errors="coerce")
            if times.notna().all():
                return times.tolist()
    return None
