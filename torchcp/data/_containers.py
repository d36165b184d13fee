"""Arrays and tables with gaps: take out the known entries, and give back the same kind, filled."""

import dataclasses
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._base import check_choice, wide, widened
from ._encoding import Encoding
from ._labels import Labels, mode_number
from ._observations import Observations
from ._sentinels import Sentinel, find_sentinel, without

Predictor = Callable[[Tensor], Tensor]

CHUNK = 1 << 20  # cells predicted at a time
_FRAMES = (("pandas", "DataFrame"), ("polars", "DataFrame"), ("pyarrow", "Table"))


class Gaps(ABC):
    """The known entries of a container, and the way back into it.

    Attributes:
        ordered: The modes that are known to be time.
        summary, columns: For a wide table, how it was understood, and the columns that are its last mode.
    """

    data: Observations
    ordered: Sequence[int] = ()
    summary: str | None = None
    columns: NDArray[Any] | None = None

    @abstractmethod
    def fill(self, predict: Predictor) -> Any:
        """A copy of the container with its gaps set by `predict`, which maps (B, N) indices to B values."""

    @abstractmethod
    def cells(self) -> NDArray[np.int64]:
        """The indices of the gaps, shape (gaps, N)."""

    def sentinel(self) -> Sentinel | None:
        """A known value that looks like a code for a gap."""
        places = None if self.columns is None else self.data.indices[:, -1].numpy()
        return find_sentinel(widened(self.data.values).cpu().numpy(), places, self.columns)

    def mode(self, key: int | str) -> int:
        """The number of the mode that has this name or number."""
        labels = self.data.labels
        return mode_number(key, len(self.data.shape), None if labels is None else labels.names)

    def predicted(self, predict: Predictor, indices: NDArray[Any]) -> NDArray[np.float64]:
        values = np.empty(len(indices))
        for start in range(0, len(indices), CHUNK):
            chunk = torch.tensor(indices[start : start + CHUNK], device=self.data.indices.device)
            values[start : start + CHUNK] = predict(chunk).detach().cpu().double().numpy()
        return values


def unpack(
    x: Any,
    *,
    modes: Sequence[Hashable] | None = None,
    value: Any = None,
    table: Any = None,
    missing: Any = None,
    fill: Any = "empty",
) -> Gaps:
    """Open a NumPy or masked array, tensor, DataArray, DataFrame, Series or nested list."""
    check_choice(fill, "fill", ("empty", "absent"))
    if missing is not None and np.asarray(missing).dtype.kind not in "iuf":
        raise TypeError(f"missing must be one or more numbers, such as -999, got {missing!r}")
    codes = [] if missing is None else np.ravel(missing).astype(float).tolist()
    framed = any(is_instance(x, *kind) for kind in _FRAMES)
    if not framed and (modes is not None or value is not None or table is not None):
        raise ValueError(
            f"modes, value and table are for the columns of a DataFrame, but x is a {type(x).__name__}"
        )
    if framed or is_instance(x, "pandas", "Series") or is_instance(x, "polars", "Series"):
        from ._tables.gaps import Request, table_gaps  # pandas is slow to import

        return table_gaps(x, Request(modes=modes, value=value, table=table, fill=fill), codes)
    if is_instance(x, "xarray", "DataArray"):
        return _DataArrayGaps(x, codes)
    if is_instance(x, "xarray", "Dataset"):
        raise TypeError("complete one variable of a Dataset at a time, or stack them with .to_dataarray()")
    sparse = scipy.sparse.issparse(x) or (isinstance(x, Tensor) and x.layout != torch.strided)
    if sparse or isinstance(x, Observations):
        raise TypeError(
            "sparse data has no gaps to fill in place: give Observations to torchcp.fit_completion"
        )
    if isinstance(x, Tensor):
        return _TensorGaps(x, codes)
    if isinstance(x, list | tuple):
        return _ArrayGaps(np.array(x, dtype=np.float64), codes)  # None becomes NaN
    if not hasattr(x, "__array__"):
        raise TypeError(f"expected an array, a tensor or a DataFrame with gaps, got {type(x).__name__}")
    return _ArrayGaps(np.asanyarray(x), codes)


