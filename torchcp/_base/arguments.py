"""Conversion and checks of the arguments that every layer takes."""

import math
import numbers
import operator
from collections.abc import Collection, Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from .precision import wide

MAX_ORDER = 32
MAX_CELLS = 100_000_000  # to fill in one run, or to spell out from a model
MAX_MODE_SIZE = 2**31 - 1  # kernels hold indices as int32


def as_tensor(array: object, name: str) -> Tensor:
    """A detached tensor of the same numbers, which shares the input's memory where it can."""
    if isinstance(array, Tensor):
        return array.detach()
    if np.ma.is_masked(array):
        raise ValueError(f"{name} has masked elements; leave them out, or use Observations.from_dense")
    try:
        array = np.asarray(array)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biufc":
        raise TypeError(
            f"{name} must hold numbers, got dtype {array.dtype}; "
            "for a table with labels use Observations.from_frame"
        )
    dtype = np.dtype(np.float64) if array.dtype == np.longdouble else array.dtype.newbyteorder("=")
    strided = all(stride >= 0 and stride % array.itemsize == 0 for stride in array.strides)
    shareable = strided and array.flags.writeable and dtype == array.dtype
    return torch.from_numpy(array if shareable else array.astype(dtype))


def as_floats(array: object, name: str) -> Tensor:
    """Real numbers as float32 or float64, whichever holds them exactly."""
    tensor = as_tensor(array, name)
    if tensor.is_complex():
        raise TypeError(f"{name} must be real, got {tensor.dtype}; fit the real part or the magnitude")
    if not tensor.is_floating_point():
        return wide(tensor)
    return tensor if tensor.dtype == torch.float64 else tensor.float()


def as_indices(array: object, order: int, name: str = "indices") -> Tensor:
    """Integer coordinates of shape (..., order), as int32 or int64. Their range is not checked."""
    indices = array if isinstance(array, Tensor) else as_tensor(array, name)
    if indices.ndim == 1 and indices.shape[0] == 0:
        return indices.long().reshape(0, order)
    if indices.is_floating_point() or indices.is_complex() or indices.dtype == torch.bool:
        raise TypeError(f"{name} must be integers, got {indices.dtype}; convert them with .long()")
    if indices.ndim == 0 or indices.shape[-1] != order:
        hint = "; transpose them" if indices.ndim == 2 and indices.shape[0] == order else ""
        raise ValueError(
            f"{name} must have shape (..., {order}), one column for each mode, "
            f"got {tuple(indices.shape)}{hint}"
        )
    return indices if indices.dtype in (torch.int32, torch.int64) else indices.long()


class OutOfRangeError(IndexError, ValueError):
    """An index lies outside its mode."""


def check_range(indices: Tensor, shape: Sequence[int], name: str = "indices") -> None:
    """Raise unless every row of the (Q, N) indices lies inside the shape."""
    if len(indices) == 0:
        return
    low, high = torch.stack(torch.aminmax(indices)).tolist()
    if low >= 0 and high < min(shape):
        return
    for mode, (size, highest) in enumerate(zip(shape, _column_maxima(indices))):
        column = indices[:, mode]
        if low < 0 or highest >= size:
            for entry in ((column < 0) | (column >= size)).nonzero()[:1, 0].tolist():
                raise OutOfRangeError(
                    f"{name}[{entry}] has index {int(column[entry])}, out of range for mode {mode} of size "
                    f"{size}; indices are zero-based and never negative, so correct them or enlarge the shape"
                )


def _column_maxima(indices: Tensor) -> list[int]:
    """Over blocks of rows first, since a maximum down a narrow matrix is not vectorised."""
    whole = len(indices) - len(indices) % 256
    if whole:
        indices = torch.cat([indices[:whole].unflatten(0, (-1, 256)).amax(0), indices[whole:]])
    return indices.amax(0).tolist()


def check_count(value: object, name: str, minimum: int = 1) -> int:
    """The value as an int of at least `minimum`."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if operator.index(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")
    return operator.index(value)


def check_number(value: object, name: str, *, positive: bool = False) -> float:
    """The value as a finite float that is not negative."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real | Tensor):
        raise TypeError(f"{name} must be a number, got {value!r}")
    number = float(value)
    if not math.isfinite(number) or number < 0 or (positive and number == 0):
        raise ValueError(
            f"{name} must be finite and {'positive' if positive else 'not negative'}, got {value}"
        )
    return number


def check_flag(value: object, name: str) -> bool:
    """The value as a bool. Other things that Python takes for true, such as a list or "no", are slips."""
    plain = value.item() if isinstance(value, np.generic | np.ndarray | Tensor) and not value.ndim else value
    if plain is not None and not (isinstance(plain, int) and plain in (0, 1)):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(plain)


def check_choice(value: object, name: str, choices: Collection[object]) -> None:
    if not any(value is choice or (isinstance(value, str) and value == choice) for choice in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def check_shape(shape: Iterable[int]) -> tuple[int, ...]:
    if not isinstance(shape, Iterable):
        raise TypeError(f"shape must be a sequence of mode sizes, such as (50, 40, 30), got {shape!r}")
    sizes = tuple(check_count(size, "each size in shape") for size in shape)
    if not 2 <= len(sizes) <= MAX_ORDER:
        raise ValueError(f"shape must have between 2 and {MAX_ORDER} modes, got {sizes}")
    if max(sizes) > MAX_MODE_SIZE:
        raise ValueError(
            f"a mode holds at most {MAX_MODE_SIZE:,} indices, got shape {sizes}; "
            "number sparse ids consecutively, as Observations.from_frame does"
        )
    return sizes


def check_mode(mode: object, order: int, name: str = "mode") -> int:
    """A mode's number from 0; a negative one counts from the end."""
    number = check_count(mode, name, -order)
    if number >= order:
        raise ValueError(f"{name} must be below the tensor's order {order}, got {mode}")
    return number % order


def check_device(device: torch.device | str | int) -> torch.device:
    """The device, once it has shown that it can hold a number."""
    try:
        checked = torch.device(device)
        torch.zeros(1, device=checked).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:  # each back end has its own way
        reason = str(error).splitlines()[0].rstrip(".")
        raise ValueError(f'cannot compute on device {device!r} ({reason}); use device="cpu"') from None
    return checked


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise ValueError(f"level must lie strictly between 0 and 1, as in 0.9, got {level}")
