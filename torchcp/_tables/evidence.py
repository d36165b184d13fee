"""Weights of evidence for the roles of columns.

A weight is a log of odds, so that independent ones add, and a reading wins clearly if it leads by `MARGIN`.
Those of a column come from its name and its values. Those of a set of keys come from how often its
combinations repeat, against how often they would by chance.
"""

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .names import plain_name
from .profile import Profile

MARGIN = 2.0
NAMED_AS_KEYS = ("user", "item", "mode")

UNNAMED_KEY = 7.0  # text, or whole numbers that count evenly, against passing the column through
_KEY_BY_FORM = {"fractions": 3.0, "empty": -math.inf}
_KEY_BY_NAME = {"user": 11.0, "item": 11.0, "mode": 11.0, "id": 5.0, "event": -3.0, "remark": -math.inf}
_VALUE_BY_FORM = {"fractions": 7.0, "whole": 4.0}
NAMED_VALUE = 8.0
MOST_SEARCHED = 8  # keys, of which every subset is weighed
_MOST_REPEATED = 0.02  # of the rows; a clock change, a logger's restart or a slip repeats a few
_MOST_SURPRISE = 20.0  # that keys tell the rows apart
_MOST_SPARE = 11.0  # that a key is not needed; a name may outweigh it
_MOST_IMPLIED = 25.0  # that a key only restates another


def reliability(rows: int) -> float:
    """The share of a weight that so few rows can bear."""
    return min(1.0, rows / 10)


def spelled_out(column: Profile) -> float:
    """Against product_name as a key, so that product_id beside it is preferred."""
    return -5.0 if column.meaning in NAMED_AS_KEYS and plain_name(column.name).endswith("name") else 0.0


def as_key(column: Profile) -> float:
    """For the column naming slices of a mode, against passing it through."""
    weight = _KEY_BY_FORM.get(column.form, UNNAMED_KEY) + _KEY_BY_NAME.get(column.meaning, 0.0)
    weight += spelled_out(column)
    rows = len(column.rows)
    weight -= 10 * column.loneness * reliability(rows)
    if column.numbers_the_rows and column.meaning not in NAMED_AS_KEYS:
        weight -= UNNAMED_KEY
    if column.gaps:  # a key may lack a few labels, and a log may have many guests
        doubt = 40 * column.gaps + 4 * (column.form in _VALUE_BY_FORM and not column.is_id)
        weight -= min(doubt, 6 if column.meaning in NAMED_AS_KEYS else 14)
    if column.form == "whole" and not column.is_id and column.meaning not in NAMED_AS_KEYS:
        weight -= 4 * ((not column.is_indexed) * reliability(rows) + column.unevenness + column.wanders)
    return weight


def may_be_an_index(column: Profile) -> bool:
    """Whether a column has whole numbers or codes, and nothing speaks against their being a mode."""
    if column.meaning != "unknown" or column.gaps or column.distinct == 1:
        return False
    if column.form == "text":
        return not column.holds_phrases
    return column.form == "whole" and not (column.numbers_the_rows or column.wanders)


def as_measurement(column: Profile) -> float:
    """For the column holding measurements, against passing it through; 0 if it holds none."""
    named = column.meaning in ("value", "measure")
    if column.form not in _VALUE_BY_FORM or column.is_id or column.meaning == "remark":
        return 0.0
    if not named and (column.numbers_the_rows or column.table.stores_digits(column.name)):
        return 0.0
    return _VALUE_BY_FORM[column.form] + NAMED_VALUE * named


def as_last_resort(column: Profile) -> float:
    """For a column that is no measurement being the value of a long table that has no other."""
    if column.form in ("text", "times") or column.is_id:
        return -math.inf
    named = NAMED_VALUE * (column.meaning in ("value", "measure"))
    return named + (3.0 if column.form == "flags" and column.meaning != "remark" else -6.0)


