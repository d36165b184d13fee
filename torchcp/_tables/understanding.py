"""The one reading of a table, whether it comes from a file or from a frame."""

import dataclasses
import math
from collections.abc import Hashable, Mapping, Sequence

import pandas as pd

from .._base.arguments import MAX_ORDER
from .asides import own_marks, without_notes
from .clock import Clock, find_clocks
from .coding import columns_for, without_blanks
from .doubts import warn_of_dates, warn_of_events, warn_of_modes, warn_of_words
from .layout import Layout
from .profile import Profile, profiles_of, sampled
from .readings import LEAST_FILLED, Reading, Readings
from .request import Request
from .roles import Roles
from .table import Table, side_by_side
from .texts import informing_columns, labels_to_fill

Profiles = Mapping[Hashable, Profile]


def understand(table: Table, request: Request) -> Layout:
    """Give each column its role, and number the rows."""
    try:
        return _understand(table, _resolved(table, request))
    except ValueError as error:
        if isinstance(error, table.fault):
            raise
        raise table.error(str(error)) from None


def _understand(table: Table, request: Request) -> Layout:
    if not len(table.rows):
        raise ValueError("the table has no known values")
    modes, values = tuple(request.modes or ()), tuple(request.values)
    told = len(modes) > 1 and len(values) == 1 and request.table != "wide"
    if told and not request.kinds_by_name and not table.is_typed(values[0]):
        return _long(table, request, Reading(modes, values))
    profiles = _profiles(table, request)
    if not profiles:
        raise ValueError(f"the table needs columns of labels and of values, but has only {table.columns}")
    labelled = labels_to_fill(profiles, request)
    readings = Readings(table, request, profiles, labelled)
    reading = readings.best()
    if reading.wide:
        return _wide(table, request, reading, profiles, labelled, list(readings.measured))
    layout = _long(table, request, reading)
    if not reading.values:
        warn_of_events(layout, [profiles[name] for name in layout.roles.passed if name in profiles])
    elif not modes and not request.completing:
        warn_of_modes(layout, readings.spare_keys(reading))
    return layout


def _resolved(table: Table, request: Request) -> Request:
    """The request with each column under the table's own name for it."""
    modes = None if request.modes is None else [table.column(key) for key in request.modes]
    values = [table.column(key) for key in request.values]
    weight = None if request.weight is None else table.column(request.weight)
    chosen = [*(modes or ()), *values, *([] if weight is None else [weight])]
    twice = [name for name in chosen if chosen.count(name) > 1]
    if twice:
        raise table.error(f"column {twice[0]!r} is given twice: a column is a mode, a value or the weight")
    known = None if request.labels is None else columns_for(table, request.labels)
    if known and set(modes or known) == set(known) and request.table != "wide":
        modes = known
    codes = request.codes.renamed(table.column)
    kinds = request.kinds
    if isinstance(kinds, Mapping):  # in a long table, other keys name labels
        kinds = {table.column(key): kind for key, kind in kinds.items() if table.matches(key)}
    return dataclasses.replace(
        request,
        modes=modes,
        value=values,
        weight=weight,
        missing=[*codes.common, codes.by_column],
        kinds=kinds,
    )


def _profiles(table: Table, request: Request) -> Profiles:
    table.check_names()
    apart = [request.weight, *(table.matches(request.where) if request.where else ())]
    apart = [name for name in apart if name not in (*request.values, *(request.modes or ()))]
    names = [name for name in (*table.index, *table.columns) if name not in apart]
    rows = sampled(table.rows)
    profiles = profiles_of(table, names, rows, request.codes)
    data = without_notes(table, rows, _texts(profiles))
    if len(data) < len(rows):
        profiles = profiles_of(table, names, data, request.codes)
    marks = set(own_marks(profiles)) - {*request.values, *(request.modes or ())}
    return {name: column for name, column in profiles.items() if name not in marks}


def _texts(profiles: Profiles) -> list[Hashable]:
    """The columns of words or dates."""
    texts = [name for name, column in profiles.items() if column.numbers is None]
    return [
        name for name in texts if pd.api.types.infer_dtype(profiles[name].labels) in ("string", "categorical")
    ]


def _long(table: Table, request: Request, reading: Reading) -> Layout:
    if len(reading.keys) > MAX_ORDER:
        raise ValueError(
            f"{len(reading.keys)} columns of labels are more than the limit of {MAX_ORDER} modes; "
            'name the modes with modes=, or pass table="wide" for a wide table'
        )
    frame, unplaced = _placed(table, request, reading.keys, reading.values, table.rows)
    used = {*reading.keys, *reading.values, request.weight}
    passed = [name for name in table.columns if name not in used]
    roles = Roles(list(reading.keys), None, list(reading.values), wide=False, passed=passed)
    return Layout(table, roles, frame, unplaced, request)


