"""A log of clicks: which columns are the user, the item and the time, and which rows are clicks."""

import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..data._columns import listed
from ..data._labels import Labels
from ..data._observations import Observations
from ..data._stamps import AmbiguousDates, like_the_first_date, read_dates
from .codes import Codes
from .coding import code_rows, without_blanks
from .evidence import MARGIN, UNNAMED_KEY, Combinations, reliability, spelled_out
from .names import ITEMS, USERS, is_called, names_an_order, names_an_outcome
from .numerals import mostly_numbers
from .profile import WORDED_DATE, Profile, profiles_of, sampled
from .table import Table, side_by_side

_MOST_CANDIDATES = 8  # for each of the user and the item
_FEWEST_CLICKS = 10  # among which some user must come again
# Weights of evidence, as in `evidence`.
_NAMED = (14.0, 11.0, 8.0)  # for each tier of names
_AS_ID = {
    "id": 2.0,
    "event": -4.0,
} | dict.fromkeys(("measure", "value", "remark"), -math.inf)
_YES, _NO = ("yes", "y", "t", "true"), ("no", "n", "f", "false")

Profiles = Mapping[Hashable, Profile]


@dataclass(frozen=True, kw_only=True)
class LogColumns:
    """The columns that the user has named.

    Attributes:
        contexts: Further modes.
        clicked: A column that is above 0 in the rows that are clicks.
        all_rows: Every row is a click, whatever such a column says.
        time_option: How the caller's option for the time is spelled.
    """

    user: Hashable | None = None
    item: Hashable | None = None
    time: Hashable | None = None
    contexts: Sequence[Hashable] = ()
    clicked: Hashable | None = None
    all_rows: bool = False
    time_option: str = "time"


@dataclass(frozen=True)
class Log:
    """The indices of each click, their labels, their times if there are any, and the unused columns."""

    indices: NDArray[np.int64]
    labels: Labels
    times: pd.Index | None
    ignored: list[Hashable]

    def observations(self) -> Observations:
        """An entry of value 1 for each click, with its time."""
        shape = [int(column.max()) + 1 for column in self.indices.T]
        clicks = Observations(
            self.indices, np.ones(len(self.indices)), shape, duplicates="keep", labels=self.labels
        )
        clicks.times = self.times
        return clicks


def read_log(table: Table, named: LogColumns) -> Log:
    keys = (named.user, named.item, named.time, named.clicked)
    user, item, time, clicked = given = [None if key is None else table.column(key) for key in keys]
    twice = [name for name in given if name is not None and given.count(name) > 1]
    if twice:
        raise table.error(f"column {twice[0]!r} is given twice: it is the user, the item or the time")
    if not len(table.rows):
        raise table.error("the log has no clicks; give it a row for each")
    contexts = [table.column(key) for key in named.contexts]
    table.check_names()
    profiles = profiles_of(table, [*table.index, *table.columns], sampled(table.rows), Codes())
    free = {name: column for name, column in profiles.items() if name not in (*given, *contexts, "")}
    if user is None or item is None:
        user, item = _ids(table, profiles, free, user, item)
    free = {name: column for name, column in free.items() if name not in (user, item)}
    times = (
        [time]
        if time is not None
        else _time_columns(table, free, [profiles[user], profiles[item]], named.time_option)
    )
    outcomes = [name for name, column in free.items() if _is_outcome(column) and name not in times]
    outcomes = [clicked] if clicked is not None else [] if named.all_rows else outcomes
    modes = [user, item, *contexts]
    table.check([*modes, *times, *outcomes])
    rows = _clicks(table, outcomes, found=clicked is None)
    frame = pd.DataFrame(dict(zip(modes, side_by_side(lambda name: table.labels(name, rows), modes))))
    frame = without_blanks(table, frame, "left out")
    if frame.empty:
        raise table.error("the log has no clicks; give it a row for each")
    indices, labels = code_rows(table, frame, modes)
    instants = _instants(table, times, frame.index) if times else None
    return Log(indices, labels, instants, [name for name in free if name not in (*times, *outcomes)])


