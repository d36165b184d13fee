"""The range in which filled values must lie."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from .._base.arguments import as_floats
from .._base.scale import CHUNK
from .._base.warnings import DataWarning, warn
from ..data._matching import match
from ..data._observations import Observations
from .units import along

# One end of a range: for all cells, as an array that broadcasts, by label, or open.
End = ArrayLike | Mapping[Any, float | None] | None


@dataclass(frozen=True)
class Bounds:
    """The lowest and highest value in float64, each with one axis for each mode, which may be of length 1."""

    low: Tensor
    high: Tensor

    def clip(self, indices: Tensor, values: Tensor) -> Tensor:
        """Values of shape (..., Q) within the bounds, also after those are rounded to their dtype."""
        return self.within(values, *self.at(indices))

    def inside(self, outer: "Bounds | None") -> "Bounds":
        """These bounds, moved into others."""
        if outer is None:
            return self
        return Bounds(self.low.clamp(outer.low, outer.high), self.high.clamp(outer.low, outer.high))

    def opened(self, mode: int, slices: Tensor) -> "Bounds":
        """Without bounds on the flagged slices of a mode. Flags beyond its length add slices."""
        if not slices.any():
            return self
        flags = along(slices, mode, self.low.ndim)
        places = torch.arange(len(slices), device=slices.device)
        low, high = (
            end.index_select(mode, places.clamp(max=end.shape[mode] - 1)) for end in (self.low, self.high)
        )
        return Bounds(low.masked_fill(flags, -math.inf), high.masked_fill(flags, math.inf))

    def at(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        return _at(self.low, indices).expand(len(indices)), _at(self.high, indices).expand(len(indices))

    @staticmethod
    def within(values: Tensor, low: Tensor, high: Tensor) -> Tensor:
        inner_low, inner_high = low.to(values.dtype), high.to(values.dtype)
        raised = inner_low.where(inner_low >= low, inner_low.nextafter(inner_high))
        return values.clamp(raised, inner_high.where(inner_high <= high, inner_high.nextafter(inner_low)))


def checked_bounds(bounds: object, nonnegative: bool, data: Observations, texts: int) -> Bounds | None:
    """The user's bounds, raised to 0 if `nonnegative`, with a warning about known values beyond them."""
    if bounds is None and not nonnegative:
        return None
    given = bounds_of((None, None) if bounds is None else bounds, "bounds", data, texts)
    low, high = given.low.clamp(min=0) if nonnegative else given.low, given.high
    if (low > high).any():
        raise ValueError(
            "bounds leave no room: low must be at most high, and nonnegative=True raises it to 0"
        )
    outside = 0
    for indices, values in zip(data.indices.split(CHUNK), data.values.split(CHUNK)):
        least, most = (_at(end, indices).to(values.dtype) for end in (low, high))
        outside += int(((values < least) | (values > most)).sum())
    if outside:
        cause = "are negative" if bounds is None else "lie outside the bounds"
        warn(
            f"{outside:,} of {len(data):,} values {cause}. They stay as they are, but no fill goes there; "
            "unless that is noise, mark them as missing or drop the constraint",
            DataWarning,
        )
    return Bounds(low, high)


def bounds_of(pair: object, name: str, data: Observations, texts: int) -> Bounds:
    """An option's two ends: each None, a number, an array, or a mapping from the labels of one mode.

    The last `texts` columns hold labels. They have no ends, and an array may leave them out.
    """
    if not (isinstance(pair, tuple | list) and len(pair) == 2):
        raise TypeError(f"{name} must be a pair (low, high), with None for an open end, got {pair!r}")
    low, high = (_bound(end, default, name, data, texts) for end, default in zip(pair, (-math.inf, math.inf)))
    if (low > high).any() or (low == math.inf).any() or (high == -math.inf).any():
        raise ValueError(f"{name} must be (low, high) with low at most high, or they leave no room")
    columns = torch.arange(data.shape[-1], device=low.device)
    return Bounds(low, high).opened(low.ndim - 1, columns >= len(columns) - texts)


def _by_label(
    ends: Mapping[Hashable, float | None], default: float, name: str, data: Observations
) -> NDArray[np.float64]:
    """An array along the last mode that has all of these labels."""
    for mode, size in reversed(list(enumerate(data.shape))):
        labelled = data.labels is not None and data.labels[mode] is not None
        if data.labels and labelled and ((places := match(data.labels, mode, list(ends))) >= 0).all():
            array = np.full(size, default)
            array[places] = [default if end is None else end for end in ends.values()]
            return array.reshape(size, *[1] * (len(data.shape) - mode - 1))
    raise ValueError(f"{name} is given for {list(ends)[:10]}, but no mode or list of columns has all of them")


def _bound(end: Any, default: float, name: str, data: Observations, texts: int) -> Tensor:
    if hasattr(end, "iloc") and end.ndim == 1 and end.keys().dtype.kind == "O" and data.labels:
        end = end.to_dict()  # a Series goes by its labels
    end = _by_label(end, default, name, data) if isinstance(end, Mapping) else end
    bound = as_floats(default if end is None else end, name).to(data.values.device, torch.float64, copy=True)
    if bound.isnan().any():
        raise ValueError(f"{name} must not hold NaN; use None or infinity for an open end")
    if texts and bound.ndim and bound.shape[-1] == data.shape[-1] - texts:
        bound = torch.nn.functional.pad(bound, (0, texts), value=default)
    shape = (1,) * (len(data.shape) - bound.ndim) + tuple(bound.shape)
    if len(shape) > len(data.shape) or any(own not in (1, size) for own, size in zip(shape, data.shape)):
        raise ValueError(
            f"{name} must broadcast to the data's shape {data.shape}, got shape {tuple(bound.shape)}"
        )
    return bound.reshape(shape)


def _at(bound: Tensor, indices: Tensor) -> Tensor:
    return bound[tuple(rows if size > 1 else 0 for rows, size in zip(indices.unbind(1), bound.shape))]
