"""Arrays and tables with gaps: take out the known entries, and give back the same kind, filled."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray
from torch import Tensor

from ._labels import Labels, mode_number
from ._observations import Observations

Predictor = Callable[[Tensor], Tensor]

CHUNK = 1 << 20  # cells predicted at a time


class Gaps(ABC):
    """The known entries of a container, and the way back into it."""

    data: Observations

    @abstractmethod
    def fill(self, predict: Predictor) -> Any:
        """A copy of the container with its gaps set by `predict`, which maps (B, N) indices to B values."""

    def mode(self, key: int | str) -> int:
        """The number of the mode that has this name or number."""
        labels = self.data.labels
        return mode_number(key, len(self.data.shape), None if labels is None else labels.names)

    def _predicted(self, predict: Predictor, indices: NDArray[Any], dtype: np.dtype[Any]) -> NDArray[Any]:
        values = np.empty(len(indices), dtype)
        for start in range(0, len(indices), CHUNK):
            chunk = torch.tensor(indices[start : start + CHUNK], device=self.data.indices.device)
            values[start : start + CHUNK] = _cast(predict(chunk).detach().cpu().double().numpy(), dtype)
        return values


def unpack(x: Any, *, modes: Sequence[Hashable] | None = None, value: Hashable | None = None) -> Gaps:
    """Open a NumPy or masked array, tensor, DataArray, long DataFrame, Series or nested list."""
    if _is(x, "pandas", "DataFrame"):
        return _FrameGaps(x, modes, value)
    if modes is not None or value is not None:
        raise ValueError(f"modes and value name the columns of a DataFrame, but x is a {type(x).__name__}")
    if _is(x, "pandas", "Series"):
        return _SeriesGaps(x)
    if _is(x, "xarray", "DataArray"):
        return _DataArrayGaps(x)
    if _is(x, "xarray", "Dataset"):
        raise TypeError("complete one variable of a Dataset at a time, or stack them with .to_dataarray()")
    sparse = scipy.sparse.issparse(x) or (isinstance(x, Tensor) and x.layout != torch.strided)
    if sparse or isinstance(x, Observations):
        raise TypeError(
            "sparse data has no gaps to fill in place: give Observations to torchcp.fit_completion"
        )
    if isinstance(x, Tensor):
        return _TensorGaps(x)
    if isinstance(x, list | tuple):
        return _ArrayGaps(np.array(x, dtype=np.float64))  # None becomes NaN
    if not hasattr(x, "__array__"):
        raise TypeError(f"expected an array, a tensor or a DataFrame with gaps, got {type(x).__name__}")
    return _ArrayGaps(np.asanyarray(x))


def absent_cells(missing: NDArray[np.bool_]) -> Iterator[NDArray[np.int64]]:
    """The indices of the true cells of a mask, a bounded number at a time."""
    flat = missing.reshape(-1)
    for start in range(0, flat.size, CHUNK):
        if (cells := start + np.flatnonzero(flat[start : start + CHUNK])).size:
            yield np.stack(np.unravel_index(cells, missing.shape), axis=1)


class _ArrayGaps(Gaps):
    def __init__(self, array: NDArray[Any], labels: Labels | None = None) -> None:
        if array.dtype.kind not in "biuf":
            raise TypeError(f"expected real numbers, got dtype {array.dtype}: convert with .astype(float)")
        self._array = array
        plain = np.asarray(array)
        self._missing = np.ma.getmaskarray(array) | np.isnan(plain)
        self.data = Observations.from_dense(plain, ~self._missing, labels=labels)

    def fill(self, predict: Predictor) -> Any:
        filled = self._array.copy(order="K")
        plain = np.asarray(filled)
        for indices in absent_cells(self._missing):
            plain[tuple(indices.T)] = self._predicted(predict, indices, plain.dtype)
        if isinstance(filled, np.ma.MaskedArray):
            return np.ma.MaskedArray(plain, mask=False, fill_value=filled.fill_value)
        return filled


class _DataArrayGaps(_ArrayGaps):
    def __init__(self, array: Any) -> None:
        self._source = array
        coordinates = [array.indexes.get(name) for name in array.dims]
        distinct = [index if index is not None and index.is_unique else None for index in coordinates]
        super().__init__(array.to_numpy(), Labels(distinct, names=array.dims))

    def fill(self, predict: Predictor) -> Any:
        return self._source.copy(data=super().fill(predict))


class _TensorGaps(Gaps):
    def __init__(self, tensor: Tensor) -> None:
        self._tensor = tensor.detach()
        self.data = Observations.from_dense(self._tensor)

    def fill(self, predict: Predictor) -> Tensor:
        filled = self._tensor.clone()
        for cells in absent_cells(filled.isnan().cpu().numpy()):  # only floats can have gaps
            indices = torch.as_tensor(cells, device=filled.device)
            largest = torch.finfo(filled.dtype).max
            values = predict(indices).detach().to(filled).clamp(-largest, largest)
            filled[indices.unbind(1)] = values
        return filled


class _FrameGaps(Gaps):
    def __init__(self, frame: Any, modes: Sequence[Hashable] | None, value: Hashable | None) -> None:
        from torchcp.data._frame import choose_columns, code_rows, numbers

        modes, self._value = choose_columns(frame.columns, modes, value)
        indices, labels = code_rows(frame, modes)
        values = numbers(frame[self._value])
        self._frame, self._missing = frame, np.isnan(values)
        self._wanted = indices[self._missing]
        shape = tuple(int(size) for size in indices.max(axis=0, initial=-1) + 1)
        self.data = Observations(indices[~self._missing], values[~self._missing], shape, labels=labels)

    def fill(self, predict: Predictor) -> Any:
        filled = self._frame.copy()
        column = filled[self._value].copy()
        dtype = getattr(column.dtype, "numpy_dtype", column.dtype)  # nullable types wrap a NumPy type
        if not isinstance(dtype, np.dtype) or dtype.kind not in "biuf":
            column, dtype = column.astype(object), np.dtype(np.float64)
        column.iloc[np.flatnonzero(self._missing)] = self._predicted(predict, self._wanted, dtype)
        filled[self._value] = column.array
        return filled


class _SeriesGaps(_FrameGaps):
    def __init__(self, series: Any) -> None:
        if series.index.nlevels < 2:
            raise ValueError("a Series needs a MultiIndex with one level for each of two or more modes")
        self._series = series
        frame = series.index.to_frame(index=False)
        frame.insert(frame.shape[1], "_".join(map(str, frame.columns)), series.array)  # a name not in use
        super().__init__(frame, None, None)

    def fill(self, predict: Predictor) -> Any:
        return super().fill(predict)[self._value].set_axis(self._series.index).rename(self._series.name)


def _is(x: Any, module: str, name: str) -> bool:
    """Test for a class of an optional library without importing it."""
    return isinstance(x, getattr(sys.modules.get(module), name, ()))


def _cast(values: NDArray[np.float64], dtype: np.dtype[Any]) -> NDArray[Any]:
    """The nearest values that the type can hold."""
    if dtype.kind == "b":
        return values > 0.5
    if dtype.kind == "f":
        return (
            values if dtype.itemsize >= 8 else values.clip(np.finfo(dtype).min, np.finfo(dtype).max)
        ).astype(dtype)
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    # As a float, the largest 64-bit integer rounds up and out of range.
    return (
        values.round().clip(low, high if dtype.itemsize < 8 else np.nextafter(float(high), 0)).astype(dtype)
    )
