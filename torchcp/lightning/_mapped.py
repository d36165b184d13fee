"""Entries that stay on disk."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .._base.arguments import check_count, check_shape
from ..data._observations import Observations
from ._blocks import part_of


class MappedEntries:
    """Entries in a folder of .npy files, of which each rank maps only its own range into memory.

    The folder holds indices.npy of shape (Q, N), values.npy of shape (Q,) and, if there are weights,
    weights.npy. Indices that are int64 and values of the model's dtype are never copied. The files are
    not written to, and repeated coordinates each count.

    Args:
        folder: Where the files are.
        shape: The size of each mode.

    Examples:
        >>> folder = getfixture("tmp_path")
        >>> np.save(folder / "indices.npy", [[0, 0], [1, 1], [2, 0]])
        >>> np.save(folder / "values.npy", [1.0, 2.0, 3.0])
        >>> MappedEntries(folder, (3, 2)).shard(1, 2).values.tolist()
        [2.0, 3.0]
    """

    def __init__(self, folder: str | os.PathLike[str], shape: Sequence[int]) -> None:
        self.folder, self.shape = Path(folder).expanduser(), check_shape(shape)

    def __repr__(self) -> str:
        return f"MappedEntries({str(self.folder)!r}, shape={self.shape})"

    def shard(self, rank: int = 0, world_size: int = 1) -> Observations:
        """One of `world_size` consecutive ranges of the entries. It may be empty."""
        if check_count(rank, "rank", 0) >= check_count(world_size, "world_size"):
            raise ValueError(f"rank must be below world_size={world_size}, got {rank}")
        names = ["indices.npy", "values.npy"] + ["weights.npy"] * (self.folder / "weights.npy").exists()
        # Copy on write, because PyTorch shares the memory of writable arrays only.
        arrays = [np.load(self.folder / name, mmap_mode="c", allow_pickle=False) for name in names]
        if arrays[0].ndim != 2 or any(array.shape != arrays[0].shape[:1] for array in arrays[1:]):
            shapes = ", ".join(f"{name} {array.shape}" for name, array in zip(names, arrays))
            raise ValueError(f"{self.folder}: each file must have one row for each entry, got {shapes}")
        own = part_of(len(arrays[0]), rank, world_size)
        # The constructor wants an entry, which an empty shard borrows for the while.
        indices, values, *weights = (array[own.start : max(own.stop, own.start + 1)] for array in arrays)
        data = Observations(indices, values, self.shape, weights[0] if weights else None, "keep")
        return data[: own.stop - own.start]
