"""The order in which a person would list labels: 2 before 10, Monday before Friday."""

import itertools
import re
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .._base.warnings import DataWarning, warn
from ..data._stamps import MONTHS, AmbiguousDates, read_clocks, read_dates

_CALENDARS = (("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"), MONTHS)
_DIGITS = re.compile(r"([0-9]+)")
_SERIAL = re.compile(r"([A-Za-z]+[-_ ]?)[0-9]+")
_NUMBER = re.compile(r"[+-]?\d*\.?\d+([eE][+-]?\d+)?")
_DATE = re.compile(r"(\d\d?[./-]\d\d?[./-](?:\d{4}|\d\d))(?!\d)(.*)")


def natural_order(labels: pd.Index) -> NDArray[np.intp]:
    """The permutation that sorts distinct labels. Labels that cannot be compared stay as they come."""
    if labels.inferred_type != "string":
        try:
            return labels.argsort()
        except TypeError:
            return np.arange(len(labels))
    texts = labels.tolist()
    if (numbers := _serial_numbers(texts)) is not None:
        return numbers.argsort()
    keys = _as_numbers(texts) or _as_calendar(texts) or _as_dates(texts) or _as_clocks(texts)
    ranked: list[Any] = list(zip(keys, texts)) if keys else list(map("\0".join, zip(_padded(texts), texts)))
    return np.array(sorted(range(len(texts)), key=ranked.__getitem__), dtype=np.intp)


def _serial_numbers(texts: list[str]) -> NDArray[np.int64] | None:
    """For ids such as user-17, which are one stem and a number, those numbers if they all differ."""
    if not texts or not (match := _SERIAL.fullmatch(texts[0])):
        return None
    joined, stem = "\0" + "\0".join(texts), "\0" + match[1]
    rest = joined.replace(stem, " ")
    if joined.count(stem) != len(texts) or not re.fullmatch(r"(?: [0-9]{1,18})*+", rest):
        return None
    numbers = np.fromstring(rest, np.int64, sep=" ")
    return numbers if len(pd.unique(numbers)) == len(numbers) == len(texts) else None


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
    """Keys for dates and times by their instant, and for dates that are followed by other words."""
    try:
        if (stamps := read_dates(texts)) is not None:
            return (stamps.wall - stamps.offsets.astype("m8[m]")).astype(np.int64).tolist()
        if not all(map(_DATE.fullmatch, texts)):
            return None
        days, words = zip(*(_DATE.findall(text)[0] for text in texts))
        codes, distinct = pd.factorize(np.array(days, dtype=object))
        stamps = read_dates(distinct.tolist())
        return None if stamps is None else list(zip(stamps.wall[codes], _padded(list(words))))
    except AmbiguousDates as error:
        warn(
            f"{error}, so they are left in the order in which they come. Write them as year-month-day to "
            "have them sorted.",
            DataWarning,
        )
        return list(range(len(texts)))


def _as_clocks(texts: list[str]) -> list[int] | None:
    clocks = read_clocks(texts)
    return None if clocks is None else clocks.wall.astype(np.int64).tolist()
