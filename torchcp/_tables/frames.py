"""A DataFrame of pandas, polars or Arrow as one of pandas."""

from typing import Any

import pandas as pd

from .._base.frames import is_instance
from .patch import from_arrow


def as_pandas(frame: Any) -> pd.DataFrame:
    if is_instance(frame, "polars", "DataFrame") or is_instance(frame, "pyarrow", "Table"):
        return from_arrow(as_arrow(frame))
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"expected a pandas or polars DataFrame, got {type(frame).__name__}")
    return frame


def as_arrow(x: Any) -> Any:
    x = x.to_frame() if is_instance(x, "polars", "Series") else x
    return x.to_arrow() if hasattr(x, "to_arrow") else x
