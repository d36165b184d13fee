"""A wide table's columns of labels in a completion: which are filled, which inform, and which are ids."""

import re
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..data._columns import Tracks
from .names import names_an_id
from .ordering import natural_order
from .profile import Profile
from .request import Request
from .roles import Roles
from .table import is_typed

LABELLED = ("category", "binary")  # the kinds that text can have
_ID = re.compile(r"(?i)(^|[\W_])id$|patient|subject")


def repeats(column: pd.Series) -> bool:
    """Whether labels come twice or more on average, and are not all the same."""
    return column.dtype.kind in "bOU" and 2 <= column.nunique() <= column.count() / 2


def coded(column: pd.Series) -> tuple[NDArray[np.float64], np.ndarray]:
    """Each row's number of its label or NaN, and the labels."""
    codes, distinct = pd.factorize(column, sort=isinstance(column.dtype, pd.CategoricalDtype))
    levels = pd.Index(distinct.tolist(), dtype=object, tupleize_cols=False)
    order = np.arange(len(levels)) if is_typed(column) else natural_order(levels)
    return np.append(order.argsort(), np.nan)[codes], levels.to_numpy()[order]


def labels_to_fill(profiles: Mapping[Hashable, Profile], request: Request) -> list[Hashable]:
    """The columns of labels that a completion fills: those of a given kind, and categories with gaps."""
    found = []
    for name in request.values or profiles if request.completing else ():
        column = profiles[name]
        kind = request.kinds_by_name.get(name)
        if column.form in ("fractions", "empty") or (column.form == "whole" and not column.is_id):
            continue
        if kind not in (None, *LABELLED) and column.form != "whole":
            raise ValueError(
                f'column {name!r} holds no numbers, so its kind must be "category" and not {kind!r}'
            )
        apart = names_an_id(name) or column.meaning == "remark" or name in column.table.index
        gappy = column.table.is_typed(name) and column.table.labels(name, column.table.samples).hasnans
        if kind in LABELLED or (gappy and (request.values or not apart)):
            found.append(name)
    return found


def informing_columns(
    frame: pd.DataFrame, keys: Sequence[Hashable], names: Sequence[Hashable]
) -> list[Hashable]:
    """Of some columns of labels, those that repeat and say more than the keys: a station's town does not."""
    names = [name for name in names if 2 <= frame[name].nunique() <= frame[name].count() / 2]
    if not keys:
        return names
    groups = groups_of(frame, keys)
    return [name for name in names if frame[name].groupby(groups).nunique().max() > 1]


def groups_of(frame: pd.DataFrame, names: Sequence[Hashable]) -> NDArray[np.intp]:
    """A number from 0 for each combination of labels."""
    return frame.groupby(list(names), sort=False, dropna=False, observed=True).ngroup().to_numpy()


def tracks_of(frame: pd.DataFrame, roles: Roles, slices: NDArray[np.int64]) -> Tracks | None:
    """For a table without keys, whose rows are these slices: its ids, or else its text of most labels."""
    if roles.keys or len(slices) != slices.max() + 1:
        return None
    ids, clock = roles.tracked or ([], roles.clock)
    if not ids:
        if not roles.informing:
            return None
        ids = [max(roles.informing, key=lambda n: (bool(_ID.search(str(n))), frame[n].nunique(), str(n)))]
    times, order = slices.astype(float) if clock is None else clock[1].elapsed, slices.argsort()
    are_series = roles.tracked is not None or bool(_ID.search(str(ids[0])))
    return Tracks(
        groups_of(frame, ids)[order], times[order], clock is not None and clock[1].dated, are_series
    )
