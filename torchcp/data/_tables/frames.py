"""A DataFrame of pandas, polars or Arrow as a table of entries."""

import dataclasses
from typing import Any

import pandas as pd

from ..._base import is_instance
from .layout import Layout
from .patch import from_arrow
from .table import FrameTable
from .understanding import Request, understand


def frame_layout(frame: Any, **options: Any) -> Layout:
    table, request = FrameTable(frame := as_pandas(frame), footer=True), Request(clicks=True, **options)
    # There is no option for the kind here, so a frame that is sound as a long table is taken for one.
    named = request.values or table.titled()
    others = [column for name, column in frame.items() if name not in (named or frame.columns[-1:])]
    whole = not any(column.dtype.kind == "f" for column in others)
    if len(others) > 1 and (named or (whole and table.index)) and not any(c.hasnans for c in others):
        request = dataclasses.replace(request, table="long")
    return understand(table, request)


def as_pandas(frame: Any) -> pd.DataFrame:
    if is_instance(frame, "polars", "DataFrame") or is_instance(frame, "pyarrow", "Table"):
        return from_arrow(as_arrow(frame))
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"expected a pandas or polars DataFrame, got {type(frame).__name__}")
    return frame


def as_arrow(x: Any) -> Any:
    x = x.to_frame() if is_instance(x, "polars", "Series") else x
    return x.to_arrow() if hasattr(x, "to_arrow") else x
