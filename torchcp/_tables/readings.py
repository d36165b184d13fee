"""The ways in which a table can be read, each with its weight of evidence, and the choice among them."""

import json
import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..data._columns import listed
from .clock import names_a_part
from .evidence import MARGIN, NAMED_AS_KEYS, UNNAMED_KEY, as_last_resort, as_measurement, may_be_an_index
from .keys import Key, Keys, KeySet, are_users_and_items
from .names import in_a_series
from .profile import Profile
from .request import Request
from .table import Table

LEAST_FILLED = 0.05  # of the combinations of keys and times, for those to be modes
_SHOWN = 3  # readings in a refusal
_MOST_COLUMNS_OF_A_LIST = 4  # three indices and a value

# Weights of evidence, as in `evidence`.
_EVIDENT = 2 * MARGIN  # for keys that tell the rows apart by design
_SERIES = 4.0  # probe1, probe2 and probe3 are measurements
_LONG = 3.0  # keys and one value are a usual form
_VALUE_BY_NAME = {"value": 4.0, "measure": 4.0} | dict.fromkeys(NAMED_AS_KEYS, -4.0)
_TITLED = 14.0  # the user has named that value, or its column is called "value" or "rating"
_KEY_AMONG_MEASUREMENTS = -6.0  # beside several measurements, whole numbers usually are some too
_INDEX_AS_KEY = -3.0  # a long table seldom needs a frame's index
_FIFTH_MODE = -3.0  # and each further one
_THIRD_MODE_OF_LOG = -12.0  # likewise
_UNEVEN_LOG = 6.0  # events come at uneven times

Names = tuple[Hashable, ...]


@dataclass(frozen=True)
class Reading:
    """The columns that make up the tensor.

    Attributes:
        keys, clock: Those that name a row. In a long table, the columns of a time are among the keys.
        values: One in a long table, and none in a log.
        wide: Whether the values are a mode too.
        sparse: Whether the keys and the time fill so little of their grid that each row will be a slice.
    """

    keys: Names
    values: Names
    clock: Names = ()
    wide: bool = False
    sparse: bool = False

    def __str__(self) -> str:
        """With the options that choose it."""
        naming = [*self.keys, *self.clock]
        modes = f"modes={_quoted(naming)}"
        if not self.values and not self.wide:
            return f"a log of {listed(naming)} ({modes})"
        if not self.wide:
            (value,) = self.values
            return f"values in {value} for each {listed(naming)} ({modes}, value={_quoted(value)})"
        if not naming:
            return f'measurements in {listed(self.values)} (table="wide")'
        return f'measurements in {listed(self.values)} for each {listed(naming)} (table="wide", {modes})'


Weighed = Iterator[tuple[Reading, float]]