def read_times(table: Table, ids: Sequence[Hashable], named: Hashable | None) -> pd.Index | None:
    """The times of all rows of a log with these ids, from the column that is named or found; or None."""
    if named is not None:
        return _instants(table, [table.column(named)], table.samples)
    profiles = profiles_of(table, [*table.index, *table.columns], sampled(table.rows), Codes())
    free = {name: column for name, column in profiles.items() if name not in (*ids, "")}
    names = _time_columns(table, free, [profiles[name] for name in ids], "times")
    return _instants(table, names, table.samples) if names else None


def _ids(
    table: Table, profiles: Profiles, free: Profiles, user: Hashable | None, item: Hashable | None
) -> tuple[Hashable, Hashable]:
    """The pair of columns that clearly wins as the user and the item."""
    users = _candidates(free, USERS, ITEMS) if user is None else {user: _NAMED[0]}
    items = _candidates(free, ITEMS, USERS) if item is None else {item: _NAMED[0]}
    numbered = {name: profiles[name].numbered for name in (*users, *items)}
    combinations = Combinations(numbered, len(next(iter(profiles.values())).rows), len(table.rows))
    places = list(profiles)
    weights = {}
    for pair in itertools.product(users, items):
        # An invoice never has two customers, and a customer's town is the same in each row.
        tied = max(combinations.implies(*pair), combinations.implies(*pair[::-1])) > UNNAMED_KEY
        evident = min(users[pair[0]], items[pair[1]]) >= _NAMED[0]
        # Without a header, only the custom that the user comes first can tell the two apart.
        ordered = table.named or places.index(pair[0]) < places.index(pair[1]) or (user, item) != (None, None)
        if pair[0] != pair[1] and ordered and (evident or not tied):
            weights[pair] = users[pair[0]] + items[pair[1]]
    if not weights:
        raise table.error(
            f"a log needs a column of users and one of items, but has {table.columns[:30]}; "
            "name them with user= and item="
        )
    close = [pair for pair in weights if weights[pair] > max(weights.values()) - MARGIN]
    doubts = [
        f"the {role} may be in any of the columns {sorted(set(names), key=str)}; choose one with {role}="
        for role, names in zip(("user", "item"), zip(*close))
        if len(set(names)) > 1
    ]
    if doubts:
        raise table.error(", and ".join(doubts))
    found = profiles[close[0][0]]
    if user is None and found.meaning != "user" and found.distinct == len(found.rows) >= _FEWEST_CLICKS:
        raise table.error(f"no label of {found.name!r} repeats, as a user's would; name the user with user=")
    return close[0]


def _candidates(free: Profiles, own: Sequence[str], other: Sequence[str]) -> dict[Hashable, float]:
    """The likeliest columns for a role that goes by the `own` names, with their weights."""
    weights = {}
    for name, column in free.items():
        if column.form not in ("text", "whole") or column.holds_clocks or is_called(name, "|".join(other)):
            continue
        tiers = [weight for stems, weight in zip(own, _NAMED) if is_called(name, stems)]
        weight = tiers[0] if tiers else _AS_ID.get(column.meaning, 0.0)
        weight += spelled_out(column)
        # Users and items are many, and come again.
        weight += math.log(column.distinct) - 6 * column.loneness * reliability(len(column.rows))
        if weight > -math.inf:
            weights[name] = weight
    ranked = sorted(weights, key=lambda name: (-weights[name], str(name)))
    return {name: weights[name] for name in ranked[:_MOST_CANDIDATES]}


def _time_columns(table: Table, free: Profiles, ids: Sequence[Profile], option: str) -> list[Hashable]:
    """None, or one, or one of dates and one of clock times. The day of an item's release is none."""
    found = [name for name, column in free.items() if column.form == "times" and column.meaning != "remark"]
    numbered = {column.name: column.numbered for column in (*ids, *(free[name] for name in found))}
    implies = Combinations(numbered, len(ids[0].rows), len(table.rows)).implies
    found = [name for name in found if all(implies(column.name, name) <= UNNAMED_KEY for column in ids)]
    clocks = [name for name, column in free.items() if found and column.holds_clocks]
    found = found or [name for name in free if names_an_order(name) and name not in numbered]
    if len(found) > 1:
        raise table.error(f"the time may be in any of the columns {found}; choose one with {option}=")
    days = len(clocks) == 1 and free[found[0]].numbers is None and ":" not in "".join(table.sample(found[0]))
    return found + clocks if days else found


