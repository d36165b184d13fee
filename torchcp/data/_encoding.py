"""How numbers are stored: a type, and the CF conventions' packing, valid range and codes for a gap."""

import dataclasses
import math
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .._base.warnings import DataWarning, warn
from ._sentinels import without


@dataclasses.dataclass(frozen=True)
class Encoding:
    """A value is `stored * scale + offset`. The codes and the range are in stored numbers."""

    dtype: np.dtype
    codes: tuple[float, ...] = ()
    scale: float = 1.0
    offset: float = 0.0
    low: float = -math.inf
    high: float = math.inf

    @classmethod
    def of(cls, dtype: DTypeLike, attributes: Mapping[Any, Any]) -> "Encoding":
        """The encoding that a variable's attributes describe."""
        own = dtype = np.dtype(dtype).newbyteorder("=")
        unsigned = attributes.get("_Unsigned", "")
        kind = {"true": "u", "false": "i"}.get(str(np.ravel(unsigned).astype(str)[0]).lower())
        if kind and own.kind in "iu":
            dtype = np.dtype(f"{kind}{own.itemsize}")

        def given(name: str) -> list[float]:
            numbers = np.ravel(attributes.get(name, []))
            try:
                numbers = numbers if numbers.dtype.kind in "iuf" else numbers.astype(float)
            except (TypeError, ValueError):  # such as the words "none" or "0 to 100"
                return []
            wrapped = own != dtype and numbers.dtype.kind in "iu"  # written in the type that is stored
            return [n.astype(dtype).item() if wrapped and n == n.astype(own) else n.item() for n in numbers]

        scale, offset = [*given("scale_factor"), 1.0][0], [*given("add_offset"), 0.0][0]
        if not (scale and math.isfinite(scale) and math.isfinite(offset)):
            raise ValueError(f"scale_factor {scale} and add_offset {offset} leave no values; correct them")
        ends = given("valid_range")
        if len(ends) != 2:
            ends = [[*given("valid_min"), -math.inf][0], [*given("valid_max"), math.inf][0]]
        if own.kind in "iu" and not any(isinstance(end, int) for end in ends):  # then it is of the values
            ends = sorted(round((end - offset) / scale, 2) for end in ends)
        low, high = ends if ends[0] < ends[1] else (-math.inf, math.inf)
        return cls(dtype, (*given("_FillValue"), *given("missing_value")), scale, offset, low, high)

    def avoiding(self, codes: Iterable[float]) -> "Encoding":
        """With further codes for a gap, given as values."""
        stored = [(code - self.offset) / self.scale for code in codes]
        stored = stored if self.dtype.kind == "f" else [round(code, 3) for code in stored]
        return dataclasses.replace(self, codes=(*self.codes, *stored))

    def decode(self, stored: np.ndarray) -> NDArray[np.floating]:
        """The values as floats, with NaN in the gaps."""
        stored, packed = stored.astype(self.dtype, copy=False), (self.scale, self.offset) != (1, 0)
        single = self.dtype.kind == "f" and self.dtype.itemsize <= 4 and not packed
        values: NDArray[np.floating] = stored.astype(np.float32 if single else np.float64)
        low, high = self._range()
        values[self._coded(stored) | (stored < low) | (stored > high)] = np.nan
        return values * self.scale + self.offset if packed else values

    def encode(self, values: np.ndarray, name: Hashable | None = None) -> np.ndarray:
        """The nearest stored numbers that are valid and no codes. With a `name`, clipping gives a warning."""
        wanted = (values.astype(np.float64) - self.offset) / self.scale
        if self.dtype.kind == "b":
            return wanted > 0.5
        low, high = self._range(finite=True)
        while low < high and self._coded(low):
            low = self._next(low, True)
        while low < high and self._coded(high):
            high = self._next(high, False)
        # As a float, the largest 64-bit integer rounds up and out of range.
        top = float(high) if float(high) <= high.item() else np.nextafter(float(high), 0)
        near = wanted if self.dtype.kind == "f" else wanted.round()
        stored = near.clip(float(low), top).astype(self.dtype).clip(low, high)
        while low < high and (coded := self._coded(stored)).any():
            stored[coded] = self._next(stored[coded], (wanted >= near)[coded])
        if name is not None and (clipped := np.count_nonzero((near < float(low)) | (near > float(high)))):
            least, most = sorted(float(end) * self.scale + self.offset for end in (low, high))
            warn(
                f"{clipped:,} of the {len(values):,} fills of {name!r} were clipped to the range from "
                f"{least:.7g} to {most:.7g}, which is all that its type and valid range can hold",
                DataWarning,
            )
        return stored

    def surviving(
        self, values: NDArray[np.floating], dtype: np.dtype, name: Hashable
    ) -> NDArray[np.floating]:
        """The nearest values that survive, also if a library packs them in the arithmetic of `dtype`."""
        stored = self.encode(values, name)
        near = self.decode(stored).astype(dtype if dtype.kind == "f" else np.float64)
        middle = near.dtype.type(sum(map(float, self._range(finite=True))) / 2 * self.scale + self.offset)
        for _ in range(4 if self.dtype.kind in "iu" else 0):  # rounding moves a value by a few steps at most
            again = ((near - self.offset) / self.scale).round()
            near = np.where(
                self.encode(again * np.float64(self.scale) + self.offset) == again,
                near,
                np.nextafter(near, middle),
            )
        return near

    def _range(self, *, finite: bool = False) -> tuple[Any, Any]:
        """The lowest and the highest valid number, in the stored type."""
        if self.dtype.kind == "b":
            return False, True
        if self.dtype.kind == "f":
            most = float(np.finfo(self.dtype).max) if finite else math.inf
            with np.errstate(over="ignore"):
                return self.dtype.type(max(self.low, -most)), self.dtype.type(min(self.high, most))
        limits = np.iinfo(self.dtype)
        low, high = (min(max(end, limits.min), limits.max) for end in (self.low, self.high))
        return self.dtype.type(math.ceil(low)), self.dtype.type(math.floor(high))

    def _coded(self, stored: np.ndarray | np.number) -> NDArray[np.bool_]:
        if self.dtype.kind == "f":
            return np.isnan(without(np.asarray(stored), self.codes)) & ~np.isnan(stored)
        low, high = map(int, self._range())
        whole = [int(code) for code in self.codes if low <= code <= high and code == int(code)]
        return np.isin(stored, np.array(whole, self.dtype))

    def _next(self, stored: np.ndarray | np.number, up: NDArray[np.bool_] | bool) -> Any:
        """The neighbouring number. That of a float's zero is a normal one, which no program takes for 0."""
        if self.dtype.kind != "f":
            return (stored.astype(np.int64) + np.where(up, 1, -1)).astype(self.dtype)
        step = np.maximum(abs(stored) * np.finfo(self.dtype).eps, np.finfo(self.dtype).tiny)
        return (stored + np.where(up, step, -step)).astype(self.dtype)
