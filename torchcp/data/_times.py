"""The time that labels or columns stand for, its regular steps, and the steps that are missing."""

import re
from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._labels import Labels
from ._stamps import AmbiguousDates, read_dates

if TYPE_CHECKING:
    import pandas as pd

Spell = Callable[[np.ndarray, NDArray[np.int64]], list[Any]]

DAY = 86_400.0
_TIME_NAME = re.compile(r"(?i)date|time|stamp|epoch|datum|zeit|^(t|ts|dt|year|yr|month|step|seconds?)$")
EPOCH_SECONDS = (3e8, 4e9)  # from 1979 to 2096
_YEAR = re.compile(r"(\D*)(1[789]\d\d|20\d\d|2100)(\.0|\D+\2\D*|\D*)")
_MOST_YEARS = 402
SERIAL_DAYS = (30_000, 60_000)  # from 1982 to 2064, as a spreadsheet counts them
_SERIAL_ORIGIN = np.datetime64("1899-12-30", "us")
_JITTER = 0.2  # of a step
_ON_THE_GRID = 0.98  # the share of the intervals that must be so near to whole steps
_MOST_STEPS_PER_STAMP, _FEW_STEPS = 20, 10_000
_FEWEST_CYCLES = 3


@dataclass(frozen=True)
class Times:
    """A time for each of some labels or rows.

    Attributes:
        wall: As the local clock shows it; or plain numbers, for a time without a calendar.
        offsets: How far that clock is ahead of UTC, in minutes.
        spell: From wall times and offsets to their labels, as a list with an array for each source column.
    """

    wall: np.ndarray
    offsets: NDArray[np.int64]
    spell: Spell

    def __getitem__(self, chosen: slice | np.ndarray | list[int]) -> "Times":
        return Times(self.wall[chosen], self.offsets[chosen], self.spell)

    @property
    def dated(self) -> bool:
        return self.wall.dtype.kind == "M"

    @property
    def tick(self) -> Any:
        """The least difference between two of these times that is sure to keep them apart."""
        if self.dated:
            return np.timedelta64(1, np.datetime_data(self.wall.dtype)[0])  # type: ignore[call-overload]
        return 1e-9 * (float(np.abs(self.wall).max()) or 1.0)

    @property
    def instants(self) -> np.ndarray:
        return self.wall - self.offsets.astype("m8[m]") if self.dated else self.wall

    @property
    def elapsed(self) -> NDArray[np.float64]:
        """The seconds, or plain units, since the earliest."""
        elapsed = self.instants - self.instants.min()
        return elapsed / np.timedelta64(1, "s") if self.dated else elapsed.astype(np.float64)


@dataclass(frozen=True)
class Grid:
    """The regular steps on which ascending times lie.

    Attributes:
        places: Each time's number of steps from the first.
        step: In `unit`, which is "month", "second", or "" for plain numbers.
        local: Whether the steps are those of the wall clock, as whole days are across a clock change.
    """

    places: NDArray[np.int64]
    step: float
    unit: str
    local: bool

    @property
    def periods(self) -> list[int]:
        """The lengths in steps of a day, a week and a year, if the series holds two of them."""
        lengths = {"month": [12.0], "second": [DAY, 7 * DAY, 365.2425 * DAY], "": []}[self.unit]
        steps = [length / self.step for length in lengths]
        whole = [round(each) for each in steps if abs(each - round(each)) < 0.005 * each]
        return [period for period in whole if 3 <= period <= (self.places[-1] + 1) / 2]


def names_a_time(name: Hashable) -> bool:
    return bool(_TIME_NAME.search(str(name)))


def times_of(labels: ArrayLike, name: Hashable = "", *, numbers: bool = False) -> Times | None:
    """The times that distinct labels stand for, or None.

    Numbers count if the `name` is that of a time, or with `numbers`.

    Raises:
        AmbiguousDates: Their order depends on whether the day or the month comes first.
    """
    import pandas as pd

    index, named = pd.Index(labels, tupleize_cols=False), names_a_time(name)
    kind, zeros = index.inferred_type, np.zeros(len(index), np.int64)
    if not len(index) or index.hasnans:
        return None
    if kind == "period":
        return _of_periods(pd.PeriodIndex(index))
    if kind in ("datetime64", "datetime", "date"):
        return _of_dates(index)
    if kind == "string" or (kind == "integer" and named and index.min() >= 10**5):
        stamps = read_dates(index.astype(str).tolist(), compact=named)
        if stamps is not None:
            convert = str if kind == "string" else int
            return Times(
                stamps.wall, stamps.offsets, lambda *times: [list(map(convert, stamps.spell(*times)))]
            )
    if kind == "timedelta64":
        seconds = index.total_seconds().to_numpy()
        return Times(seconds, zeros, lambda wall, _: [pd.to_timedelta(wall, unit="s")])
    if kind not in ("integer", "floating") or not (named or numbers) or not np.isfinite(index).all():
        return None
    values = np.asarray(index.tolist())
    for unit, scale in (("s", 1), ("ms", 1000)) if named and kind == "integer" else ():
        if EPOCH_SECONDS[0] * scale < values.min() and values.max() < EPOCH_SECONDS[1] * scale:
            dtype = f"M8[{unit}]"
            wall = values.astype(dtype).astype("M8[us]")
            return Times(wall, zeros, lambda wall, _, dtype=dtype: [wall.astype(dtype).astype(np.int64)])  # type: ignore[misc]
    whole = kind == "integer"
    if (
        re.search(r"(?i)date|datum", str(name))
        and SERIAL_DAYS[0] < values.min() <= values.max() < SERIAL_DAYS[1]
    ):
        return _of_serial_days(values, whole)
    return Times(values, zeros, lambda wall, _: [wall.round().astype(np.int64) if whole else wall.round(9)])


