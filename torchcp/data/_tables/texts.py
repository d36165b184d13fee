"""A wide table's columns of labels in a completion: which are filled, which inform, and which are ids."""

import dataclasses
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .._columns import Tracks
from .numerals import has_padded, mostly_numbers
from .ordering import natural_order
from .roles import Roles, groups_of
from .table import FrameTable, Table, plain

LABELLED = ("category", "binary")  # the kinds that text can have
_SAMPLE, _REPEATED = 1000, 0.25  # rows; and the share of them with the labels of another
_ID = re.compile(r"(?i)(^|[\W_])id$|patient|subject")


def is_typed(column: pd.Series) -> bool:
    """Whether the column's type says that it holds categories."""
    if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind == "b":
        return True
    return column.dtype == object and pd.api.types.infer_dtype(column) == "boolean"


def repeats(column: pd.Series) -> bool:
    """Whether labels come twice or more on average, and are not all the same."""
    return column.dtype.kind in "bOU" and 2 <= column.nunique() <= column.count() / 2


def coded(column: pd.Series) -> tuple[NDArray[np.float64], NDArray[Any]]:
    """Each row's number of its label or NaN, and the labels."""
    codes, distinct = pd.factorize(column, sort=isinstance(column.dtype, pd.CategoricalDtype))
    levels = pd.Index(distinct.tolist(), dtype=object, tupleize_cols=False)
    order = np.arange(len(levels)) if is_typed(column) else natural_order(levels)
    return np.append(order.argsort(), np.nan)[codes], levels.to_numpy()[order]


def must_be_wide(table: Table, kinds: Mapping[Any, str]) -> bool:
    """Whether the table must be wide: labels are to be filled, or as modes they would name no cells."""
    named = (name for key, kind in kinds.items() if kind in LABELLED for name in table.matches(key))
    if any(mostly_numbers(table.sample(name)) is False for name in named):
        return True
    if not isinstance(table, FrameTable) or table.titled():
        return False
    head = table.cells.iloc[:_SAMPLE, :-1]
    if any(dtype.kind in "bO" for dtype in head.dtypes):
        rows = [repr(row) for row in zip(*(column.tolist() for _, column in head.items()))]
        if len(set(rows)) < (1 - _REPEATED) * len(rows):
            return True
    gappy = [
        plain(column) for _, column in table.cells.items() if column.dtype.kind in "bO" and column.hasnans
    ]
    return any(column[table.cells.notna().any(axis=1)].hasnans for column in gappy if is_typed(column))


def with_labels(
    table: Table, frame: pd.DataFrame, names: Sequence[Hashable], words: Sequence[str]
) -> pd.DataFrame:
    """The frame with these columns as labels, in which 007 is no number and the `words` are gaps."""
    frame = frame.copy(deep=False)
    for name in names:
        if frame[name].dtype.kind == "f" and has_padded(table.sample(name)):
            labels = pd.Series(table.labels(frame[name]), frame.index).astype(object)
            frame[name] = labels.mask(frame[name].isna())
        elif frame[name].dtype.kind == "O":
            frame[name] = frame[name].mask(frame[name].isin(words))
    return frame


def with_texts(
    frame: pd.DataFrame, roles: Roles, kinds: Mapping[Any, str], own: Sequence[Any], chosen: bool
) -> Roles:
    """The roles with those of the columns of labels. If the values were `chosen`, no others are filled."""
    for name, kind in kinds.items():
        if name in roles.naming:
            raise ValueError(f"column {name!r} names the rows, so it has no kind; choose others with modes=")
        if kind not in LABELLED and frame[name].dtype.kind not in "biuf":
            raise ValueError(
                f'column {name!r} holds no numbers, so its kind must be "category" and not {kind!r}'
            )
    ids, clock = roles.tracked or ([], None)
    apart = {*roles.naming, *ids, *(clock[0] if clock else ())}
    types = frame.dtypes.to_dict()
    labelled = [name for name in own if name not in apart and types[name].kind in "bOU"]
    texts = [
        name
        for name in labelled
        if (name in kinds or is_typed(frame[name])) and frame[name].notna().any()
        if (name in roles.values if chosen else frame[name].hasnans)
    ]
    informing = [name for name in labelled if name not in (*texts, *roles.values) and repeats(frame[name])]
    if roles.keys:  # a station's town says nothing that the station does not
        groups = groups_of(frame, roles.keys)
        informing = [name for name in informing if frame[name].groupby(groups).nunique().max() > 1]
    values = [name for name in roles.values if name not in texts]
    return dataclasses.replace(roles, values=[*values, *texts], texts=texts, informing=informing)


def tracks_of(frame: pd.DataFrame, roles: Roles, slices: NDArray[np.int64]) -> Tracks | None:
    """For a table without keys, whose rows are these slices: its ids, or else its text of most labels."""
    if roles.keys or len(slices) != slices.max() + 1:
        return None
    ids, clock = roles.tracked or ([], roles.clock)
    if not ids:
        numbers = [name for name in roles.values if _ID.search(str(name)) and not frame[name].hasnans]
        counts = {name: frame[name].nunique() for name in (*roles.informing, *numbers)}
        ids = [name for name in counts if 2 <= counts[name] <= len(frame) / 2]
        if not (ids := sorted(ids, key=lambda name: (bool(_ID.search(str(name))), counts[name]))[-1:]):
            return None
    times, order = slices.astype(float) if clock is None else clock[1].elapsed, slices.argsort()
    are_series = roles.tracked is not None or bool(_ID.search(str(ids[0])))
    return Tracks(
        groups_of(frame, ids)[order], times[order], clock is not None and clock[1].dated, are_series
    )
