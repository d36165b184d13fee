"""The columns that may name a table's rows, the sets of them that are worth weighing, and their weights."""

import itertools
import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..data._times import Times
from .clock import find_clocks, is_regular, may_tell_time
from .evidence import (
    MOST_SEARCHED,
    NAMED_AS_KEYS,
    UNNAMED_KEY,
    Combinations,
    as_key,
    may_be_an_index,
    reliability,
)
from .profile import Profile
from .request import Request
from .table import Table

_MOST_CANDIDATES = 40
_FEW_WORDS = 10  # of a column that may be a remark
# Weights of evidence, as in `evidence`.
_HOPELESS = -12.0  # no structure makes up for so low a weight
_CLOCK = 3.0  # a time is a mode
_REGULAR_CLOCK = 12.0  # and more so if it has even steps, each with a row for each key
_CLOCK_SUFFICES = -30.0  # for a key beside a time that tells the rows apart
_REPEATED_CELLS = -4.0
_REPEATED_CELLS_TO_FILL = -12.0  # as rows and columns, such a table can be filled


@dataclass(frozen=True, eq=False)
class Key:
    """A candidate for a mode: one column, or those of a time.

    Attributes:
        column: The first of the `names`.
        weight: For being a key, net of what speaks for a measurement.
        numbered: Each row's number of its label.
        times: Each row's, if the key is a clock.
    """

    names: tuple[Hashable, ...]
    column: Profile
    weight: float
    numbered: NDArray[np.intp]
    times: Times | None = None

    @property
    def is_clock(self) -> bool:
        return self.times is not None

    @cached_property
    def is_regular(self) -> bool:
        return self.times is not None and is_regular(self.times)


KeySet = frozenset[Key]


def are_users_and_items(keys: KeySet) -> bool:
    return {"user", "item"} <= {key.column.meaning for key in keys}


class Keys:
    """The candidates in a table.

    Args:
        fillable: The columns that may hold values instead, with the weight of that.
        titled: Whether the value is known by its name, so that other columns are expected to be keys.
    """

    def __init__(
        self,
        table: Table,
        request: Request,
        profiles: Mapping[Hashable, Profile],
        fillable: Mapping[Hashable, float],
        *,
        titled: bool,
    ) -> None:
        self._request = request
        self._titled = titled
        self._rows = len(next(iter(profiles.values())).rows)
        given = {*request.values, *request.kinds_by_name}
        columns = [profiles[name] for name in request.modes or profiles if request.modes or name not in given]
        timely = {column.name: column.labels for column in columns if may_tell_time(column)}
        self.candidates = [
            Key(tuple(names), profiles[names[0]], _CLOCK, pd.factorize(times.instants)[0], times)
            for names, times in find_clocks(timely, named=table.named)
        ]
        timed = {name for key in self.candidates for name in key.names}
        weights = {c: as_key(c) - fillable.get(c.name, 0) for c in columns if c.name not in timed}
        weights |= {column: UNNAMED_KEY for column in weights if titled and may_be_an_index(column)}
        ranked = sorted(weights, key=lambda column: (-weights[column], str(column.name)))
        if request.modes is None:
            least = -math.inf if request.table == "long" else _HOPELESS
            ranked = [column for column in ranked[:_MOST_CANDIDATES] if weights[column] > least]
        self.candidates += [
            Key((column.name,), column, weights[column], column.numbered) for column in ranked
        ]
        self.combinations = Combinations(
            {key: key.numbered for key in self.candidates}, self._rows, len(table.rows)
        )

    def sets(self) -> Iterator[KeySet]:
        """Those that the user has named; or every set of the likeliest candidates, and all plausible ones."""
        if self._request.modes is not None:
            yield frozenset(self.candidates)
            return
        keys: list[Key] = []
        # Of two that say the same, as an id and a name do, the likelier stands for both.
        for key in sorted(self.candidates, key=lambda key: (not key.is_clock, not key.is_regular)):
            if not any(self._are_twins(key, other) for other in keys):
                keys.append(key)
        likeliest = keys[:MOST_SEARCHED]
        for size in range(len(likeliest) + 1):
            yield from map(frozenset, itertools.combinations(likeliest, size))
        if len(keys) > len(likeliest):
            yield frozenset(key for key in keys if key.weight > 0)

    def cells(self, keys: KeySet) -> int:
        return math.prod(map(self.combinations.distinct, keys))

    def weight(self, keys: KeySet, *, wide: bool = False, log: bool = False) -> float:
        """Of the keys themselves, and of how they split the rows. In a log, rows may repeat."""
        if not keys or self._request.modes is not None:
            return 0.0
        weight = self.combinations.identity(keys)
        for key in keys:
            weight += key.weight - self._spare(key, keys)
            weight += self._as_clock(key, keys, wide) if key.is_clock else self._as_remark(key, keys - {key})
        may_repeat = log or (self._request.duplicates != "error" and not wide)
        return weight if may_repeat else weight + self._of_repeats(keys, wide)

    def is_doubtful(self, key: Key, keys: KeySet) -> bool:
        """Whether it clearly adds nothing to the other keys of a set, which could do without it."""
        return len(keys) > 2 and self._spare(key, keys) > max(key.weight, UNNAMED_KEY)

    def _spare(self, key: Key, keys: KeySet) -> float:
        expected = self._titled or key.column.meaning in NAMED_AS_KEYS
        return self.combinations.spare(key, keys - {key}, expected=expected)

    def _are_twins(self, key: Key, other: Key) -> bool:
        distinct = self.combinations.distinct
        if distinct(key) != distinct(other) or distinct(key, other) != distinct(key):
            return False
        return (key.is_clock and other.is_clock) or self.combinations.implies(key, other) > UNNAMED_KEY

    def _as_clock(self, clock: Key, keys: KeySet, wide: bool) -> float:
        weight = 0.0
        # A long table may have just one site, and then its times need no other key.
        others = [key.column for key in keys if key is not clock]
        one_site = self._titled and all(c.distinct == 1 and c.meaning in NAMED_AS_KEYS for c in others)
        if others and not one_site and self.combinations.tally([clock]).identifies:
            # In a long table of a few rows, the times may differ by chance.
            weight += _CLOCK_SUFFICES * (1 if wide else min(1, max(self._rows - 2, 0) / 3))
        if clock.is_regular and self.combinations.tally(keys).identifies:
            weight += _REGULAR_CLOCK * reliability(self._rows) * min(self._rows / self.cells(keys), 1)
        return weight

    def _as_remark(self, key: Key, others: KeySet) -> float:
        """A few words under an unknown name, which not one of many rows needs, are as likely a remark."""
        column = key.column
        worded = column.meaning == "unknown" and column.distinct <= _FEW_WORDS and column.holds_words
        many = self._rows > 3 * _FEW_WORDS
        needless = worded and many and len(others) > 1 and not self.combinations.tally(others).repeated
        return -UNNAMED_KEY if needless else 0.0

    def _of_repeats(self, keys: KeySet, wide: bool) -> float:
        """The more the rows repeat, the less the keys name them."""
        tally = self.combinations.tally(keys)
        if tally.identifies:
            return _REPEATED_CELLS if tally.repeated and not wide else 0.0
        # What their names say still counts, unless the table may as well be filled as rows and columns.
        completing = self._request.completing
        most = math.inf if completing and not are_users_and_items(keys) else UNNAMED_KEY
        lost = sum(min(max(key.weight, 0), most) for key in keys) * min(1, 4 * tally.repeated)
        return (_REPEATED_CELLS_TO_FILL if completing else _REPEATED_CELLS) - lost
