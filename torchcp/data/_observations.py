"""The known entries of a tensor."""

import copy
import math
from collections.abc import Sequence, Set
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.utils.data._utils.collate import default_collate_fn_map

from .._base.arguments import (
    as_floats,
    as_indices,
    as_tensor,
    check_choice,
    check_count,
    check_mode,
    check_range,
    check_shape,
)
from .._base.frames import as_pandas, is_arrow, is_instance
from .._base.memory import check_memory
from .._base.precision import sent
from ._checks import (
    DUPLICATES,
    Duplicates,
    cell_keys,
    count_distinct,
    destination,
    merge_duplicates,
    per_entry,
    positions,
)
from ._labels import Labels

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl
    import pyarrow as pa
    from scipy.sparse import sparray, spmatrix


class Observations:
    """The known entries of a tensor of order two or more. An entry that is not listed is missing.

    Args:
        indices: Zero-based coordinates, shape (Q, N).
        values: Finite values, shape (Q,). Integers become float64; a zero is data.
        shape: The size of each mode.
        weights: Non-negative factors on each entry's loss, shape (Q,).
        duplicates: What becomes of repeated coordinates. "mean" takes the weighted mean and adds the
            weights, "sum" adds the values and averages the weights, "keep" lets each repeat count.
        labels: The user's own name for each index.

    Attributes:
        times: The time of each entry, in the parts of a split that was given times; or else None.

    Examples:
        >>> data = Observations([[0, 1], [2, 0]], [1.5, 0.0], (3, 2))
        >>> len(data), data.shape
        (2, (3, 2))
    """

    times: "pd.Index | None" = None

    def __init__(
        self,
        indices: Any,
        values: Any,
        shape: Sequence[int],
        weights: Any = None,
        duplicates: Duplicates = "error",
        *,
        labels: Labels | None = None,
    ) -> None:
        check_choice(duplicates, "duplicates", DUPLICATES)
        self.shape = check_shape(shape)
        indices = as_indices(indices, len(self.shape)).long()
        if indices.ndim != 2:
            raise ValueError(f"indices must have shape (entries, modes), got {tuple(indices.shape)}")
        values = per_entry(values, "values", indices)
        if len(indices) == 0:
            raise ValueError("the data has no known entries; give at least one that is not NaN or masked")
        check_range(indices, self.shape)
        if weights is not None:
            weights = per_entry(weights, "weights", indices, signed=False)
            if not weights.any():
                raise ValueError("all weights are zero, which leaves no known entries; make some positive")
        if labels is not None:
            labels = labels if isinstance(labels, Labels) else Labels(labels)
            labels.check(self.shape)
        self.labels = labels
        self.indices, self.values, self.weights = merge_duplicates(
            indices, values, weights, self.shape, duplicates
        )

    @classmethod
    def from_dense(
        cls,
        x: ArrayLike,
        mask: ArrayLike | None = None,
        *,
        weights: ArrayLike | None = None,
        labels: Labels | None = None,
    ) -> "Observations":
        """The entries of an array that are not NaN, not masked, and True in `mask`.

        `weights` is broadcast to the shape of `x`.

        Examples:
            >>> Observations.from_dense([[1.0, float("nan")], [0.0, 4.0]]).values.tolist()
            [1.0, 0.0, 4.0]
        """
        x, known = known_cells(x, mask)
        check_shape(x.shape)
        indices = known.nonzero().contiguous()
        if weights is not None:
            weights = as_floats(weights, "weights").to(x.device)
            if weights.ndim > x.ndim or any(
                w not in (1, n) for w, n in zip(weights.shape[::-1], x.shape[::-1])
            ):
                raise ValueError(f"weights must have the shape {tuple(x.shape)}, got {tuple(weights.shape)}")
            weights = weights.expand(x.shape)[indices.unbind(1)]
        return cls(indices, x[indices.unbind(1)], x.shape, weights, "keep", labels=labels)

    @classmethod
    def from_sparse(
        cls, s: "Tensor | sparray | spmatrix", *, duplicates: Duplicates = "error"
    ) -> "Observations":
        """The stored entries of a PyTorch or SciPy sparse array, stored zeros included."""
        return cls(*stored_entries(s), duplicates=duplicates)

    @classmethod
    def from_frame(
        cls,
        df: "pd.DataFrame | pl.DataFrame | pa.Table",
        modes: Sequence[str] | None = None,
        value: str | None = None,
        *,
        table: Literal["wide", "long"] | None = None,
        weight: str | None = None,
        duplicates: Duplicates = "error",
        labels: Labels | None = None,
        unknown: Literal["error", "drop"] = "error",
    ) -> "Observations":
        """The rows of a long DataFrame: a column of labels for each mode, and a column of values.

        Its columns and the options are understood as in `torchcp.read`, and it may be of polars.
        A row with an empty value adds its labels but no entry. Given `labels`, the table is coded
        with them, so that its indices agree with those of an earlier table or model.

        A frame with no column of values is a log of clicks. Each row is an entry of value 1, and repeats
        are kept unless `duplicates` merges them.
        """
        from .._tables.request import Request  # pandas is slow to import
        from .._tables.table import FrameTable  # pandas is slow to import
        from .._tables.understanding import understand  # pandas is slow to import

        if not (is_instance(df, "pandas", "DataFrame") or is_arrow(df)):
            raise TypeError(f"expected a pandas or polars DataFrame, got {type(df).__name__}")
        request = Request(
            modes=modes,
            value=value,
            table=table,
            weight=weight,
            duplicates=duplicates,
            labels=labels,
            unknown=unknown,
        )
        layout = understand(FrameTable(as_pandas(df), footer=True), request)
        return cls(*layout.entries(duplicates), labels=layout.labels)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, entries: slice | ArrayLike | Set[int]) -> "Observations":
        """The entries chosen by a slice, a mask or a list of positions. There may be none."""
        if not isinstance(entries, slice):
            entries = positions(entries, len(self), "entries").to(self.indices.device)
        part = copy.copy(self)
        part.indices, part.values = self.indices[entries], self.values[entries]
        part.weights = None if self.weights is None else self.weights[entries]
        if self.times is not None:
            part.times = self.times[entries if isinstance(entries, slice) else entries.cpu().numpy()]
        return part

    def __getitems__(self, entries: Sequence[int]) -> list[tuple[Tensor, ...]]:
        """For a `DataLoader`, whose batches are then `(indices, values)`, and any weights."""
        part = self[list(entries)]
        return list(zip(part.indices, part.values, *([] if part.weights is None else [part.weights])))

    __iter__ = None  # slicing never runs out, so Python's fallback iteration would mislead

    def __repr__(self) -> str:
        share = len(self) / math.prod(self.shape)
        return (
            f"Observations(shape={self.shape}, known={len(self):,} ({100 * share:.3g}%), {self.values.dtype})"
        )

    def to(
        self, device: torch.device | str | torch.dtype | None = None, dtype: torch.dtype | None = None
    ) -> "Observations":
        """The same entries on another device, or with values of another floating-point dtype."""
        device, dtype = destination(device, dtype)
        moved = copy.copy(self)
        moved.indices, moved.values = self.indices.to(device), sent(self.values, device, dtype)
        moved.weights = None if self.weights is None else sent(self.weights, device, dtype)
        narrowed = moved.values.itemsize < self.values.itemsize and not moved.values.is_meta
        if narrowed and any(n is not None and n.isinf().any() for n in (moved.values, moved.weights)):
            raise ValueError(f"the data overflows {dtype}; rescale it or use dtype=torch.float64")
        return moved

    def to_dense(self) -> Tensor:
        """The full array, with NaN where an entry is missing."""
        check_memory(self.shape, self.values.itemsize, self.values.device, "use .indices and .values")
        dense = self.values.new_full(self.shape, math.nan)
        return dense.index_put_(self.indices.unbind(1), self.values)

    def with_values(self, values: Tensor) -> "Observations":
        """The same cells with other values, which are not checked."""
        changed = copy.copy(self)
        changed.values = values
        return changed

    def split(
        self, fraction: float, seed: int = 0, *, fibers: int | None = None
    ) -> tuple["Observations", "Observations"]:
        """Hold out a random `fraction` of the entries, and return (the rest, those held out).

        The repeats of a cell count once, and stay together. With `fibers`, that fraction of whole fibers
        along the given mode is held out instead.

        Examples:
            >>> train, test = Observations.from_dense(torch.ones(5, 4)).split(0.2, seed=0)
            >>> len(train), len(test)
            (16, 4)
        """
        if not 0 < fraction < 1:
            raise ValueError(f"fraction must lie strictly between 0 and 1, got {fraction}")
        if fibers is None:
            keys = cell_keys(self.indices, self.shape)
        else:
            keys = fiber_keys(self, check_mode(fibers, len(self.shape)))
        count = count_distinct(keys)
        if count < 2:
            raise ValueError("a split needs at least two entries or fibers, one for each part")
        held = np.zeros(count, dtype=bool)
        chosen = min(max(round(fraction * count), 1), count - 1)
        random = np.random.default_rng(check_count(seed, "seed", 0))
        held[random.choice(count, chosen, replace=False, shuffle=False)] = True
        flags = torch.from_numpy(held).to(self.indices.device)
        if fibers is not None or count < len(self):
            flags = flags[keys.unique(return_inverse=True)[1]]
        return self[~flags], self[flags]


