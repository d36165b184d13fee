"""The facts about one column that bear on its role, from a sample of the rows."""

import math
import re
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..data._sentinels import is_missing, without
from ..data._stamps import like_the_first_date, read_clocks
from ..data._times import EPOCH_SECONDS, SERIAL_DAYS
from .codes import Codes
from .names import Meaning, meaning, names_a_moment, names_an_id, plain_name
from .numerals import BadNumber, has_padded, is_number
from .table import Table

Form = Literal["empty", "fractions", "whole", "flags", "times", "text"]

WORDED_DATE = re.compile(r"(?i)(mon|tue|wed|thu|fri|sat|sun),? .*\d:\d\d")  # as in mail and in tweets
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[012])[0-3]\d(\d{4}|\d{6})?")
_HEAD_ROWS, _SAMPLE_ROWS = 2_000, 50_000
_LABELS_SEEN = 500  # of a column of text, to tell whether most are numbers
_NUMBERS_PER_WORD = 5  # distinct ones; whole numbers with more words among them are ids
_EXACT = 2**53  # floats hold the whole numbers up to here


def sampled(rows: pd.Index) -> pd.Index:
    """The first rows, which show the steps of a time, and a fixed random choice of the others."""
    if len(rows) <= _SAMPLE_ROWS:
        return rows
    later = np.random.default_rng(0).integers(_HEAD_ROWS, len(rows), _SAMPLE_ROWS - _HEAD_ROWS)
    return rows[np.union1d(np.arange(_HEAD_ROWS), later)]


