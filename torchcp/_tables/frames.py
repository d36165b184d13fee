"""A DataFrame of pandas, polars or Arrow as one of pandas."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from .._base.frames import is_instance
from .patch import from_arrow

if TYPE_CHECKING:
    import pyarrow as pa


def as_pandas(frame: object) -> pd.DataFrame:
    if is_instance(frame, "polars", "DataFrame") or is_instance(frame, "pyarrow", "Table"):
        return from_arrow(as_arrow(frame))
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"expected a pandas or polars DataFrame, got {type(frame).__name__}")
    return frame


def as_arrow(x: Any) -> "pa.Table":
    x = x.to_frame() if is_instance(x, "polars", "Series") else x
    return x.to_arrow() if hasattr(x, "to_arrow") else x