def absent_cells(missing: NDArray[np.bool_]) -> Iterator[NDArray[np.int64]]:
    """The indices of the true cells of a mask, a bounded number at a time."""
    flat = missing.reshape(-1)
    for start in range(0, flat.size, CHUNK):
        if (cells := start + np.flatnonzero(flat[start : start + CHUNK])).size:
            yield np.stack(np.unravel_index(cells, missing.shape), axis=1)


class _ArrayGaps(Gaps):
    def __init__(self, array: NDArray[Any], codes: Sequence[float], labels: Labels | None = None) -> None:
        if array.dtype.kind not in "biuf":
            raise TypeError(f"expected real numbers, got dtype {array.dtype}: convert with .astype(float)")
        self._array, self._codes = array, codes
        plain = np.asarray(array)
        self._missing = np.ma.getmaskarray(array) | np.isnan(plain)
        if codes:
            self._missing |= (
                np.isnan(without(plain, codes)) if plain.dtype.kind == "f" else np.isin(plain, codes)
            )
        self.data = Observations.from_dense(plain, ~self._missing, labels=labels)

    def cells(self) -> NDArray[np.int64]:
        return np.argwhere(self._missing)

    def fill(self, predict: Predictor) -> Any:
        filled = self._array.copy(order="K")
        plain = np.asarray(filled)
        fills = [self.predicted(predict, indices) for indices in absent_cells(self._missing)]
        plain[self._missing] = self._storable(np.concatenate([[], *fills]))
        if isinstance(filled, np.ma.MaskedArray):
            return np.ma.MaskedArray(plain, mask=False, fill_value=filled.fill_value)
        return filled

    def _storable(self, fills: NDArray[np.float64]) -> NDArray[Any]:
        return Encoding(self._array.dtype.newbyteorder("=")).avoiding(self._codes).encode(fills)


class _DataArrayGaps(_ArrayGaps):
    def __init__(self, array: Any, codes: Sequence[float]) -> None:
        self._source = array
        coordinates = [array.indexes.get(name) for name in array.dims]
        distinct = [index if index is not None and index.is_unique else None for index in coordinates]
        super().__init__(array.to_numpy(), codes, Labels(distinct, names=array.dims))

    def fill(self, predict: Predictor) -> Any:
        return self._source.copy(data=super().fill(predict))

    def _storable(self, fills: NDArray[np.float64]) -> NDArray[Any]:
        """Fills that survive the encoding with which xarray will save them."""
        source, own = self._source, self._array.dtype
        attributes = source.attrs | {key: item for key, item in source.encoding.items() if item is not None}
        for key in {"scale_factor", "add_offset"} - set(source.encoding):  # the array was never unpacked
            attributes.pop(key, None)
        encoding = Encoding.of(source.encoding.get("dtype", own), attributes).avoiding(self._codes)
        known = (self.data.values.numpy() - encoding.offset) / encoding.scale
        if np.mean((encoding.low <= known) & (known <= encoding.high)) < 0.5:  # attributes of other units
            encoding = dataclasses.replace(encoding, low=-np.inf, high=np.inf)
        return super()._storable(encoding.surviving(fills, own, source.name or "the array"))


class _TensorGaps(Gaps):
    def __init__(self, tensor: Tensor, codes: Sequence[float]) -> None:
        self._tensor, self._missing = tensor.detach(), tensor.isnan()
        for code in codes:
            self._missing |= tensor == code
        self.data = Observations.from_dense(self._tensor, ~self._missing)

    def cells(self) -> NDArray[np.int64]:
        return self._missing.nonzero().cpu().numpy()

    def fill(self, predict: Predictor) -> Tensor:
        filled = self._tensor.clone()
        for cells in absent_cells(self._missing.cpu().numpy()):
            indices = torch.as_tensor(cells, device=filled.device)
            values, whole = wide(predict(indices).detach()), not filled.is_floating_point()
            limits = torch.iinfo(filled.dtype) if whole else torch.finfo(filled.dtype)
            filled[indices.unbind(1)] = (
                (values.round() if whole else values).clamp(limits.min, limits.max).to(filled)
            )
        return filled


def is_instance(x: Any, module: str, name: str) -> bool:
    """Test for a class of an optional library without importing it."""
    return isinstance(x, getattr(sys.modules.get(module), name, ()))
