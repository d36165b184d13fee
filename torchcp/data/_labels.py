"""The user's own names for the modes of a tensor and for the slices of each."""

import datetime
import operator
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._base.records import Record

if TYPE_CHECKING:
    import pandas as pd

# How each Python type of label is written as JSON and read back. Subclasses precede their bases.
_CODECS: dict[type, tuple[Callable[[Any], object], Callable[[Any], Hashable]]] = {
    bool: (bool, bool),
    int: (int, int),
    float: (float.hex, float.fromhex),
    bytes: (bytes.hex, bytes.fromhex),
    datetime.datetime: (datetime.datetime.isoformat, datetime.datetime.fromisoformat),
    datetime.date: (datetime.date.isoformat, datetime.date.fromisoformat),
    datetime.time: (datetime.time.isoformat, datetime.time.fromisoformat),
}


class Labels:
    """One array of distinct labels, or None, for each mode of a tensor.

    ``labels[mode][index]`` is the label of a slice, and ``mode`` is a number or a name.
    The arrays are read-only NumPy arrays. The slices of a mode without labels go by their indices.

    Args:
        per_mode: for each mode, its labels in index order, or None.
        names: the modes' names.

    Examples:
        >>> labels = Labels([["ann", "bob"], [1990, 2005, 2020]], names=["user", "year"])
        >>> labels["user"][1]
        'bob'
        >>> labels.encode("year", [2020, 1990])
        array([2, 0])
    """

    def __init__(
        self, per_mode: Iterable[Iterable[Hashable] | None], names: Iterable[Hashable] | None = None
    ) -> None:
        self._arrays = tuple(None if labels is None else _as_array(labels).copy() for labels in per_mode)
        self.names = None if names is None else tuple(map(str, names))
        if self.names is not None and not len(self) == len(self.names) == len(set(self.names)):
            raise ValueError(f"names must hold {len(self)} distinct names, one a mode; got {self.names}")
        self._lookups: dict[Hashable, Any] = {}  # built on first use
        for mode, array in enumerate(self._arrays):
            if array is None:
                continue
            array.flags.writeable = False
            if not (lookup := self._lookup(mode)).is_unique:
                repeated = lookup[lookup.duplicated()].tolist()[0]
                raise ValueError(
                    f"the labels of {mode_title(self, mode)} must be distinct; {repeated!r} repeats"
                )

    def __len__(self) -> int:
        return len(self._arrays)

    def __iter__(self) -> Iterator[np.ndarray | None]:
        return iter(self._arrays)

    def __getitem__(self, mode: int | str) -> np.ndarray | None:
        return self._arrays[self.mode(mode)]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Labels):
            return NotImplemented
        return (len(self), self.names) == (len(other), other.names) and all(
            ours is theirs if ours is None or theirs is None else np.array_equal(ours, theirs)
            for ours, theirs in zip(self, other)
        )

    def __reduce__(self) -> tuple[object, ...]:
        return Labels, (self._arrays, self.names)

    def __repr__(self) -> str:
        sizes = (None if array is None else len(array) for array in self)
        modes = ", ".join(f"{name}: {size}" for name, size in zip(self.names or range(len(self)), sizes))
        return f"Labels({modes})"

    def mode(self, key: int | str) -> int:
        """The number of the mode that has this name or number."""
        return mode_number(key, len(self), self.names)

    def check(self, shape: Sequence[int]) -> None:
        """Raise a ValueError unless there is one label for each slice of a tensor of this shape."""
        if len(shape) != len(self):
            raise ValueError(f"there are labels for {len(self)} modes, but the shape is {tuple(shape)}")
        for mode, (array, size) in enumerate(zip(self, shape)):
            if array is not None and len(array) != size:
                raise ValueError(f"{mode_title(self, mode)} has size {size} but {len(array)} labels")

    def encode(
        self, mode: int | str, labels: Iterable[Hashable], *, unknown: Literal["error", "mark"] = "error"
    ) -> NDArray[np.int64]:
        """The indices of a sequence of labels. With ``unknown="mark"``, a label never seen gets -1."""
        if unknown not in ("error", "mark"):
            raise ValueError(f"unknown must be 'error' or 'mark', got {unknown!r}")
        mode, wanted = self.mode(mode), _as_array(labels)
        if self[mode] is None:
            if wanted.size and wanted.dtype.kind not in "iu":
                raise ValueError(
                    f"{mode_title(self, mode)} has no labels: give its slices as integer indices"
                )
            indices = np.maximum(wanted.astype(np.int64), -1)
        else:
            indices = self._lookup(mode).get_indexer(wanted).astype(np.int64)
        if unknown == "error" and (strangers := wanted[indices < 0]).size:
            known = self[mode]
            hint = "" if known is None else f"; its labels look like {known[:3].tolist()}"
            raise ValueError(f"{mode_title(self, mode)} has no label {strangers[:1].tolist()[0]!r}{hint}")
        return indices

    def decode(self, mode: int | str, indices: ArrayLike) -> np.ndarray:
        """The labels of an array or tensor of indices, in the same shape."""
        array, indices = self[mode], np.asarray(_on_host(indices))
        if array is None:
            return indices
        if indices.size == 0:
            return np.empty(indices.shape, array.dtype)
        if indices.min() < 0 or indices.max() >= len(array):
            raise IndexError(f"indices of {mode_title(self, self.mode(mode))} must lie in [0, {len(array)})")
        return array[indices]

    def extended(self, mode: int | str, new_labels: Iterable[Hashable]) -> "Labels":
        """A copy in which the labels that a mode lacks follow its own, so that no index changes."""
        import pandas as pd

        mode, new = self.mode(mode), _as_array(new_labels)
        if self[mode] is None:
            raise ValueError(f"{mode_title(self, mode)} has no labels to extend")
        new = new[self.encode(mode, new, unknown="mark") < 0]
        longer = (
            self._lookup(mode).append(pd.Index(new, tupleize_cols=False).unique()) if new.size else self[mode]
        )
        return Labels([longer if n == mode else array for n, array in enumerate(self)], self.names)

    def describe(self) -> Record:
        """The labels as plain JSON data, from which `from_description` rebuilds them exactly."""
        return {
            "names": None if self.names is None else list(self.names),
            "modes": [None if array is None else _describe(array) for array in self],
        }

    @classmethod
    def from_description(cls, description: Record) -> "Labels":
        """The inverse of `describe`."""
        return cls([mode and _rebuild(mode) for mode in description["modes"]], description["names"])

    def _lookup(self, mode: int) -> "pd.Index":
        """A hash table from label to index."""
        if mode not in self._lookups:
            import pandas as pd

            self._lookups[mode] = pd.Index(self._arrays[mode], tupleize_cols=False)
        return self._lookups[mode]