def _is_outcome(column: Profile) -> bool:
    """Whether a column says which rows are clicks: by yes and no, or by how many times."""
    if not names_an_outcome(column.name) or column.is_id:
        return False
    if column.form == "text":
        return set(column.labels.dropna().astype(str).str.casefold()) <= {*_YES, *_NO}
    if column.numbers is None or column.form not in ("flags", "whole"):
        return False
    return column.meaning == "measure" or set(column.known) <= {-1, 0, 1}


def _clicks(table: Table, outcomes: Sequence[Hashable], *, found: bool) -> pd.Index:
    """The rows that are clicks. A warning counts the others, if the column that tells was only `found`."""
    rows = table.rows
    verdicts = {name: _positive(table, name) for name in outcomes}
    verdicts = {name: verdict for name, verdict in verdicts.items() if not verdict.all()}
    if not verdicts:
        return rows
    clicked = next(iter(verdicts.values()))
    if any((verdict != clicked).any() for verdict in verdicts.values()):
        raise table.error(
            f"any of the columns {list(verdicts)} may say which rows are clicks; choose one with clicked="
        )
    if found:
        table.warn(
            f"{(~clicked).sum():,} of {len(rows):,} rows are no clicks by {listed(list(verdicts))}, "
            "and so are left out"
        )
    return rows[clicked]


def _positive(table: Table, name: Hashable) -> NDArray[np.bool_]:
    if table.may_hold_numbers(name, ()):
        return table.values(name, table.rows) > 0
    words = table.labels(name, table.rows).astype(str).str.casefold()
    return (
        table.values(name, table.rows) > 0
        if not words.isin([*_YES, *_NO]).any()
        else words.isin(_YES).to_numpy()
    )


def _instants(table: Table, names: Sequence[Hashable], rows: pd.Index) -> pd.Index:
    """Numbers or dates."""
    column = table.labels(names[0], rows)
    if len(names) > 1:
        column = (column.astype(str) + " " + table.labels(names[1], rows).astype(str)).rename(column.name)
    if column.dtype.kind not in "iufmM":
        codes, distinct = pd.factorize(column)
        times = _parsed(table, pd.Series(np.asarray(distinct)))
        column = times.reindex(codes).set_axis(column.index).rename(column.name)
    if (unread := column.isna() | column.isin([np.inf, -np.inf] * (column.dtype.kind == "f"))).any():
        raise table.error(
            f"column {column.name!r} has no readable time; write all of its cells as numbers, or as dates "
            "such as 2024-03-31 14:00",
            unread.idxmax(),
        )
    if column.dtype.kind in "mM":
        return pd.Index(column)
    return pd.Index(column.to_numpy(np.float64 if column.dtype.kind == "f" else np.int64))


def _parsed(table: Table, cells: pd.Series) -> pd.Series:
    """Distinct cells as numbers or dates, with a gap for any that is unlike the first."""
    if cells.dtype.kind in "iufmM":
        return cells
    texts = cells.astype(str)
    if mostly_numbers(texts[:1]):
        return pd.to_numeric(texts.str.replace(",", "."), errors="coerce")
    layout = "mixed" if WORDED_DATE.match(texts[0]) else "ISO8601"
    if not (dates := pd.to_datetime(texts, format=layout, utc=True, errors="coerce")).hasnans:
        return dates
    alike = like_the_first_date(texts.tolist())
    try:
        stamps = read_dates(texts[alike].tolist())
    except AmbiguousDates as error:
        raise table.error(f"{error}; write them as year-month-day") from None
    if stamps is None:
        return dates
    return pd.Series(stamps.wall - stamps.offsets.astype("m8[m]"), texts.index[alike]).reindex(texts.index)
