"""Arrays and tables with gaps: take out the known entries, and give back the same kind, filled."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from .._base.frames import is_instance
from .._base.precision import wide, widened
from ._columns import Columns
from ._dense import coordinate_labels
from ._encoding import Encoding
from ._labels import Labels, mode_number
from ._observations import Observations
from ._sentinels import Sentinel, find_sentinel, without
from ._times import following_labels, with_missing_steps

if TYPE_CHECKING:
    import xarray as xr

Predictor = Callable[[Tensor], Tensor]
Reshape = Callable[[Tensor], Any]  # from a number for each known entry, to a container with NaN in the gaps
Flags = NDArray[np.bool_]

CHUNK = 1 << 20  # cells predicted at a time


class Future(NamedTuple):
    """The steps that follow a container's own.

    Attributes:
        past: The known entries, with a slice for each step of the time in `mode`.
        fill: Gives a container of those steps alone. In the indices that it asks for, they count from 0.
    """

    past: Observations
    mode: int
    horizon: int
    fill: Callable[[Predictor], Any]


class Gaps(ABC):
    """The known entries of a container, and the way back into it.

    Attributes:
        ordered: The modes that are known to be time.
        table: The kinds of value that were given, and what else a table tells.
        summary, columns: For a wide table, how it was understood, and the columns that are its last mode.
    """

    data: Observations
    ordered: Sequence[int] = ()
    table: Columns = Columns()
    summary: str | None = None
    columns: np.ndarray | None = None

    @abstractmethod
    def fill(self, predict: Predictor, left: Flags | None = None) -> Any:
        """A copy of the container with its gaps set by `predict`, which maps (B, N) indices to B values.

        `left` flags those of the `cells` that stay as they are.
        """

    @abstractmethod
    def cells(self) -> NDArray[np.int64]:
        """The indices of the gaps, shape (gaps, N)."""

    @abstractmethod
    def reshape(self) -> Reshape:
        """It can be pickled."""

    @abstractmethod
    def future(self, horizon: int) -> Future: ...

    def grid(self) -> Flags | None:
        """For an array, the mask of its gaps."""
        return None

    def within(self, where: ArrayLike) -> Flags:
        """For each of the `cells`, what a mask that broadcasts against the container says of it."""
        return checked_mask(where, self.data.shape)[tuple(self.cells().T)]

    def sentinel(self) -> Sentinel | None:
        """A known value that looks like a code for a gap."""
        places = None if self.columns is None else self.data.indices[:, -1].numpy()
        return find_sentinel(widened(self.data.values).cpu().numpy(), places, self.columns)

    def mode(self, key: int | str) -> int:
        """The number of the mode that has this name or number."""
        labels = self.data.labels
        return mode_number(key, len(self.data.shape), None if labels is None else labels.names)

    def predicted(self, predict: Predictor, indices: NDArray[np.int64]) -> NDArray[np.float64]:
        values = np.empty(len(indices))
        for start in range(0, len(indices), CHUNK):
            chunk = torch.tensor(indices[start : start + CHUNK], device=self.data.indices.device)
            values[start : start + CHUNK] = predict(chunk).detach().cpu().double().numpy()
        return values


def checked_mask(where: ArrayLike, shape: Sequence[int]) -> Flags:
    mask = where.detach().cpu().numpy() if isinstance(where, Tensor) else np.asarray(where)
    if mask.dtype.kind not in "biufO" or not np.isin(mask, (0, 1)).all():
        raise ValueError("where must hold only True and False, or 1 and 0; compare it, as in where=depth > 0")
    try:
        return np.broadcast_to(mask.astype(bool), shape)
    except ValueError:
        raise ValueError(
            f"where must broadcast to the shape {tuple(shape)}, got shape {mask.shape}"
        ) from None


def array_gaps(x: Any, codes: Sequence[float]) -> Gaps:
    if is_instance(x, "xarray", "DataArray"):
        return ComplexGaps(x, codes) if x.dtype.kind == "c" else _DataArrayGaps(x, codes)
    if is_instance(x, "xarray", "Dataset"):
        raise TypeError("complete one variable of a Dataset at a time, or stack them with .to_dataarray()")
    sparse = any(is_instance(x, "scipy.sparse", name) for name in ("sparray", "spmatrix")) or (
        isinstance(x, Tensor) and x.layout != torch.strided
    )
    if sparse or isinstance(x, Observations):
        raise TypeError(
            "sparse data has no gaps to fill in place: give Observations to torchcp.fit_completion"
        )
    if isinstance(x, Tensor):
        return ComplexGaps(x, codes) if x.is_complex() else _TensorGaps(x, codes)
    if isinstance(x, list | tuple):  # None becomes NaN
        x = np.array(x, np.complex128 if np.iscomplexobj(x) else np.float64)
    if not hasattr(x, "__array__"):
        raise TypeError(f"expected an array, a tensor or a DataFrame with gaps, got {type(x).__name__}")
    return (ComplexGaps if np.iscomplexobj(x) else _ArrayGaps)(np.asanyarray(x), codes)


def absent_cells(missing: NDArray[np.bool_]) -> Iterator[NDArray[np.int64]]:
    """The indices of the true cells of a mask, a bounded number at a time."""
    flat = missing.reshape(-1)
    for start in range(0, flat.size, CHUNK):
        if (cells := start + np.flatnonzero(flat[start : start + CHUNK])).size:
            yield np.stack(np.unravel_index(cells, missing.shape), axis=1)


def _without(missing: Flags, left: Flags | None) -> Flags:
    """The mask of the gaps, without those that are left."""
    if left is not None:
        missing = missing.copy()
        missing[missing.copy()] = ~left
    return missing


class _ArrayGaps(Gaps):
    def __init__(self, array: np.ndarray, codes: Sequence[float], labels: Labels | None = None) -> None:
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

    def grid(self) -> Flags:
        return self._missing

    def fill(self, predict: Predictor, left: Flags | None = None) -> Any:
        filled, missing = self._array.copy(order="K"), _without(self._missing, left)
        plain = np.asarray(filled)
        fills = [self.predicted(predict, indices) for indices in absent_cells(missing)]
        plain[missing] = self._storable(np.concatenate([[], *fills]))
        if isinstance(filled, np.ma.MaskedArray):
            return np.ma.MaskedArray(
                plain, np.ma.getmaskarray(filled) & ~missing, fill_value=filled.fill_value
            )
        return filled

    def reshape(self) -> Reshape:
        return partial(_as_array, self._missing)

    def future(self, horizon: int) -> Future:
        return Future(self.data, 0, horizon, partial(self._following, (horizon, *self.data.shape[1:])))

    def _following(self, shape: tuple[int, ...], predict: Predictor) -> np.ndarray:
        cells = np.argwhere(np.ones(shape, bool))
        return self._storable(self.predicted(predict, cells)).reshape(shape)

    def _storable(self, fills: NDArray[np.floating]) -> np.ndarray:
        return Encoding(self._array.dtype.newbyteorder("=")).avoiding(self._codes).encode(fills)


class _DataArrayGaps(_ArrayGaps):
    def __init__(self, array: "xr.DataArray", codes: Sequence[float]) -> None:
        self._source = array
        super().__init__(array.to_numpy(), codes, coordinate_labels(array))

    def within(self, where: ArrayLike) -> Flags:
        return super().within(_aligned(where, self._source))

    def fill(self, predict: Predictor, left: Flags | None = None) -> Any:
        return self._source.copy(data=super().fill(predict, left))

    def reshape(self) -> Reshape:
        import xarray as xr

        source = self._source
        like = partial(xr.DataArray, coords=source.coords.copy(), dims=source.dims, name=source.name)
        return partial(_as_array, self._missing, like=like)

    def future(self, horizon: int) -> Future:
        past, source = self.data, self._source
        mode, labels = following_labels(past.labels, horizon)
        if past.labels is not None and (longer := with_missing_steps(past.labels)) is not None:
            indices = past.indices.clone()
            indices[:, longer[1]] = torch.from_numpy(longer[2])[indices[:, longer[1]]]
            shape = [size if own is None else len(own) for own, size in zip(longer[0], past.shape)]
            past = Observations(indices, past.values, shape, labels=longer[0])
        time = source.dims[mode]
        blank = source.isel({time: [0] * horizon})
        blank = blank.drop_vars([name for name, each in blank.coords.items() if time in each.dims])
        blank = blank if labels is None else blank.assign_coords({time: labels.rename(time)})
        return Future(
            past, mode, horizon, lambda predict: blank.copy(data=self._following(blank.shape, predict))
        )

    def _storable(self, fills: NDArray[np.floating]) -> np.ndarray:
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

    def grid(self) -> Flags:
        return self._missing.cpu().numpy()

    def reshape(self) -> Reshape:
        return partial(_as_array, self.grid(), like=partial(_as_tensor, self._tensor.device))

    def future(self, horizon: int) -> Future:
        dtype = self._tensor.dtype if self._tensor.is_floating_point() else torch.get_default_dtype()
        every = self._missing.new_ones(horizon, *self._tensor.shape[1:])
        return Future(
            self.data,
            0,
            horizon,
            lambda predict: predict(every.nonzero()).view(every.shape).to(every.device, dtype),
        )

    def fill(self, predict: Predictor, left: Flags | None = None) -> Tensor:
        filled = self._tensor.clone()
        for cells in absent_cells(_without(self.grid(), left)):
            indices = torch.as_tensor(cells, device=filled.device)
            values, whole = wide(predict(indices).detach()), not filled.is_floating_point()
            limits = torch.iinfo(filled.dtype) if whole else torch.finfo(filled.dtype)
            filled[indices.unbind(1)] = (
                (values.round() if whole else values).clamp(limits.min, limits.max).to(filled)
            )
        return filled


class ComplexGaps(_ArrayGaps):
    """The real and the imaginary parts are a last mode. A number is a gap if either of them is."""

    def __init__(self, x: Any, codes: Sequence[float]) -> None:
        self._source = x
        self._own = x.numpy(force=True) if isinstance(x, Tensor) else getattr(x, "values", x)
        plain = np.asarray(self._own)
        gaps = np.ma.getmaskarray(self._own) | np.isnan(plain) | np.isin(plain, codes)
        super().__init__(np.where(gaps[..., None], np.nan, np.stack([plain.real, plain.imag], -1)), ())

    def grid(self) -> Flags:
        return self._missing[..., 0]

    def within(self, where: ArrayLike) -> Flags:
        return super().within(checked_mask(_aligned(where, self._source), self._own.shape)[..., None])

    def fill(self, predict: Predictor, left: Flags | None = None) -> Any:
        parts, filled, gaps = (
            super().fill(predict, left),
            self._own.copy(),
            _without(self._missing, left)[..., 0],
        )
        filled[gaps] = parts[gaps] @ [1, 1j]
        if isinstance(self._source, Tensor):
            return torch.from_numpy(filled).to(self._source.device)
        return filled if isinstance(self._source, np.ndarray) else self._source.copy(data=filled)


def _as_array(missing: Flags, numbers: Tensor, like: Callable[[np.ndarray], Any] = np.asarray) -> Any:
    array = np.full(missing.shape, np.nan)
    array[~missing] = numbers.cpu().numpy()
    return like(array)


def _as_tensor(device: torch.device, array: np.ndarray) -> Tensor:
    return torch.from_numpy(array).to(device, torch.get_default_dtype())


def _aligned(where: Any, like: Any) -> ArrayLike:
    """A DataArray goes by the names of its dimensions and by its coordinates."""
    if not (is_instance(where, "xarray", "DataArray") and is_instance(like, "xarray", "DataArray")):
        return where
    if strangers := set(where.dims) - set(like.dims):
        raise ValueError(f"where has the dimensions {list(strangers)}, which are not among {list(like.dims)}")
    try:
        return where.reindex_like(like).broadcast_like(like).transpose(*like.dims)
    except ValueError as error:
        raise ValueError(f"where must have the coordinates of the data: {error}") from None
