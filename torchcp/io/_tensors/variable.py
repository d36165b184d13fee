"""An array in a NetCDF or HDF5 file, as either library describes it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

# The attributes that say what the numbers mean.
MEANINGS = (
    *("_FillValue", "missing_value", "valid_range", "valid_min", "valid_max", "_Unsigned", "flag_values"),
    *("scale_factor", "add_offset", "units", "calendar", "bounds", "coordinates"),
)


@dataclass(frozen=True, kw_only=True)
class Variable:
    """Its numbers are read only on request, and as they are stored.

    Attributes:
        axes: The path of each dimension's coordinate variable, whether there is one or not; "" for no name.
        chunk: The shape of the pieces that it is stored in, or ().
        members: The numbers that its type allows, if that is an enumeration.
        fill: HDF5's own fill value. Its default of 0 is data.
    """

    read: Callable[[], np.ndarray]
    shape: tuple[int, ...]
    dtype: np.dtype
    attributes: Mapping[str, Any]
    axes: list[str]
    chunk: Sequence[int]
    members: tuple[int, ...]
    fill: float = 0