def _collate(parts: Sequence[Observations], **options: object) -> list[Tensor]:
    """The same batch from single entries, which a `ConcatDataset` asks for."""
    columns = zip(*((part.indices, part.values, part.weights) for part in parts))
    return [torch.cat(column) for column in columns if any(each is not None for each in column)]


default_collate_fn_map[Observations] = _collate


def fiber_keys(data: Observations, mode: int) -> Tensor:
    """A number for each entry, shared by those in the same fiber along `mode`."""
    others = [other for other in range(len(data.shape)) if other != mode]
    return cell_keys(data.indices[:, others], [data.shape[other] for other in others])


def stored_entries(
    s: "Tensor | sparray | spmatrix",
) -> tuple[Tensor | np.ndarray, Tensor | np.ndarray, tuple[int, ...]]:
    """The coordinates, values and shape of a sparse array."""
    if isinstance(s, Tensor) and s.layout != torch.strided:
        if s.dense_dim():
            raise ValueError("hybrid sparse tensors are not supported; make every dimension sparse")
        coo = s.detach().to_sparse_coo()
        # The public accessors need coalescing, which would add duplicates up in silence.
        return coo._indices().T.contiguous(), coo._values(), tuple(s.shape)  # noqa: SLF001
    if hasattr(s, "tocoo"):
        matrix = s.tocoo()
        return np.stack(matrix.coords, axis=1), matrix.data, s.shape
    raise TypeError(
        f"expected a PyTorch or SciPy sparse array, got {type(s).__name__}; for a dense array use from_dense"
    )


def as_array(x: ArrayLike, name: str) -> Tensor:
    """A dense array as floats, with NaN where it is masked."""
    if hasattr(x, "tocoo") or getattr(x, "layout", torch.strided) != torch.strided:
        raise TypeError(f"{name} is sparse; use from_sparse")
    if isinstance(x, np.ma.MaskedArray):
        return as_floats(x.data, name).masked_fill(as_tensor(np.ma.getmaskarray(x), "mask"), math.nan)
    return as_floats(x, name)


def known_cells(x: ArrayLike, mask: ArrayLike | None, name: str = "x") -> tuple[Tensor, Tensor]:
    """A dense array as floats, and where it is known."""
    x = as_array(x, name)
    known = ~x.isnan()
    if mask is not None:
        mask = as_tensor(mask, "mask").to(x.device)
        if mask.shape != x.shape:
            raise ValueError(f"mask must have the shape {tuple(x.shape)}, got {tuple(mask.shape)}")
        if mask.dtype != torch.bool and not ((mask == 0) | (mask == 1)).all():
            raise ValueError("mask must hold True (known) and False only; pass other numbers as weights=")
        known &= mask.bool()
    return x, known