def time_mode(labels: Labels | None, ordered: Collection[int] = ()) -> tuple[int, Times] | None:
    """The longest mode whose labels are ascending times. Those of the `ordered` modes may be any numbers."""
    found = []
    for mode, array in enumerate(labels or ()):
        assert labels is not None
        try:
            name = labels.names[mode] if labels.names else ""
            times = None if array is None else times_of(array, name, numbers=mode in ordered)
        except AmbiguousDates:  # of which the coding of the labels has warned
            continue
        if times is not None and len(times.wall) > 2 and (np.diff(times.elapsed) >= 0).all():
            found.append((mode, times))
    return max(found, key=lambda each: (each[1].dated, len(each[1].wall)), default=None)


def year_mode(labels: Labels | None) -> tuple[int, Times] | None:
    """The longest mode whose labels are ascending years, as in 2001 or "Y2001", though no name says so."""
    found = []
    for mode, array in enumerate(labels or ()):
        if array is None or not 2 < len(array) < _MOST_YEARS:
            continue
        matches = [match for label in array.tolist() if (match := _YEAR.fullmatch(str(label)))]
        if len(matches) < len(array) or len({match[1] for match in matches}) > 1:
            continue
        years = np.array([int(match[2]) for match in matches])
        if (np.diff(years) > 0).all():
            found.append((mode, Times(years, np.zeros_like(years), lambda wall, _: [wall])))
    return max(found, key=lambda each: len(each[1].wall), default=None)


def grid_of(times: Times) -> Grid | None:
    """The grid of ascending times, if most of them are one step apart and nearly all a whole number."""
    ticks, unit, local = times.elapsed, "second" if times.dated else "", False
    if times.dated:
        months, days = times.wall.astype("M8[M]"), times.wall.astype("M8[D]")
        if local := len(np.unique(times.wall - days)) == 1:
            ticks = DAY * days.astype(float)
            if len(np.unique(days - months)) == 1 or _are_month_ends(days):
                ticks, unit = months.astype(float), "month"
    intervals = np.diff(ticks)
    if not (apart := intervals[intervals > 1e-3 * np.median(intervals)]).size:
        return None
    step = float(np.quantile(apart, 0.25, method="lower"))
    step = float(np.median(apart[abs(apart / step - 1) < 2 * _JITTER]))
    steps = (intervals / step).round()
    regular = np.mean(abs(intervals / step - steps) < _JITTER) >= _ON_THE_GRID and np.mean(steps == 1) >= 0.5
    if not regular or not steps.sum() < 2**62:
        return None
    return Grid(np.concatenate([[0], steps.cumsum()]).astype(np.int64), step, unit, local)


def missing_steps(times: Times) -> Times:
    """The steps that ascending, regular times lack; not those at an hour or weekday that is never there."""
    if len(times.wall) < 3 or (grid := grid_of(times)) is None:
        return times[:0]
    count = grid.places[-1] + 1
    if _are_stray(grid):
        raise ValueError(
            f"the {len(grid.places):,} times from {times.wall[0]} to {times.wall[-1]} would become {count:,} "
            'regular steps; correct a stray time, or pass fill="empty"'
        )
    return _steps_at(times, grid, np.setdiff1d(np.arange(count), grid.places))


