"""Columns of labels as indices."""

import itertools
import re
import unicodedata
from collections.abc import Hashable, Sequence
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..data._columns import listed
from ..data._labels import Labels
from ..data._matching import match, mismatch
from ..data._sentinels import is_missing
from .ordering import natural_order
from .table import Table

_ROWS_IN_CACHE = 2**15
_NUMBER = re.compile(r"(0|[1-9]\d*)(\.0)?")


def code_rows(
    table: Table, frame: pd.DataFrame, modes: Sequence[Hashable]
) -> tuple[NDArray[np.int64], Labels]:
    """The (rows, modes) indices of a table's rows, and its own labels."""
    indices = np.empty((len(frame), len(modes)), dtype=np.int64)
    per_mode, lookups = [], []
    for name in modes:
        codes, distinct = _factorize(frame[name])
        ordered = getattr(frame[name].dtype, "ordered", False)
        order = np.arange(len(distinct)) if ordered else natural_order(distinct)
        per_mode.append(distinct[order])
        lookups.append((np.argsort(order), codes))
        warn_of_twins(table, name, distinct)
    for start in range(0, len(frame), _ROWS_IN_CACHE):
        for mode, (places, codes) in enumerate(lookups):
            indices[start : start + _ROWS_IN_CACHE, mode] = places.take(codes[start : start + _ROWS_IN_CACHE])
    return indices, Labels(per_mode, names=map(str, modes))


def without_blanks(table: Table, frame: pd.DataFrame, consequence: str) -> pd.DataFrame:
    """The rows of some columns of labels that have them all. A warning counts the others."""
    blank = pd.DataFrame({name: _is_blank(column) for name, column in frame.items()})
    lacking = blank.any(axis=1).to_numpy()
    if not lacking.any():
        return frame
    names = listed([name for name in blank if blank[name].any()])
    if lacking.sum() == 1:
        message = f"1 row has no label in {names}, and so is {consequence}"
    else:
        message = (
            f"{lacking.sum():,} rows, the first here, have no label in {names}, and so are {consequence}"
        )
    table.warn(message, frame.index[lacking.argmax()])
    return pd.DataFrame({name: _whole(table.labels(name, frame.index[~lacking])) for name in frame})


def _is_blank(column: pd.Series) -> pd.Series:
    """Among numbers, a word such as NULL is no label either."""
    distinct = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
    if distinct.dtype.kind != "O":
        return column.isna()
    distinct = distinct.unique()
    words = list(itertools.islice((label for label in distinct if not _NUMBER.fullmatch(str(label))), 3))
    gaps = len(words) < 3 and 2 * len(words) <= len(distinct) and all(is_missing(str(word)) for word in words)
    return column.isna() | column.isin(words) if gaps and words else column.isna()


def _whole(column: pd.Series) -> pd.Series:
    """Ids that only their gaps had turned into floats."""
    labels = np.asarray(column)
    whole = labels.dtype.kind == "f" and (labels % 1 == 0).all() and (abs(labels) < 2**53).all()
    return column.astype(np.int64) if whole else column


def columns_for(table: Table, labels: Labels) -> list[Hashable] | None:
    """The columns that have the names of the modes, if all of them are there."""
    if labels.names is None or not all(map(table.matches, labels.names)):
        return None
    return [table.column(name) for name in labels.names]


def code_against(
    table: Table,
    frame: pd.DataFrame,
    modes: Sequence[Hashable],
    labels: Labels,
    unknown: Literal["error", "mark"],
    remedy: str = "",
) -> NDArray[np.int64]:
    """The indices of a table's rows in labels that come from elsewhere."""
    if len(modes) != len(labels):
        raise table.error(f"expected a column for each of {len(labels)} modes, found {list(modes)}")
    return np.stack(
        [code_column(table, frame[name], labels, n, unknown, remedy) for n, name in enumerate(modes)], axis=1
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
        raise table.error(f"mode {mode} has no labels, so column {column.name!r} must hold integers")
    indices = match(labels, mode, distinct)[codes]
    if unknown == "error" and (indices < 0).any():
        row = int(indices.argmin())
        label = column.iloc[row : row + 1].tolist()[0]
        cause = mismatch(labels, mode, column, indices < 0)
        raise table.error(
            f"the data has no label {label!r} for column {column.name!r} ({cause}){remedy}", column.index[row]
        )
    return indices


def _factorize(column: pd.Series) -> tuple[NDArray[np.integer], pd.Index]:
    """The distinct labels that occur in a column without blanks, and each row's place among them."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return pd.factorize(column)
    codes, distinct = column.cat.codes.to_numpy(), column.cat.categories
    used = np.zeros(len(distinct), dtype=bool)
    for start in range(0, len(codes), _ROWS_IN_CACHE):
        used[codes[start : start + _ROWS_IN_CACHE]] = True
        if used[-1] and used.all():
            break
    return (codes, distinct) if used.all() else ((used.cumsum() - 1)[codes], distinct[used])


def warn_of_twins(table: Table, name: Hashable, distinct: pd.Index) -> None:
    """Labels such as St. Paul and ST PAUL stay apart, as ids may differ so, but are mostly slips."""
    if distinct.inferred_type != "string":
        return
    labels = distinct.tolist()
    joined = "\0".join(labels)
    folded = re.sub(r"\.(?!\d)", "", unicodedata.normalize("NFKC", joined).casefold())
    keys = [] if folded == joined else folded.split("\0")
    if len(set(keys)) < len(keys) == len(labels) and max(map(len, keys)) > 1:
        repeated = keys[pd.Index(keys).duplicated().argmax()]
        twins = [label for label, key in zip(labels, keys) if key == repeated]
        table.warn(
            f"{twins} in column {name!r} were kept as different labels; if they are one, spell them alike"
        )
