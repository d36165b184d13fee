"""Rows and columns that stand among a table's data but are none: subtotals, notes, and our own marks."""

from collections.abc import Hashable, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from .clock import strays
from .footer import TOTAL
from .profile import Profile
from .table import Table


def without_notes(table: Table, rows: pd.Index, texts: Iterable[Hashable]) -> pd.Index:
    """Drop a total that comes first, and rows with a total or only some words in a column of dates."""
    for name in texts:
        column = table.labels(name, rows)
        if len(rows) > 2 and TOTAL.fullmatch(str(column.iloc[0])) and column.is_unique:
            rows, column = rows[1:], column.iloc[1:]
        odd = rows[strays(column)]
        if len(odd):
            totals = [any(map(TOTAL.fullmatch, word.split())) for word in column[odd]]
            others = [table.labels(other, odd).isna() for other in table.columns if other != name]
            rows = rows.drop(odd[np.array(totals) | np.all(others, axis=0)])
    return rows


def own_marks(profiles: Mapping[Hashable, Profile]) -> Sequence[Hashable]:
    """The columns that `torchcp complete` adds: which values are fills, and their intervals."""
    flags = [
        name for name in profiles if str(name).rstrip("_") == "filled" and profiles[name].form == "flags"
    ]
    marks = [*flags, *(name for name in profiles if flags and str(name).rstrip("_") in ("low", "high"))]
    for name, column in profiles.items():
        low, high = profiles.get(f"{name}_low"), profiles.get(f"{name}_high")
        if low and high and low.gaps == high.gaps > column.gaps and low.numbers is not None:
            marks += [low.name, high.name]
    return marks
