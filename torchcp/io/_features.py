"""Files of attributes, with a row for each slice of a mode."""

from collections.abc import Hashable
from pathlib import Path

import numpy as np
import pandas as pd
import scipy
from torch import Tensor

from .._tables.numerals import has_padded, mostly_numbers
from .._tables.table import Table
from ..data._labels import Labels
from ..data._matching import match, mismatch
from ..data._sentinels import is_missing
from ._contents import Options, ReadError
from ._files import suffix_of
from ._read import ARRAYS
from ._tables.opening import open_table
from ._tables.spelling import known_texts
from ._tables.text import TextTable


def read_feature_file(
    path: Path, labels: Labels, mode: int, encoding: str | None = None
) -> "pd.DataFrame | Tensor | scipy.sparse.coo_array":
    """A matrix from a file of arrays, or a DataFrame from a table, whose index is the slices' labels."""
    path = path.expanduser()
    if suffix_of(path) in ARRAYS:
        return _matrix(path)
    if labels[mode] is None:
        raise ReadError(f"{path}: mode {mode} has no labels to match a table by; give a .npy or .mtx matrix")
    names = labels.names[mode : mode + 1] if labels.names else ()
    table = open_table(
        path, Options(encoding=encoding), least=2, names=names, labels=known_texts([labels[mode]])
    )
    key = next(
        (table.column(name) for name in names if table.matches(name)), [*table.index, *table.columns][0]
    )
    table.check_names()
    table.check([key])
    columns = [*table.index, *table.columns]
    frame = pd.DataFrame({name: _attribute(table, name, is_key=name == key) for name in columns}).dropna(
        how="all"
    )
    if frame[key].hasnans:
        raise table.error(f"no label in column {key!r}; fill it in", frame[key].isna().idxmax())
    if (missed := match(labels, mode, frame[key]) < 0).all():
        cause = mismatch(labels, mode, frame[key], missed) if len(frame) else "it has no rows"
        raise ReadError(f"{path}: column {key!r} should name the slices, but {cause}")
    return frame.drop(columns=key).set_axis(pd.Index(frame[key].to_numpy()))


def read_coordinates(path: Path, encoding: str | None = None) -> "pd.DataFrame | Tensor":
    """A matrix from a file of arrays, or a table in which one column may name the rows."""
    path = path.expanduser()
    if suffix_of(path) in ARRAYS:
        return ARRAYS[suffix_of(path)](path, Options()).observations("error").to_dense()
    table = open_table(path, Options(encoding=encoding), least=2)
    table.check_names()
    frame = pd.DataFrame(
        {name: _attribute(table, name, is_key=False) for name in [*table.index, *table.columns]}
    )
    return frame.dropna(how="all").reset_index(drop=True)


def _attribute(table: Table, name: Hashable, *, is_key: bool) -> pd.Series:
    """In text, 007 stays what it is, and a word for a gap is no category."""
    if not isinstance(table, TextTable):
        return table.labels(name, table.rows)
    cells = table.sample(name)
    if not is_key and mostly_numbers(cells) and not has_padded(cells):
        table.check([name])
        return pd.Series(table.values(name, table.rows), table.rows)
    column = pd.Series(np.asarray(table.labels(name, table.rows)), table.rows)
    return (
        column if is_key else column.mask(column.map(lambda cell: isinstance(cell, str) and is_missing(cell)))
    )


def _matrix(path: Path) -> "Tensor | scipy.sparse.coo_array":
    contents = ARRAYS[suffix_of(path)](path, Options())
    if len(contents.shape) != 2:
        raise ReadError(f"{path}: features must be a matrix, got shape {contents.shape}")
    if contents.dense:
        return contents.observations("error").to_dense()
    return scipy.sparse.coo_array((contents.values, tuple(contents.indices.T)), contents.shape)