class Readings:
    """Each set of candidate keys leaves the other columns their roles, and so gives a reading.

    Weights are relative to the reading in which each row is a sample, and all numbers are measurements.

    Args:
        request: With the columns under the table's own names.
        profiles: Of the columns that may get a role, in the table's order.
        labelled: Columns of labels that are to be filled.

    Attributes:
        measured: The columns that hold measurements unless they are keys, with the weight of that.
    """

    def __init__(
        self,
        table: Table,
        request: Request,
        profiles: Mapping[Hashable, Profile],
        labelled: Sequence[Hashable],
    ) -> None:
        self._table = table
        self._request = request
        self._profiles = profiles
        self._labelled = labelled
        self._rows = len(next(iter(profiles.values())).rows)
        series = in_a_series(profiles)
        weights = {name: as_measurement(column) for name, column in profiles.items()}
        self.measured = {
            name: weight + _SERIES * (name in series)
            for name, weight in weights.items()
            if (weight or name in request.kinds_by_name) and name not in table.index and name not in labelled
        }
        fillable = self.measured | dict.fromkeys(labelled, UNNAMED_KEY)
        titled = len(request.values or self._titled) == 1 and request.table != "wide"
        self._keys = Keys(table, request, profiles, fillable, titled=titled)

    def best(self) -> Reading:
        """The reading that clearly wins. Otherwise an error shows those that contend."""
        weights: dict[Reading, float] = {}
        for keys in filter(self._are_borne_out, self._keys.sets()):
            for reading, weight in self._readings(keys):
                weights[reading] = max(weight, weights.get(reading, -math.inf))
        # Uneven times do not speak against entries, which often carry theirs.
        evenly_timed = any(key.is_regular for key in self._keys.candidates)
        wide = [weight for reading, weight in weights.items() if reading.wide and not reading.keys]
        contending = 0.0 if evenly_timed or self._table.named else max([0.0, *wide])
        for reading in self._thin_tensors():
            weights[reading] = max(contending, weights.get(reading, 0.0))
        if not weights:
            raise self._table.error(self._lack())
        ranked = sorted(weights, key=lambda reading: (-weights[reading], str(reading)))
        close = [reading for reading in ranked if weights[reading] > weights[ranked[0]] - MARGIN]
        if len(close) == 1:
            return close[0]
        if all(reading.sparse or not (reading.keys or reading.clock) for reading in close):  # so they agree
            return Reading((), tuple(self._request.values or self.measured), wide=True)
        shown = close[:_SHOWN]
        if not any(reading.wide for reading in shown):
            shown += [reading for reading in ranked if reading.wide][:1]
        raise self._table.error(
            f"the columns can be read in several ways, so choose one: {'; or '.join(map(str, shown))}"
        )

    def spare_keys(self, reading: Reading) -> list[Hashable]:
        """The columns that look like keys, and that a reading does without though no key implies them."""
        used = [key for key in self._keys.candidates if key.column.name in reading.keys]
        implies = self._keys.combinations.implies
        spare = [
            key.column
            for key in self._keys.candidates
            if key.weight > MARGIN and all(implies(other, key) <= UNNAMED_KEY for other in used)
        ]
        # Days may be meant as a mode, but nobody takes seconds for one.
        spare = [c for c in spare if c.form != "times" or (c.numbers is None and not c.loneness)]
        return [column.name for column in spare if column.name not in (*reading.keys, *reading.values)]

    def _are_borne_out(self, keys: KeySet) -> bool:
        """Whether the rows bear out those keys that look like measurements.

        Enough columns of any kind tell the rows apart, so the weights of the others must not pay for them.
        """
        request = self._request
        doubted = self._measurable(keys)
        if not doubted or request.modes is not None or request.table == "long":
            return True
        if any(self._keys.is_doubtful(key, keys) for key in doubted):
            return False
        titled = bool(request.values or self._titled)
        support = self._keys.combinations.identity(keys) + _LONG + _TITLED * titled
        return support + sum(min(key.weight, 0) for key in doubted) >= 0

    def _readings(self, keys: KeySet) -> Weighed:
        request = self._request
        naming = self._names(keys)
        labelled = [name for name in self._labelled if name not in naming]
        values = tuple(name for name in request.values or self._values(keys, naming) if name not in labelled)
        titled = [name for name in values if request.values or name in self._titled]
        may_be_wide = request.table != "long"
        told_wide = request.table == "wide" or len(request.values) > 1
        told_to_fill = any(request.values or name in request.kinds_by_name for name in labelled)
        if len(naming) < 2 or told_wide or (told_to_fill and may_be_wide):
            yield from self._wide(keys, values, len(values) + len(labelled))
        elif len(titled) == 1 and not (may_be_wide and self._has_rivals(titled[0], values)):
            yield Reading(naming, tuple(titled)), self._long_weight(keys, titled=True)
        elif not values and not (labelled and may_be_wide):
            yield from self._without_measurements(keys, naming)
        elif may_be_wide and self._is_wide(keys, several=bool(labelled) or len(values) > 1):
            yield from self._wide(keys, values, len(values) + len(labelled))
        elif len(values) == 1 or not may_be_wide or self._span_a_tensor(keys, len(values)):
            weight = self._long_weight(keys, titled=False)
            # Only the rows can tell a value of whole numbers from an index.
            unproven = self._measurable(keys) and self._keys.combinations.identity(keys) < _EVIDENT
            for name in values:
                named = _VALUE_BY_NAME.get(self._profiles[name].meaning, 0)
                yield (
                    Reading(naming, (name,)),
                    min(weight, 0) if unproven and name in self._indices else weight + named,
                )

    def _thin_tensors(self) -> Iterator[Reading]:
        """Columns like indices and one more may be a tensor whose labels hardly repeat."""
        others = [name for name in self.measured if name not in self._indices]
        told = self._request.completing or self._request.modes or self._request.values or self._request.table
        if len(self._indices) > 1 and len(others) <= 1 and len(self.measured) > 2 and not told:
            for value in others or self._indices:
                yield Reading(tuple(name for name in self._indices if name != value), (value,))

    @cached_property
    def _indices(self) -> list[Hashable]:
        """Whole numbers that are evenly spread; or without a header, that are scattered as ids are."""
        columns = [self._profiles[name] for name in self.measured] if self._rows >= 10 else []
        listing = not self._table.named and len(columns) <= _MOST_COLUMNS_OF_A_LIST
        return [
            column.name
            for column in filter(may_be_an_index, columns)
            if column.unevenness < 0.5 or (listing and column.is_scattered)
        ]

    def _wide(self, keys: KeySet, values: Names, count: int) -> Weighed:
        """The reading with `count` columns to fill, if there can be one."""
        request = self._request
        clocks = [key for key in keys if key.is_clock]
        clock = max(clocks, key=lambda key: (key.numbered.max(), str(key.names)), default=None)
        told = request.table == "wide" or len(request.values) > 1
        if not count or (request.table == "long" and not (told and keys)):
            return
        if not keys:
            sound = told or request.completing or len(self.measured) > 1
        elif clock is None and request.modes is None:
            sound = request.table != "wide" and len(keys) > 1 and self._span_a_tensor(keys, count)
        else:
            sound = clock is not None or told or count > 1
        if not sound:
            return
        varying = [key for key in keys if key is not clock and (request.modes or key.numbered.any())]
        few = len(self._table.rows) < LEAST_FILLED * self._keys.cells(keys)
        lone = any(key.column.loneness > 0.5 for key in varying)
        sparse = clock is not None and not request.modes and (few or lone)
        weight = self._keys.weight(keys, wide=True)
        if count > 1:
            weight += _KEY_AMONG_MEASUREMENTS * sum(
                key.column.form == "whole" for key in self._measurable(keys)
            )
        yield Reading(self._names(varying), values, clock.names if clock else (), True, sparse), weight

    def _without_measurements(self, keys: KeySet, naming: Names) -> Weighed:
        """A long table whose value is a flag, or is empty, or looks like no measurement; and a log."""
        request = self._request
        others = [column for name, column in self._profiles.items() if name not in naming]
        for column in others:
            weight = as_last_resort(column)
            if weight > -math.inf and column.name not in self._table.index:
                yield Reading(naming, (column.name,)), self._long_weight(keys, titled=False) + weight
        timed = any(column.form == "times" for column in others)
        if not request.completing and (timed or request.modes or are_users_and_items(keys)):
            uneven = timed and not any(key.is_regular for key in self._keys.candidates)
            weight = self._keys.weight(keys, log=True) + _THIRD_MODE_OF_LOG * max(len(keys) - 2, 0)
            yield Reading(naming, ()), weight + _UNEVEN_LOG * uneven

    def _long_weight(self, keys: KeySet, *, titled: bool) -> float:
        weight = self._keys.weight(keys) + _LONG
        weight += _INDEX_AS_KEY * sum(key.column.name in self._table.index for key in keys)
        if titled:
            return weight + _TITLED
        return weight + _FIFTH_MODE * max(len(keys) - 4, 0)

    def _is_wide(self, keys: KeySet, *, several: bool) -> bool:
        """Without a time, `read` wants one value beside keys, whereas a completion can fill them all.

        But it cannot fill the slices of a mode that has a label for nearly each row.
        """
        if not self._request.completing:
            return several and any(key.is_clock for key in keys)
        lone = any(key.column.loneness > 0 and key.numbered.any() for key in keys if len(key.names) == 1)
        return several or (lone and self._rows >= 10 and self._request.modes is None)

    def _span_a_tensor(self, keys: KeySet, count: int) -> bool:
        """Whether keys without a time are modes beside several values. Mostly they just describe samples."""
        if self._request.modes is not None or are_users_and_items(keys):
            return True
        combinations = self._keys.combinations
        evident = count <= 2 and combinations.identity(keys) > _EVIDENT
        return not combinations.tally(keys).repeated and (evident or bool(self._request.values))

    def _has_rivals(self, titled: Hashable, values: Names) -> bool:
        """Whether other columns than one called "value" have gaps among fractions, as sensors do."""
        others = (self._profiles[name] for name in values if name != titled)
        return not self._request.modes and any(
            column.form == "fractions" and column.gaps for column in others
        )

    def _values(self, keys: KeySet, naming: Names) -> list[Hashable]:
        """The measurements beside some keys, without those that restate a key or a part of the time."""
        restating = set().union(*(self._restating[key] for key in keys))
        values = [name for name in self.measured if name not in naming]
        return [name for name in values if name not in restating] or values

    @cached_property
    def _restating(self) -> dict[Key, set[Hashable]]:
        """For each key the numbers that go with its labels, as a station's height does, or a time's hour."""
        columns = [self._profiles[name] for name in self.measured if name not in self._titled]
        parts = {column.name for column in columns if column.form == "whole" and names_a_part(column.name)}
        return {
            key: parts if key.is_clock else {column.name for column in columns if _goes_with(column, key)}
            for key in self._keys.candidates
        }

    @cached_property
    def _titled(self) -> set[Hashable]:
        return {name for name in self.measured if self._profiles[name].meaning == "value"}

    def _names(self, keys: Iterable[Key]) -> Names:
        """The keys' columns in the user's order, or else the table's."""
        own = {name for key in keys for name in key.names}
        return tuple(name for name in self._request.modes or self._profiles if name in own)

    def _measurable(self, keys: KeySet) -> list[Key]:
        return [key for key in keys if key.column.name in self.measured and not key.is_clock]

    def _lack(self) -> str:
        """Why there is no reading at all."""
        columns = self._table.columns[:30]
        if self.measured or self._request.values:
            return (
                f"a table needs two or more columns of labels and one of values; it has {columns}. "
                'If each row is a sample or a step of a series, pass table="wide"'
            )
        log = "" if self._request.completing else ", or the columns of a log with modes="
        return f"none of the columns {columns} holds measurements; name the column of values with value={log}"


def _goes_with(column: Profile, key: Key) -> bool:
    """Whether a column has no gaps, and one number for each label of a key that repeats."""
    labels = key.column.distinct
    if column.gaps or column.distinct > labels or 2 * labels > len(key.numbered):
        return False
    last = np.empty(key.numbered.max() + 1, np.intp)
    last[key.numbered] = column.numbered
    return np.array_equal(last[key.numbered], column.numbered)


def _quoted(names: object) -> str:
    return json.dumps(names, default=str, ensure_ascii=False)
