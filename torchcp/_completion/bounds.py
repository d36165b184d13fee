"""The range in which filled values must lie."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._arguments import as_floats
from .._scale import CHUNK
from .._warnings import DataWarning, warn
from ..data import Observations


@dataclass(frozen=True)
class Bounds:
    """The lowest and highest value in float64, each with one axis for each mode, which may be of length 1."""

    low: Tensor
    high: Tensor

    def clip(self, indices: Tensor, values: Tensor) -> Tensor:
        """Values of shape (..., Q) within the bounds, also after those are rounded to their dtype."""
        low, high = (_at(bound, indices) for bound in (self.low, self.high))
        inner_low, inner_high = low.to(values.dtype), high.to(values.dtype)
        raised = inner_low.where(inner_low >= low, inner_low.nextafter(inner_high))
        return values.clamp(raised, inner_high.where(inner_high <= high, inner_high.nextafter(inner_low)))


def checked_bounds(bounds: Any, nonnegative: bool, data: Observations) -> Bounds | None:
    """The user's bounds, raised to 0 if `nonnegative`, with a warning about known values beyond them."""
    if bounds is None and not nonnegative:
        return None
    if bounds is not None and not (isinstance(bounds, tuple | list) and len(bounds) == 2):
        raise TypeError(f"bounds must be a pair (low, high), with None for an open end, got {bounds!r}")
    low, high = (
        _bound(end, default, data) for end, default in zip(bounds or (None, None), (-math.inf, math.inf))
    )
    low = low.clamp(min=0) if nonnegative else low
    if (low > high).any() or (low == math.inf).any() or (high == -math.inf).any():
        raise ValueError(
            "bounds leave no room: low must be at most high"
            + (", and nonnegative=True raises it to 0" if nonnegative else "; give them as (low, high)")
        )
    outside = sum(
        int(
            (
                (values < _at(low, indices).to(values.dtype)) | (values > _at(high, indices).to(values.dtype))
            ).sum()
        )
        for indices, values in zip(data.indices.split(CHUNK), data.values.split(CHUNK))
    )
    if outside:
        cause = "are negative" if bounds is None else "lie outside the bounds"
        warn(
            f"{outside:,} of {len(data):,} values {cause}. They stay as they are, but no fill goes there; "
            "unless that is noise, mark them as missing or drop the constraint",
            DataWarning,
        )
    return Bounds(low, high)


def _bound(end: Any, default: float, data: Observations) -> Tensor:
    bound = as_floats(default if end is None else end, "bounds").to(
        data.values.device, torch.float64, copy=True
    )
    if bound.isnan().any():
        raise ValueError("bounds must not hold NaN; use None or infinity for an open end")
    shape = (1,) * (len(data.shape) - bound.ndim) + tuple(bound.shape)
    if len(shape) > len(data.shape) or any(own not in (1, size) for own, size in zip(shape, data.shape)):
        raise ValueError(
            f"bounds must broadcast to the data's shape {data.shape}, got shape {tuple(bound.shape)}"
        )
    return bound.reshape(shape)


def _at(bound: Tensor, indices: Tensor) -> Tensor:
    return bound[tuple(rows if size > 1 else 0 for rows, size in zip(indices.unbind(1), bound.shape))]