@dataclass(frozen=True)
class Tally:
    """How a set of keys splits the rows of a sample.

    Attributes:
        distinct: The combinations of labels that occur.
        pairs: The pairs of rows with the same combination.
        repeated: The share of the whole table's rows whose combination an earlier row has.
        identifies: Whether that share is no more than slips explain.
    """

    distinct: int
    pairs: int
    repeated: float
    identifies: bool


class Combinations:
    """Evidence on sets of candidate keys.

    Args:
        numbered: For each key, the number of its label in each of the same `rows` of a table's `total`.
    """

    def __init__(self, numbered: Mapping[Hashable, NDArray[np.intp]], rows: int, total: int) -> None:
        self._rows = rows
        self._total = total
        random = np.random.default_rng(0)
        # A sum of random words stands for a combination.
        self._hashes = {
            key: random.integers(2**64, size=codes.max() + 1, dtype=np.uint64)[codes]
            for key, codes in numbered.items()
        }
        self._tallies: dict[frozenset[Hashable], Tally] = {}
        self._surprises: dict[frozenset[Hashable], float] = {}

    def tally(self, keys: Iterable[Hashable]) -> Tally:
        keys = frozenset(keys)
        if keys not in self._tallies:
            combinations = sum((self._hashes[key] for key in keys), np.zeros(self._rows, np.uint64))
            counts = np.unique(combinations, return_counts=True)[1]
            # Both rows of a pair must be drawn, so a sample shows a smaller share of repeats.
            repeated = min(1.0, (1 - len(counts) / self._rows) * self._total / self._rows)
            identifies = repeated <= _MOST_REPEATED + (self._rows > 10) / self._rows
            self._tallies[keys] = Tally(len(counts), int(counts @ (counts - 1)) // 2, repeated, identifies)
        return self._tallies[keys]

    def distinct(self, *keys: Hashable) -> int:
        return self.tally(keys).distinct

    def identity(self, keys: frozenset[Hashable]) -> float:
        """For the keys, or some of them, telling the rows apart by design and not by chance."""
        return min(_MOST_SURPRISE, self._surprise(keys))

    def spare(self, key: Hashable, others: frozenset[Hashable], *, expected: bool) -> float:
        """For a key adding nothing to the others: they tell the rows apart, or one of them implies it.

        In a very sparse tensor a single mode may tell them apart, which so counts only against a key that
        is not `expected`.
        """
        if self.distinct(key) == 1:
            return 0.0
        alone = not expected and any(self.tally([other]).identifies for other in others)
        needless = min(_MOST_SPARE, (self._rows - 1) / 2 if alone else self._surprise(others))
        return reliability(self._rows) * max([needless, *(self.implies(other, key) for other in others)])

    def implies(self, key: Hashable, other: Hashable) -> float:
        """For each label of a key going with one label of the other by design."""
        if self.distinct(key, other) > self.distinct(key) or self.distinct(key) == self._rows:
            return 0.0
        return min(_MOST_IMPLIED, (self._rows - self.distinct(key)) * -math.log(self._agreement(other)))

    def _surprise(self, keys: frozenset[Hashable]) -> float:
        """The Poisson deviance of so few pairs with the same labels, if the columns were independent."""
        if len(keys) < 2 or not self.tally(keys).identifies:
            return 0.0
        if keys not in self._surprises:
            pairs = self.tally(keys).pairs
            expected = math.comb(self._rows, 2) * math.prod(map(self._agreement, keys))
            own = expected - pairs - pairs * math.log(expected / max(pairs, 1)) if pairs < expected else 0.0
            fewer = [self._surprise(keys - {key}) for key in keys if len(keys) <= MOST_SEARCHED]
            self._surprises[keys] = max([own, *fewer])
        return self._surprises[keys]

    def _agreement(self, key: Hashable) -> float:
        """The probability that two rows have the same label."""
        return self.tally([key]).pairs / max(math.comb(self._rows, 2), 1)
