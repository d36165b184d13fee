"""A table with one entry a row, as the contents of a tensor."""

import unicodedata
from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..._base import MAX_ORDER, warn
from ...data import Labels, match, mismatch, without
from ...data._tables import VALUE_NAMES, choose_columns, code_rows
from .._contents import Contents, Options, ReadError, ReadWarning
from .._text.numbers import coded_numbers
from .table import Table

_MEASURES = ("count", "score", "amount", "quantity", "measurement")  # as a mode, these would be a surprise


def table_contents(table: Table, options: Options, *, rest: bool = False) -> Contents:
    """Read a table. With `rest`, the columns that are not part of the tensor are kept too."""
    modes, value, weight = _columns(table, options)
    try:
        frame = table.load(modes, [value] if weight is None else [value, weight], rest=rest)
    except ReadError as error:
        if not options.values and str(error).endswith("not a number"):
            raise ReadError(f"{error}; correct it, or name the column of values with value=") from None
        raise
    if options.labels is None:
        indices, labels = code_rows(frame, modes)
    else:
        indices, labels = code_against(table, frame, modes, options.labels, "error"), options.labels
    shape = tuple(
        int(indices[:, mode].max(initial=-1)) + 1 if array is None else len(array)
        for mode, array in enumerate(labels)
    )
    if options.modes is None and options.labels is None:
        _check_repeats(table, labels, len(frame))
    if options.labels is None:
        _check_twins(table, labels)
    rows = frame.index
    return Contents(
        path=table.source,
        indices=indices,
        values=without(frame[value].to_numpy(copy=True), coded_numbers(options.missing_codes)),
        shape=shape,
        labels=labels,
        weights=None if weight is None else frame[weight].to_numpy(copy=True),
        where=lambda cell: table.where(rows[cell]),
        table=frame if rest else None,
        value=value,
    )


def columns_for(table: Table, labels: Labels) -> list[str] | None:
    """The columns that have the names of the modes, if all of them are there."""
    if labels.names is None or not all(map(table.matches, labels.names)):
        return None
    return [table.column(name) for name in labels.names]


def code_against(
    table: Table, frame: pd.DataFrame, modes: Sequence[str], labels: Labels, unknown: Literal["error", "mark"]
) -> NDArray[np.int64]:
    """The indices of a table's rows in labels that come from elsewhere."""
    if len(modes) != len(labels):
        raise ReadError(
            f"{table.source}: expected a column for each of {len(labels)} modes, found {list(modes)}"
        )
    return np.stack(
        [code_column(table, frame[name], labels, n, unknown) for n, name in enumerate(modes)], axis=1
    )


def code_column(
    table: Table,
    column: pd.Series,
    labels: Labels,
    mode: int,
    unknown: Literal["error", "mark"],
    remedy: str = "",
) -> NDArray[np.int64]:
    """The index of each label of a column."""
    codes, distinct = pd.factorize(column)
    if labels[mode] is None and np.asarray(distinct).dtype.kind not in "iu":
        raise ReadError(
            f"{table.source}: mode {mode} has no labels, so column {column.name!r} must hold integers"
        )
    indices = match(labels, mode, distinct)[codes]
    if unknown == "error" and (indices < 0).any():
        row = int(indices.argmin())
        label = column.iloc[row : row + 1].tolist()[0]
        cause = mismatch(labels, mode, column, indices < 0)
        raise table.error(
            column.index[row], f"the data has no label {label!r} for column {column.name!r} ({cause}){remedy}"
        )
    return indices


def _columns(table: Table, options: Options) -> tuple[list[str], str, str | None]:
    value, weight = (
        None if key is None else table.column(key)
        for key in (next(iter(options.values), None), options.weight)
    )
    modes = None if options.modes is None else [table.column(key) for key in options.modes]
    if modes is None and options.labels is not None:
        modes = columns_for(table, options.labels)
    if value is None:
        likely = [
            name for key in VALUE_NAMES for name in table.matches(key) if name not in [*(modes or ()), weight]
        ]
        value = likely[0] if len(likely) == 1 else None
    if value is None and modes is None:
        for name in (name for key in _MEASURES for name in table.matches(key)):
            if name not in (table.columns[-1], weight):
                raise ReadError(
                    f"{table.source}: the values may be in {name!r} or in the last column; pass value="
                )
    try:
        chosen, value_column = choose_columns(table.columns, modes, value, weight)
    except ValueError as error:
        raise ReadError(f"{table.source}: {error}") from None
    if len(chosen) > MAX_ORDER:
        raise ReadError(
            f"{table.source}: {len(chosen)} columns of labels are more than the limit of {MAX_ORDER} modes; "
            'name the modes with modes=, or pass table="wide" for a wide table'
        )
    return list(map(str, chosen)), str(value_column), weight


def _check_repeats(table: Table, labels: Labels, rows: int) -> None:
    """Row numbers, time stamps and the values of a wide table look like modes, but hardly repeat."""
    for name, array in zip(labels.names or (), labels):
        if array is not None and (size := len(array)) > 0.8 * rows >= (2 if array.dtype.kind == "f" else 16):
            warn(
                f"{table.source}: column {name!r} was taken for a mode, but has {size:,} labels in "
                f'{rows:,} rows; name the modes with modes=, or pass table="wide" for a wide table',
                ReadWarning,
            )
            return


def _check_twins(table: Table, labels: Labels) -> None:
    """Labels such as Paris and PARIS stay apart, as ids may differ by case, but are mostly slips."""
    for name, array in zip(labels.names or (), labels):
        if array is None or pd.api.types.infer_dtype(array) != "string":
            continue
        folded = unicodedata.normalize("NFKC", "\0".join(array) + "\0").casefold().replace(".\0", "\0")
        keys = folded.split("\0")[:-1]
        if len(set(keys)) < len(keys) == len(array) and max(map(len, keys)) > 1:
            repeated = keys[pd.Index(keys).duplicated().argmax()]
            twins = [label for label, key in zip(array, keys) if key == repeated]
            warn(f"{table.source}: {twins} in column {name!r} were kept as different labels", ReadWarning)
