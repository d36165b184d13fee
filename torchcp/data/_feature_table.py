"""A DataFrame of attributes: its rows matched to slices, and its columns turned into numbers."""

from typing import TYPE_CHECKING, Any

import numpy as np
import scipy
from numpy.typing import NDArray

from .._base.frames import as_pandas
from .._base.records import Record
from .._base.warnings import DataWarning, warn
from ._labels import Labels, mode_title
from ._matching import match, mismatch, spellings, warn_of_mismatch

if TYPE_CHECKING:
    import pandas as pd

Column = Record  # its "name", and its "categories" or None for numbers

_SEPARATOR = "|"


def by_label(features: "pd.DataFrame | pd.Series", labels: Labels, mode: int) -> "pd.DataFrame":
    """The table with the slices' labels as its index: those of the mode's column, if it has one."""
    import pandas as pd

    frame, name = as_pandas(features).rename(columns=str), labels.names and labels.names[mode]
    if not frame.columns.is_unique:
        raise ValueError(
            f"two features are named {frame.columns[frame.columns.duplicated()][0]!r}: rename one"
        )
    if name in frame.columns:
        frame = frame.set_index(name)
    elif isinstance(frame.index, pd.RangeIndex) and frame.index.name is None and frame.index.start == 0:
        known = labels[mode]
        if known is not None and not np.array_equal(known, np.arange(len(known))):
            raise ValueError(
                f"the features' rows are numbered, but {mode_title(labels, mode)} has labels; put those in "
                f"the index{f' or in a column {name!r}' if name else ''}, or pass an array in the mode's "
                "order"
            )
    if frame.index.nlevels > 1 or frame.index.hasnans:
        raise ValueError("each row of the features needs one label; fill it in or drop the row")
    return frame


def table_columns(features: "pd.DataFrame | pd.Series", labels: Labels, mode: int) -> list[Column]:
    """How each column is read. A category that occurs only once says nothing about other slices."""
    columns = []
    for name, cells in by_label(features, labels, mode).items():
        counts = None if _is_numeric(cells) else _categories(cells).value_counts()
        columns.append(
            {"name": name, "categories": None if counts is None else sorted(counts.index[counts > 1])}
        )
    if not columns:
        raise ValueError(f"the features of mode {mode} have no columns beside the labels")
    return columns


def table_matrix(
    features: "pd.DataFrame | pd.Series", columns: list[Column], labels: Labels, mode: int, slices: range
) -> tuple["scipy.sparse.csr_array", NDArray[np.bool_]]:
    """A sparse matrix with a row for each of the slices and NaN for gaps, and which rows the table has."""
    frame = by_label(features, labels, mode)
    rows = _rows_of(frame.index, labels, mode, slices)
    if absent := [column["name"] for column in columns if column["name"] not in frame.columns]:
        raise ValueError(f"the features lack the columns {absent}, with which the model was fitted")
    described = rows >= 0
    frame, places = frame.iloc[rows[described]].reset_index(drop=True), np.flatnonzero(described)
    blocks = [_block(frame[column["name"]], column["categories"], new=slices.start > 0) for column in columns]
    given = scipy.sparse.hstack(blocks, format="coo")
    return scipy.sparse.csr_array(
        (given.data, (places[given.row], given.col)), (len(rows), given.shape[1])
    ), described


def _rows_of(ids: "pd.Index", labels: Labels, mode: int, slices: range) -> NDArray[np.int64]:
    """The table's row for each of the slices, or -1."""
    indices = match(labels, mode, ids)
    missed = (indices < 0) | (indices >= slices.stop)
    if missed.all():
        cause = mismatch(labels, mode, ids, missed) if len(ids) else "there are no rows"
        raise ValueError(f"the features describe no slice: {cause}")
    if (repeats := np.bincount(indices[~missed])).max() > 1:
        label = labels.decode(mode, [repeats.argmax()]).tolist()[0]
        raise ValueError(f"the features have several rows for {label!r}; keep one, or join them")
    warn_of_mismatch(labels, mode, ids, missed, "the features", "They are not used; fold_in can add them")
    rows = np.full(slices.stop, -1)
    rows[indices[~missed]] = np.flatnonzero(~missed)
    if len(lacking := np.flatnonzero(rows[slices.start :] < 0)):
        example = labels.decode(mode, lacking[:1] + slices.start).tolist()[0]
        warn(
            f"{len(lacking):,} of {len(slices):,} slices of {mode_title(labels, mode)} have no row in the "
            f"features, such as {example!r}; the rows there have labels like {ids[:1].tolist()[0]!r}. Those "
            "slices get the average features",
            DataWarning,
        )
    return rows[slices.start :]


def _is_numeric(cells: "pd.Series") -> bool:
    import pandas as pd

    if cells.dtype.type is pd.CategoricalDtype.type:  # Arrow's dictionaries too
        return False
    kinds = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "date", "datetime")
    return cells.dtype.kind in "biufmM" or pd.api.types.infer_dtype(cells) in kinds


def _numbers(cells: "pd.Series") -> NDArray[np.float64]:
    import pandas as pd

    if cells.dtype.kind == "M" or pd.api.types.infer_dtype(cells) in ("date", "datetime"):
        cells = pd.to_datetime(cells, utc=True) - pd.Timestamp(0, tz="UTC")
    if cells.dtype.kind == "m":
        cells = cells.dt.total_seconds()
    try:
        return np.asarray(cells.astype(object).where(cells.notna(), np.nan), dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"the feature {cells.name!r} must hold numbers, as it did in the fit: {error}"
        ) from None


def _categories(cells: "pd.Series") -> "pd.Series":
    """A row for each category of each cell, as text. A cell may list several."""

    def listed(cell: Any) -> list[str]:
        several = isinstance(cell, list | tuple | set | frozenset | np.ndarray)
        items = cell.split(_SEPARATOR) if isinstance(cell, str) else cell if several else [cell]
        return sorted({spellings(item)[0].strip() for item in items} - {""})

    return cells.dropna().astype(object).map(listed).explode().dropna()


def _block(cells: "pd.Series", categories: list[str] | None, *, new: bool) -> "scipy.sparse.coo_array":
    import pandas as pd

    if categories is None:
        return scipy.sparse.coo_array(_numbers(cells)[:, None])
    listed = _categories(cells)
    codes = pd.Index(categories, dtype=object).get_indexer(listed)
    if new and categories and (unknown := listed[codes < 0]).size:
        warn(
            f"{unknown.nunique():,} categories of the feature {cells.name!r} are not among those of the "
            f"fit, such as {unknown.iloc[0]!r} beside its {categories[0]!r}. They are not used",
            DataWarning,
        )
    cell = listed.index.to_numpy(np.int64)[codes >= 0], codes[codes >= 0]
    return scipy.sparse.coo_array((np.ones(len(cell[0])), cell), (len(cells), len(categories)))
