"""Tables of edges, and tables of coordinates."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..data._labels import Labels, mode_title
from ..data._matching import match
from .table import Table


@dataclass
class Edges:
    table: Table
    ends: pd.Series  # every source, then every target
    weights: NDArray[np.floating] | None
    size: int | None = None  # of a matrix, whose nodes count from 1


def edges_of(table: Table, columns: Sequence[Hashable] | None = None) -> Edges:
    """By default the columns are "source", "target" and "weight", or else the table's two or three."""
    first, second, *weight = _edge_columns(table, columns)
    frame = table.load([first, second], weight)
    if frame.empty:
        raise table.error("there are no edges")
    weights = frame[weight[0]].to_numpy(copy=True) if weight else None
    if weights is not None and not (valid := np.isfinite(weights) & (weights >= 0)).all():
        raise table.error("the weight of an edge must be a number, 0 or more", frame.index[valid.argmin()])
    return Edges(table, _joined(frame[first], frame[second]), weights)


def rows_by_label(frame: pd.DataFrame, labels: Labels, mode: int, name: str) -> pd.DataFrame:
    """A row for each slice, by the index or the column that names them; or else as the rows come."""
    own = labels[mode]
    if own is None:
        return frame
    numbered = isinstance(frame.index, pd.RangeIndex)
    keys = [(None, frame.index), *frame.items()]
    found = [(column, match(labels, mode, key)) for column, key in (keys[::-1] if numbered else keys)]
    column, slices = max(found, key=lambda each: len(np.unique(each[1][each[1] >= 0])))
    counts = np.bincount(slices[slices >= 0], minlength=len(own))
    if (counts == 1).all():
        rows = frame.iloc[np.flatnonzero(slices >= 0)[slices[slices >= 0].argsort()]]
        return rows if column is None else rows.drop(columns=column)
    if numbered and column is None:
        return frame
    if numbered and not counts.any() and len(frame.select_dtypes("number").columns) == frame.shape[1]:
        return frame
    odd = int((counts != 1).argmax())
    raise ValueError(
        f"{name} must have one row for each label of {mode_title(labels, mode)}, "
        f"and there are {counts[odd]} for {own[odd : odd + 1].tolist()[0]!r}"
    )


def _joined(sources: pd.Series, targets: pd.Series) -> pd.Series:
    """Both columns as one, in which 12 is the same node even where only one column is text."""
    arrays = [np.asarray(sources), np.asarray(targets)]
    if any(pd.api.types.infer_dtype(array) == "string" for array in arrays):
        arrays = [array.astype(str).astype(object) for array in arrays]
    return pd.Series(
        np.concatenate(arrays), sources.index.append(targets.index), name=f"{sources.name}/{targets.name}"
    )


def _edge_columns(table: Table, columns: Sequence[Hashable] | None) -> list[Hashable]:
    if columns is None and table.matches("source") and table.matches("target"):
        others = [
            name for name in table.columns if name not in table.matches("source") + table.matches("target")
        ]
        columns = ["source", "target", *(others if len(others) == 1 else table.matches("weight"))]
    chosen = table.columns if columns is None else [table.column(key) for key in columns]
    if not 2 <= len(set(chosen)) == len(chosen) <= 3:
        raise table.error(
            f"an edge has two ends and perhaps a weight, but the columns are {chosen[:30]}; "
            'name them "source", "target" and "weight", or pass columns='
        )
    return chosen
