"""Frames, without importing their libraries; and ids by label, in and out."""

import sys
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeGuard

import numpy as np
from torch import Tensor

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa


def is_instance(x: object, module: str, name: str) -> bool:
    """Test for a class of an optional library without importing it."""
    return isinstance(x, getattr(sys.modules.get(module), name, ()))


def is_arrow(x: object) -> bool:
    return is_instance(x, "polars", "DataFrame") or is_instance(x, "pyarrow", "Table")


def is_frame(x: object) -> bool:
    return is_instance(x, "pandas", "DataFrame") or is_instance(x, "pandas", "Series") or is_arrow(x)


def as_arrow(x: Any) -> "pa.Table":
    x = x.to_frame() if is_instance(x, "polars", "Series") else x
    return x.to_arrow() if hasattr(x, "to_arrow") else x


def as_pandas(frame: Any) -> "pd.DataFrame":
    """A frame of polars or Arrow keeps its own arrays, so that nothing is converted."""
    import pandas as pd

    if not is_arrow(frame):
        return frame if isinstance(frame, pd.DataFrame) else pd.DataFrame(frame)
    table = as_arrow(frame)
    columns = dict(enumerate(map(pd.arrays.ArrowExtensionArray, table.columns)))
    return pd.DataFrame(columns, copy=False).set_axis(table.column_names, axis=1)


def is_table(source: object) -> TypeGuard[Any]:
    """Whether ids are given by label: as a DataFrame, a named Series or a mapping of columns."""
    return isinstance(source, Mapping) or is_frame(source)


def as_frame(
    table: "pd.DataFrame | pd.Series | Mapping[str, object]", needed: Sequence[str], name: str
) -> "pd.DataFrame":
    """The table as a DataFrame that has the needed columns. A mapping's single labels are repeated."""
    import pandas as pd

    if isinstance(table, Mapping):
        table = {key: ids.tolist() if isinstance(ids, Tensor) else ids for key, ids in table.items()}
        table = table if any(map(pd.api.types.is_list_like, table.values())) else [table]
    frame = as_pandas(table).rename(columns=str)
    for column in needed:
        if list(frame.columns).count(column) != 1:
            raise ValueError(
                f"{name} must have one column {column!r}, as the model has such a mode; "
                f"the columns are {list(frame.columns)}"
            )
    return frame


def listed(
    queries: "pd.DataFrame",
    name: str,
    decode: Callable[[np.ndarray], np.ndarray],
    scores: Tensor,
    items: Tensor,
) -> "pd.DataFrame":
    """Lists of shape (B, k) as a long table, beside the B rows of a DataFrame of queries."""
    found = items.cpu().numpy()
    rows, ranks = (found >= 0).nonzero()
    table, labels = queries.iloc[rows].reset_index(drop=True), decode(found[rows, ranks])
    for column, values in (("rank", ranks + 1), (name, labels), ("score", scores.cpu().numpy()[rows, ranks])):
        while column in table.columns:  # a mode may itself be called "rank" or "score"
            column += "_"
        table[column] = values
    return table