@dataclass(frozen=True, eq=False)
class Profile:
    """A column in some rows of a table. Each fact is found when it is first needed."""

    table: Table
    name: Hashable
    rows: pd.Index
    codes: Codes

    @cached_property
    def meaning(self) -> Meaning:
        """A name of numbers says nothing of text, nor one of labels of fractions: "u" may be a wind."""
        said = meaning(self.name)
        if said in ("value", "measure"):
            return "unknown" if self.form in ("text", "times") else said
        if said == "unknown" and self.form == "text" and names_a_moment(self.name) and not self.holds_clocks:
            return "mode"  # morning and evening
        return "unknown" if self.form == "fractions" else said

    @cached_property
    def labels(self) -> pd.Series:
        return self.table.labels(self.name, self.rows)

    @cached_property
    def numbered(self) -> NDArray[np.intp]:
        """Each row's number of its label, from 0 in order of appearance. The blank cells share one."""
        column = self.labels
        if column.dtype == object and not all(isinstance(cell, Hashable) for cell in column):
            column = column.astype(str)  # lists and the like
        return pd.factorize(column, use_na_sentinel=False)[0]

    @cached_property
    def numbers(self) -> NDArray[np.float64] | None:
        """With NaN in the gaps; None if some cell is no number. A code of 0 may be a label too, and stays."""
        words = self.codes.words(self.name)
        if not self.table.may_hold_numbers(self.name, words):
            return None
        try:
            numbers = self.table.numbers(self.name, self.rows, words)
            if np.isnan(numbers).all():  # a sensor that was nearly always out
                numbers = self.table.numbers(self.name, self.table.rows, words)
        except BadNumber:
            return None
        codes = [code for code in self.codes.numbers(self.name) if code]
        return without(numbers, codes).astype(np.float64, copy=False)

    @cached_property
    def known(self) -> NDArray[np.float64]:
        return np.empty(0) if self.numbers is None else self.numbers[np.isfinite(self.numbers)]

    @cached_property
    def form(self) -> Form:
        """Numbers with a few words among them count as numbers, so that the words will be reported."""
        if self.numbers is None:
            return self._form_of_labels()
        if not len(self.known):
            return "fractions" if np.isinf(self.numbers).any() else "empty"
        if self._are_moments():
            return "times"
        if (self.known != self.known.round()).any() or abs(self.known).max() > _EXACT:
            return "whole" if self._has_long_digits() else "fractions"
        return "flags" if {"true", "false"} & set(map(str.casefold, self._texts)) else "whole"

    @cached_property
    def gaps(self) -> float:
        """The share of the rows without a number, or in a column of text without a label."""
        if self.numbers is not None:
            return float(np.isnan(self.numbers).mean())
        return float(self.labels.isna().mean())

    @cached_property
    def distinct(self) -> int:
        return len(self._histogram[0]) if self.numbers is not None else int(self.numbered.max()) + 1

    @cached_property
    def loneness(self) -> float:
        """From 0 for labels that repeat and differ, to 1 if each row has its own or all have the same."""
        given = len(self.rows) * (1 - self.gaps)
        if self.distinct <= 1:
            return 1.0
        # A sample holds fewer of a label's repeats than the table does.
        repeated = max(1 - self.distinct / given, 0) * len(self.table.rows) / len(self.rows)
        return max(1 - 2 * repeated, 0)

    @cached_property
    def holds_words(self) -> bool:
        """Whether the labels are text without digits."""
        return self.form == "text" and not re.search(r"\d", "".join(self._texts))

    @cached_property
    def holds_phrases(self) -> bool:
        return any(" " in text for text in self._texts)

    @cached_property
    def holds_clocks(self) -> bool:
        """Whether the labels are times of the day."""
        return self.form == "text" and read_clocks(self._texts) is not None and not self._texts[0].isdecimal()

    @cached_property
    def is_id(self) -> bool:
        """Whether whole numbers are labels for certain, by the column's name or by their digits."""
        if self.form != "whole" or self.meaning in ("value", "measure"):
            return False
        if names_an_id(self.name) or self._has_long_digits():
            return True
        if has_padded(self._texts):
            return not self.wanders  # as a wind direction of 090 does
        if len(self.known) < 10:
            return False
        digits = {len(f"{number:.0f}") for number in (self.known.min(), self.known.max())}
        width = min(digits) if len(digits) == 1 and self.known.min() > 0 else 0
        if self.meaning in ("user", "item", "mode", "event"):
            return width >= 5
        return width >= 9 and self.unevenness < 0.5 and abs(self._correlation()) < 0.5

    @cached_property
    def numbers_the_rows(self) -> bool:
        if self.form != "whole" or self.gaps or len(self.known) != len(self.rows) or len(self.rows) < 3:
            return False
        steps = np.diff(self.known)
        consecutive = (steps == 1).all() or np.array_equal(steps, np.diff(self.rows))
        return bool(consecutive and (self.known[0] in (0, 1) or len(self.rows) > 10))

    @cached_property
    def is_indexed(self) -> bool:
        """Whether whole numbers count from 0 or 1, or in even steps."""
        levels = self._histogram[0]
        return not len(levels) or levels[0] in (0, 1) or not np.diff(levels, 2).any()

    @cached_property
    def unevenness(self) -> float:
        """From 0 for whole numbers that fill their range evenly, to 1 for those that surely crowd in it.

        It is the Kolmogorov distance from the uniform distribution, where that is large and significant.
        """
        levels, counts = self._histogram
        if len(levels) < 3:
            return 0.0
        step = np.diff(levels).min()
        uniform = (levels - levels[0] + step) / (levels[-1] - levels[0] + step)
        distance = float(abs(counts.cumsum() / len(self.known) - uniform).max())
        return min(1, 4 * distance) * min(1, len(self.known) * distance**2 / 2)

    @cached_property
    def is_scattered(self) -> bool:
        """Whether numbers differ by as much as a third of their mean, and far more than counts do."""
        return bool(self.known.var() > max(self.known.mean() ** 2 / 9, 9 * self.known.mean()))

    @cached_property
    def wanders(self) -> bool:
        """Whether numbers go up and down in small steps from row to row, as a measured series does."""
        moves = np.sign(np.diff(self.known))
        both_ways = abs(moves.sum()) < 0.5 * np.count_nonzero(moves)
        return bool(len(moves) >= 20 and both_ways and self._correlation() > 0.5)

    @cached_property
    def _texts(self) -> list[str]:
        """Some of the distinct labels."""
        first = np.flatnonzero(np.diff(np.maximum.accumulate(self.numbered), prepend=-1))
        return [str(label) for label in self.labels.iloc[first[:_LABELS_SEEN]].dropna().tolist()]

    @cached_property
    def _histogram(self) -> tuple[NDArray[np.float64], NDArray[np.intp]]:
        return np.unique(self.known, return_counts=True)

    def _correlation(self) -> float:
        centred = self.known - self.known.mean()
        return float(centred[1:] @ centred[:-1] / (centred @ centred or math.inf))

    def _has_long_digits(self) -> bool:
        return bool(len(self.known) and self.known.max() > _EXACT and all(map(str.isdecimal, self._texts)))

    def _are_moments(self) -> bool:
        """Whether numbers count from 1970, are a spreadsheet's days, or are dates such as 20240131.

        Under another name than a time's they may be a population, and other numbers a duration.
        """
        if "timestamp" in plain_name(self.name):
            return True
        if self.table.named and not names_a_moment(self.name):
            return False
        first, last = EPOCH_SECONDS
        for unit in (1, 1e3, 1e6, 1e9):
            if np.mean((first * unit <= self.known) & (self.known <= last * unit)) > 0.9:
                return True
        serial = SERIAL_DAYS[0] < self.known.min() <= self.known.max() < SERIAL_DAYS[1]
        compact = all(_COMPACT_DATE.fullmatch(f"{day:.0f}") for day in self.known[:50])
        return self.table.named and bool(serial or compact)

    def _form_of_labels(self) -> Form:
        if self.labels.dtype.kind in "mM" or isinstance(self.labels.dtype, pd.PeriodDtype):
            return "times"
        texts = [text for text in self._texts if not is_missing(text, self.codes.words(self.name))]
        if not texts:
            return "text" if self._texts else "empty"
        if like_the_first_date(texts).mean() > 0.5 or WORDED_DATE.match(texts[0]):
            return "times"
        if self.table.is_typed(self.name) or meaning(self.name) in ("user", "item", "mode", "event", "id"):
            return "text"
        numbers = list(filter(is_number, texts))
        words = len(texts) - len(numbers)
        if numbers and meaning(self.name) in ("value", "measure") and len(numbers) >= words:
            return "fractions"
        if sum(not text.lstrip("-").isdecimal() for text in numbers) > words:
            return "fractions"
        return "whole" if len(numbers) >= _NUMBERS_PER_WORD * words and not has_padded(numbers) else "text"


def profiles_of(
    table: Table, names: Iterable[Hashable], rows: pd.Index, codes: Codes
) -> dict[Hashable, Profile]:
    return {name: Profile(table, name, rows, codes) for name in names}