def mode_title(labels: Labels, mode: int) -> str:
    """How a message names a mode."""
    return f"mode {mode}" if labels.names is None else f"mode {labels.names[mode]!r}"


def mode_number(key: int | str, order: int, names: Sequence[Hashable] | None) -> int:
    """The number of the mode that has this name or number, among ``order`` modes."""
    if isinstance(key, str):
        if names is None:
            raise ValueError(f"the modes have no names: give a number in place of {key!r}")
        if key not in names:
            raise ValueError(f"there is no mode {key!r}; the modes are {list(names)}")
        return list(names).index(key)
    if not -order <= operator.index(key) < order:
        raise IndexError(f"there is no mode {key} in a tensor of order {order}")
    return operator.index(key) % order


def _on_host(values: Any) -> Any:
    return values.detach().cpu().numpy() if hasattr(values, "detach") else values


def _as_array(labels: object) -> np.ndarray:
    """A one-dimensional array, in which text is held as Python strings."""
    if isinstance(labels, str | bytes) or not isinstance(labels, Iterable):
        raise TypeError(f"expected a sequence of labels, got {labels!r}: put it in a list")
    # np.array would turn ["a", 1] into text.
    array = np.asarray(_on_host(labels)) if hasattr(labels, "dtype") else np.fromiter(labels, dtype=object)
    if array.ndim != 1:
        raise ValueError(f"labels must be one-dimensional, got shape {array.shape}")
    numbers = array.dtype.kind == "O" and array.size and isinstance(array[0], int | float | np.generic)
    if numbers and len(set(map(type, array))) == 1:
        typed = np.array(array.tolist())
        # Integers on both sides of 2**63 would become floats, and lose digits.
        array = array if typed.dtype.kind == "f" and isinstance(array[0], int) else typed
    return array.astype(object) if array.dtype.kind in "UST" else array


def _describe(array: np.ndarray) -> Record:
    if array.dtype.kind in "mM":
        values = array.astype(np.int64).tolist()
    elif array.dtype.kind in "biu":
        values = array.tolist()
    else:
        values = [_describe_label(label) for label in array.tolist()]
    return {"dtype": str(array.dtype), "values": values}


def _describe_label(label: Any) -> str | list[object]:
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, str):
        return label
    if hasattr(label, "freqstr") and hasattr(label, "ordinal"):  # a pandas Period
        return ["period", [label.ordinal, label.freqstr]]
    if hasattr(label, "closed_left"):  # a pandas Interval, as from pandas.cut
        return ["interval", [_describe_label(label.left), _describe_label(label.right), label.closed]]
    for kind, (write, _) in _CODECS.items():
        if isinstance(label, kind):
            return [kind.__name__, write(label)]
    raise TypeError(f"cannot save the label {label!r}: convert such labels to strings, numbers or dates")


def _rebuild_label(description: Any) -> Hashable:
    if not isinstance(description, list):
        return description
    import pandas as pd

    kind, value = description
    if kind == "period":
        return pd.Period(ordinal=value[0], freq=value[1])
    if kind == "interval":
        left, right = (pd.Index([_rebuild_label(end)])[0] for end in value[:2])  # dates become Timestamps
        return pd.Interval(left, right, value[2])
    return next(read for known, (_, read) in _CODECS.items() if known.__name__ == kind)(value)


def _rebuild(description: Record) -> np.ndarray:
    values = map(_rebuild_label, description["values"])
    dtype = np.dtype(description["dtype"])
    if dtype.kind not in "biufmMO":
        raise ValueError(f"labels cannot have dtype {dtype}")
    return np.fromiter(values, dtype=np.int64 if dtype.kind in "mM" else dtype).astype(dtype)
