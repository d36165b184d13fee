"""Warnings of columns that the user may have meant otherwise than they were read."""

from collections.abc import Hashable, Sequence

import pandas as pd

from .._base.warnings import DataWarning, warn
from ..data._stamps import AmbiguousDates
from ..data._times import times_of
from .clock import strays
from .layout import Layout
from .names import meaning, names_an_id
from .numerals import mostly_numbers
from .profile import Profile


def warn_of_words(column: Profile) -> None:
    """Of a column of a wide table that too many words have kept from being filled."""
    table, name = column.table, column.name
    if column.form == "text" and column.gaps and not names_an_id(name) and mostly_numbers(table.sample(name)):
        table.warn(f"column {name!r} holds words among its numbers, so it is not filled; correct them")


def warn_of_dates(column: Profile, rows: pd.Index) -> None:
    """Of dates that a slip or their ambiguity has kept from being the time of a wide table."""
    table, name = column.table, column.name
    labels = table.labels(name, rows)
    odd = strays(labels)
    if odd.any():
        warn(
            f"{table.where(rows[odd.argmax()])}: {labels.iloc[odd.argmax()]!r} is no time like the others "
            f"in column {name!r}, so the rows are taken in their order; correct it",
            DataWarning,
        )
    try:
        times_of(list(labels.dropna().unique()), name)
    except AmbiguousDates as error:
        warn(f"{error}, so they are not read as times. Write them as year-month-day", DataWarning)


def warn_of_events(layout: Layout, passed: Sequence[Profile]) -> None:
    """Of words in a log, which may say that a row is no click. Under a value's name they are an error."""
    words = [column for column in passed if column.form == "text" and not column.holds_clocks]
    for column in words:
        if meaning(column.name) in ("value", "measure"):
            layout.table.values(column.name, layout.lines)
    names = [column.name for column in words if column.meaning != "remark"]
    if names:
        layout.table.warn(
            f"each row was taken for a click, whatever it has in {names}; drop rows that are none"
        )


def warn_of_modes(layout: Layout, spare: Sequence[Hashable]) -> None:
    """Of modes that were found: some that were not needed, and one whose labels hardly repeat."""
    table, keys, rows = layout.table, layout.roles.keys, len(layout.lines)
    if spare:
        table.warn(
            f"{list(spare)} add nothing to {keys}, and were not taken for modes; "
            "name the modes with modes= to confirm or change that"
        )
    sizes = dict(zip(keys, layout.shape))
    longest = max(sizes, key=sizes.__getitem__)
    if table.source and sizes[longest] > 0.8 * rows >= 16:
        table.warn(
            f"column {longest!r} was taken for a mode, but has {sizes[longest]:,} labels in {rows:,} rows; "
            'name the modes with modes=, or pass table="wide" for a wide table'
        )