def _wide(
    table: Table,
    request: Request,
    reading: Reading,
    profiles: Profiles,
    labelled: Sequence[Hashable],
    measurements: Sequence[Hashable],
) -> Layout:
    naming = [*reading.keys, *reading.clock]
    kinded = [name for name in naming if name in request.kinds_by_name]
    if kinded:
        raise ValueError(f"column {kinded[0]!r} names the rows, so it has no kind; choose others with modes=")
    texts = [name for name in labelled if name not in naming]
    rows = without_notes(table, table.rows if naming else table.samples, _texts(profiles))
    frame, unplaced = _placed(table, request, naming, [*reading.values, *texts], rows)
    roles = Roles(list(reading.keys), _clock(table, frame, reading.clock), list(reading.values))
    if reading.clock and not (
        roles.clock and (request.modes or _fills_its_grid(reading, frame, roles.clock))
    ):
        # Each row is a slice then, and all numbers but the ids help to fill it.
        tracked = (roles.keys, roles.clock) if roles.keys and roles.clock else None
        numbers = request.values or [name for name in measurements if name not in roles.keys]
        roles = Roles([], None, [name for name in numbers if name not in texts], tracked=tracked)
    used = {*(naming if roles.naming or roles.tracked else ()), *roles.values, *texts, request.weight}
    others = [column for name, column in profiles.items() if name not in used]
    empty = [column.name for column in others if column.form == "empty" and column.meaning != "remark"]
    if {"column", -1, max(len(roles.keys) + bool(roles.clock), 1)} & set(request.placed):
        # The columns are places, and an empty one is filled from its neighbours.
        values = [name for name in table.columns if name in (*roles.values, *empty)]
        roles, used, empty = dataclasses.replace(roles, values=values), {*used, *empty}, []
    informing = [
        c.name for c in others if request.completing and c.name not in table.index and _may_inform(c)
    ]
    for name in (*texts, *informing):
        column = table.labels(name, frame.index)
        column = column if table.is_typed(name) else column.astype(object)
        frame[name] = column.mask(column.astype(str).isin(request.codes.words(name)))
    informing = informing_columns(frame, roles.keys, informing)
    for other in others:
        warn_of_words(other)
        if other.form == "times" and roles.clock is None:
            warn_of_dates(other, frame.index)
    roles = dataclasses.replace(
        roles,
        values=[*roles.values, *texts],
        texts=texts,
        informing=informing,
        passed=[
            name for name in (*table.index, *table.columns) if name not in used and name not in informing
        ],
        empty=empty,
    )
    return Layout(table, roles, frame, unplaced, request)


def _placed(
    table: Table, request: Request, naming: Sequence[Hashable], values: Sequence[Hashable], rows: pd.Index
) -> tuple[pd.DataFrame, pd.Index]:
    """The labels of the rows that have them all, and the other rows."""
    table.check([*naming, *values])
    columns = side_by_side(lambda name: table.labels(name, rows), naming)
    frame = pd.DataFrame(dict(zip(naming, columns)), rows, copy=False)
    for name in set(naming) & set(request.codes.by_column):
        frame[name] = frame[name].mask(frame[name].astype(str).isin(request.codes.by_column[name]))
    if naming and frame[naming[0]].hasnans:  # a row with only a remark is none of the data
        unnamed = frame.index[frame.isna().all(axis=1)]
        valued = (
            pd.DataFrame({name: table.labels(name, unnamed) for name in values}, unnamed).notna().any(axis=1)
        )
        frame = frame.drop(unnamed[~valued])
    if request.completing:
        frame = without_blanks(table, frame, "not filled")
    elif not values:
        frame = without_blanks(table, frame, "left out")
    else:
        table.check_labels(frame)
    return frame, rows[:0] if len(frame) == len(rows) else rows.difference(frame.index)


def _clock(table: Table, frame: pd.DataFrame, names: Sequence[Hashable]) -> Clock | None:
    """The time of every row; None if some row outside the sample has none."""
    clocks = find_clocks({name: frame[name] for name in names}, named=table.named) if names else []
    return clocks[0] if clocks and len(clocks[0][0]) == len(names) else None


def _fills_its_grid(reading: Reading, frame: pd.DataFrame, clock: Clock) -> bool:
    """In all rows, of which the reading has seen a sample."""
    times = len(pd.unique(clock[1].instants))
    cells = times * math.prod(frame[key].nunique() for key in reading.keys)
    return not reading.sparse and times >= 3 and len(frame) >= LEAST_FILLED * cells


def _may_inform(column: Profile) -> bool:
    """Text and ids do. A remark does not, so that adding one changes nothing."""
    if column.meaning == "remark" or not all(isinstance(cell, Hashable) for cell in column.labels.iloc[:20]):
        return False
    return column.form in ("text", "flags") or column.is_id
