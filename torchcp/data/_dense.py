"""Known entries that stay in the array in which they came."""

import copy
import functools
import math
from collections.abc import Set
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .._base.arguments import check_shape
from .._base.frames import is_instance
from .._base.memory import large_empty
from .._base.precision import sent
from .._base.scale import CHUNK
from ._checks import destination, positions
from ._labels import Labels
from ._observations import Observations, as_array

if TYPE_CHECKING:
    import xarray as xr

_LEAST_KNOWN = 0.2  # of an array's cells; fewer take less memory as a list


class DenseObservations(Observations):
    """The cells of an array that are not NaN, in its order. Their indices are listed only if they are read.

    A copy, and any part but the whole, is plain `Observations`, whose columns may be replaced.

    Attributes:
        array: Contiguous, and the user's own memory where that is possible.
        known: Where it is not NaN, or None if that is everywhere.
    """

    weights = None

    def __init__(self, array: Tensor, labels: Labels | None = None) -> None:
        self.shape = check_shape(array.shape)
        self.array = array.contiguous()
        self.labels = labels
        self.known: Tensor | None = None
        self._count = array.numel()
        if self.array.sum().isfinite():  # one quick pass rules out gaps and infinities
            return
        self._refuse_infinities()
        known = self.array.isnan().logical_not_()
        self._count = int(known.count_nonzero())
        self.known = known if self._count < array.numel() else None
        if not self._count:
            raise ValueError("the data has no known entries; give at least one that is not NaN or masked")

    def _refuse_infinities(self) -> None:
        if not self.array.nansum().isfinite() and (infinite := self.array.isinf()).any():
            where = tuple(infinite.nonzero()[0].tolist())
            raise ValueError(
                f"the data must be finite, but is infinite at {where}; correct it or make it NaN"
            )

    @functools.cached_property
    def indices(self) -> Tensor:  # type: ignore[override]
        with torch.inference_mode(False):
            indices = torch.empty(len(self), len(self.shape), dtype=torch.int64, device=self.array.device)
            for first in range(0, len(self), CHUNK):
                indices[first : first + CHUNK] = self._indices_of(self._range(slice(first, first + CHUNK)))
        return indices

    @functools.cached_property
    def values(self) -> Tensor:  # type: ignore[override]
        with torch.inference_mode(False):
            if self.known is None:
                return self.array.view(-1)
            room = large_empty([len(self)], self.array.dtype, self.array.device)
            return torch.index_select(self.array.view(-1), 0, self._places, out=room)

    def at_entries(self, cells: Tensor) -> Tensor:
        """The numbers that another array of this shape has in the known cells."""
        return cells.reshape(-1) if self.known is None else cells.reshape(-1).index_select(0, self._places)

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, entries: slice | ArrayLike | Set[int]) -> Observations:
        if isinstance(entries, slice) and range(len(self))[entries] == range(len(self)):
            return self
        if isinstance(entries, slice):
            chosen = self._range(entries)
        else:
            chosen = positions(entries, len(self), "entries").to(self.array.device)
        values = self.values[chosen]  # which checks their range
        return self._listed(self._indices_of(chosen % len(self)), values)

    def __copy__(self) -> Observations:
        return self._listed(self.indices, self.values)

    def to(
        self, device: torch.device | str | torch.dtype | None = None, dtype: torch.dtype | None = None
    ) -> "DenseObservations":
        device, dtype = destination(device, dtype)
        array = sent(self.array, device, dtype)
        if array is self.array:
            return self
        try:
            return DenseObservations(array, self.labels)
        except ValueError:
            raise ValueError(f"the data overflows {dtype}; rescale it or use dtype=torch.float64") from None

    def to_dense(self) -> Tensor:
        return self.array.clone()

    def with_values(self, values: Tensor) -> "DenseObservations":
        array = values if self.known is None else self.array.masked_scatter(self.known, values)
        return DenseObservations(array.view(self.shape), self.labels)

    @functools.cached_property
    def _places(self) -> Tensor:
        """The place of each entry among all cells."""
        assert self.known is not None
        dtype = torch.int32 if self.known.numel() < 2**31 else torch.int64
        with torch.inference_mode(False):
            places = large_empty([len(self)], dtype, self.known.device)
            filled = 0
            for number, part in enumerate(self.known.view(-1).split(CHUNK)):
                found = (
                    torch.from_numpy(np.flatnonzero(part.numpy())) if part.is_cpu else part.nonzero()[:, 0]
                )
                places[filled : filled + len(found)] = found.add_(number * CHUNK)
                filled += len(found)
        return places

    def _range(self, entries: slice) -> Tensor:
        chosen = range(len(self))[entries]
        return chosen.start + chosen.step * torch.arange(len(chosen), device=self.array.device)

    def _indices_of(self, entries: Tensor) -> Tensor:
        places = entries if self.known is None else self._places[entries].long()
        strides = [math.prod(self.shape[mode + 1 :]) for mode in range(len(self.shape))]
        return torch.stack([places // stride % size for stride, size in zip(strides, self.shape)], dim=1)

    def _listed(self, indices: Tensor, values: Tensor) -> Observations:
        listed = Observations.__new__(Observations)
        vars(listed).update(
            shape=self.shape, labels=self.labels, indices=indices, values=values, weights=None
        )
        return listed


def as_observations(data: Any) -> Any:
    """An array, a tensor or a DataArray with NaN in its gaps, as its known entries. All else is as given."""
    if not is_array(data):
        return data
    if is_instance(data, "xarray", "DataArray"):
        entries = DenseObservations(as_array(data.to_numpy(), "data"), coordinate_labels(data))
    else:
        entries = DenseObservations(as_array(data, "data"))
    return entries if len(entries) >= _LEAST_KNOWN * entries.array.numel() else copy.copy(entries)


def is_array(data: object) -> bool:
    strided = isinstance(data, Tensor) and data.layout == torch.strided
    return strided or isinstance(data, np.ndarray) or is_instance(data, "xarray", "DataArray")


def coordinate_labels(array: "xr.DataArray") -> Labels:
    """The names of its dimensions, and their coordinates where those are distinct."""
    coordinates = (array.indexes.get(name) for name in array.dims)
    return Labels([each if each is not None and each.is_unique else None for each in coordinates], array.dims)
