"""The kind of container that an argument is, and its gaps."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from .._base.arguments import check_choice
from .._base.frames import is_arrow, is_instance
from ..data._columns import Columns
from ..data._containers import ComplexGaps, Gaps, array_gaps

if TYPE_CHECKING:
    from .codes import Missing


def unpack(
    x: object,
    *,
    modes: Sequence[Hashable] | None = None,
    value: Hashable | list[Any] | None = None,
    table: Literal["wide", "long"] | None = None,
    missing: "Missing" = None,
    fill: Literal["empty", "absent"] = "empty",
    kinds: Any = None,
    placed: Collection[Hashable] = (),
) -> Gaps:
    """Open a NumPy or masked array, tensor, DataArray, DataFrame, Series or nested list."""
    check_choice(fill, "fill", ("empty", "absent"))
    framed = is_instance(x, "pandas", "DataFrame") or is_arrow(x)
    if not isinstance(kinds, Mapping | str | None):
        raise TypeError(f'kinds must map columns to kinds, as in {{"wind": "angle"}}, got {kinds!r}')
    if not framed and (modes is not None or value is not None or table is not None):
        raise ValueError(
            f"modes, value and table are for the columns of a DataFrame, but x is a {type(x).__name__}"
        )
    if framed or is_instance(x, "pandas", "Series") or is_instance(x, "polars", "Series"):
        from .frame_gaps import table_gaps  # pandas is slow to import
        from .request import Request  # pandas is slow to import

        request = Request(
            modes=modes,
            value=value,
            table=table,
            missing=missing,
            fill=fill,
            kinds=kinds or {},
            placed=placed,
        )
        return table_gaps(x, request)
    if missing is not None and np.asarray(missing).dtype.kind not in "iuf":
        raise TypeError(f"for an array, missing must be one or more numbers, such as -999, got {missing!r}")
    gaps = array_gaps(x, [] if missing is None else np.asarray(missing).ravel().astype(float).tolist())
    if kinds and isinstance(gaps, ComplexGaps):
        raise ValueError("complex numbers have no kinds; leave kinds out")
    gaps.table = Columns(kinds)
    return gaps