def next_steps(times: Times, count: int) -> Times:
    """The steps that follow ascending, regular times; not those at an hour or weekday that is never there."""
    if len(times.wall) < 3 or (grid := grid_of(times)) is None:
        raise ValueError(
            "a forecast needs times in regular steps, of which some may be absent; resample the data first, "
            'as in table.resample("1h").mean()'
        )
    span = int(grid.places[-1]) + 1
    return _steps_at(times, grid, span + np.arange(span + count * (1 + span // len(grid.places))))[:count]


def _steps_at(times: Times, grid: Grid, places: NDArray[np.int64]) -> Times:
    before = np.searchsorted(grid.places, places) - 1
    added, ahead = times[before], (places - grid.places[before]) * grid.step
    if grid.unit == "month":
        days, ends = added.wall.astype("M8[D]"), _are_month_ends(times.wall.astype("M8[D]"))
        months = (days + ends).astype("M8[M]")
        shift = (months + ahead.astype(np.int64)).astype("M8[D]") - months.astype("M8[D]")
    else:
        shift = ahead
        if times.dated:
            shift = (ahead * (np.timedelta64(1, "s") / times.tick)).round().astype(np.int64) * times.tick
    added = Times(added.wall + shift, added.offsets, times.spell)
    for period in (DAY, 7 * DAY) if grid.unit == "second" else ():
        if grid.step < period <= times.elapsed[-1] / _FEWEST_CYCLES and period % grid.step == 0:
            ours, theirs = (
                (each.wall.astype("M8[s]").astype(float) % period) // grid.step for each in (added, times)
            )
            added = added[np.isin(ours, theirs)]
    return added


def open_steps(times: Times) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """For ascending times, the number of each one's step, and the seconds before it that do not count.

    Missing steps count if the times are regular. Those at an hour or weekday that is never there do not.
    """
    grid = grid_of(times)
    if grid is None:
        return np.arange(len(times.wall)), np.zeros(len(times.wall))
    if grid.unit != "second" or _are_stray(grid):
        return grid.places, np.zeros(len(times.wall))
    own = np.unique(grid.places, return_inverse=True)[1]
    steps = own + np.searchsorted(np.sort(missing_steps(times).instants), times.instants)
    return steps, (grid.places - steps) * grid.step


def following_labels(labels: Labels | None, count: int) -> tuple[int, "pd.Index | None"]:
    """The mode that is time, by its labels or else the first; and its next labels, if it has any."""
    import pandas as pd

    found = time_mode(labels) or year_mode(labels) or time_mode(labels, [0])
    if found is not None:
        coming = next_steps(found[1], count)
        return found[0], pd.Index(coming.spell(coming.wall, coming.offsets)[0])
    if labels is not None and labels[0] is not None:
        raise ValueError(
            "a forecast needs a time, and no mode has ascending dates or numbers as its labels; name the "
            "column of the time first in modes="
        )
    return 0, None


def with_missing_steps(labels: Labels) -> tuple[Labels, int, NDArray[np.int64]] | None:
    """The labels with the missing steps of their time mode, that mode, and each old label's new index."""
    import pandas as pd

    if (found := time_mode(labels)) is None or not len((added := missing_steps(found[1])).wall):
        return None
    (mode, times), (new,) = found, added.spell(added.wall, added.offsets)
    order = np.concatenate([times.instants, added.instants]).argsort(kind="stable")
    longer = pd.Index(labels[mode]).append(pd.Index(new))[order]
    per_mode = [longer if n == mode else array for n, array in enumerate(labels)]
    return Labels(per_mode, labels.names), mode, order.argsort()[: len(times.wall)]


def _are_stray(grid: Grid) -> bool:
    """Whether the steps are far more than the times, as when one of those has a wrong year."""
    return bool(grid.places[-1] + 1 > max(_MOST_STEPS_PER_STAMP * len(grid.places), _FEW_STEPS))


def _are_month_ends(days: NDArray[np.datetime64]) -> bool:
    return bool(((days + 1).astype("M8[M]") != days.astype("M8[M]")).all())


def _of_serial_days(days: np.ndarray, whole: bool) -> Times:
    def spell(wall: np.ndarray, _: NDArray[np.int64]) -> list[Any]:
        new = (wall - _SERIAL_ORIGIN) / np.timedelta64(1, "D")
        return [new.round().astype(np.int64) if whole else new.round(9)]

    seconds = (days * DAY).round().astype(np.int64).astype("m8[s]")
    return Times(_SERIAL_ORIGIN + seconds, np.zeros(len(days), np.int64), spell)


def _of_periods(index: "pd.PeriodIndex") -> Times:
    import pandas as pd

    wall = index.to_timestamp().to_numpy().astype("M8[us]")
    return Times(
        wall, np.zeros(len(wall), np.int64), lambda wall, _: [pd.DatetimeIndex(wall).to_period(index.freq)]
    )


def _of_dates(index: "pd.Index") -> Times | None:
    import pandas as pd

    plain_dates = index.inferred_type == "date"
    try:
        dates = pd.DatetimeIndex(index)
    except ValueError:  # offsets that differ
        dates = pd.to_datetime(index, utc=True)
    wall = dates.tz_localize(None).to_numpy().astype("M8[ns]" if dates.nanosecond.any() else "M8[us]")
    offsets = (wall - (dates if dates.tz is None else dates.tz_convert(None)).to_numpy()).astype("m8[m]")
    midnight = len(np.unique(wall - wall.astype("M8[D]"))) == 1

    def spell(wall: np.ndarray, offsets: NDArray[np.int64]) -> list[Any]:
        new = pd.DatetimeIndex(wall).as_unit(dates.unit)
        if dates.tz is not None and midnight:
            new = new.tz_localize(dates.tz, ambiguous=np.ones(len(new), bool), nonexistent="shift_forward")
        elif dates.tz is not None:
            new = (new - offsets.astype("m8[m]")).tz_localize("UTC").tz_convert(dates.tz)
        return [new.date if plain_dates else new]

    return Times(wall, offsets.astype(np.int64), spell)
