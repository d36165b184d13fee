"""Arrays that a library has read, as the contents of a file."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._base.arguments import MAX_ORDER
from .._contents import Contents, Options, ReadError
from .._files import weigh

if TYPE_CHECKING:
    from scipy.sparse import sparray, spmatrix


def choose_array(path: Path, shapes: Mapping[str, Sequence[int]], options: Options) -> str:
    """The array that is named, or else the only one with two or more modes."""
    if len(options.values) > 1:
        raise ReadError(f"{path}: one array of this kind of file is read at a time; give value= once")
    for name in options.values:
        if name not in shapes:
            raise ReadError(f"{path}: there is no array {name!r}; the arrays are {list(shapes)}")
        return str(name)
    tensors = [name for name, shape in shapes.items() if sum(size > 1 for size in shape) >= 2]
    if len(tensors) > 1 or not (tensors or len(shapes) == 1):
        raise ReadError(f"{path}: it holds the arrays {tensors or list(shapes)}; name the tensor with value=")
    return (tensors or list(shapes))[0]


def weigh_cells(path: Path, shape: Sequence[int]) -> None:
    """Each cell of an array becomes a float and an index in each mode, and both are copied once."""
    weigh(path, math.prod(shape) * (32 + 16 * len(shape)))


def floats(path: Path, array: np.ndarray) -> NDArray[np.floating]:
    if array.dtype.kind not in "biuf":
        raise ReadError(f"{path}: expected an array of real numbers, found dtype {array.dtype}")
    return np.array(
        array, dtype=np.float32 if array.dtype.kind == "f" and array.itemsize <= 4 else np.float64
    )


def dense_contents(path: Path, array: np.ndarray, name: str) -> Contents:
    if not 2 <= array.ndim <= MAX_ORDER:
        raise ReadError(f"{path}: expected an array of 2 to {MAX_ORDER} modes, found shape {array.shape}")
    weigh_cells(path, array.shape)
    array = floats(path, array)
    known = ~np.isnan(array)
    indices = np.argwhere(known)
    return Contents(
        path=path,
        indices=indices,
        values=array[known],
        shape=array.shape,
        where=lambda cell: f"cell {tuple(indices[cell].tolist())}",
        value=name,
        dense=True,
    )


def stored_contents(path: Path, matrix: "sparray | spmatrix", name: str) -> Contents:
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)  # SciPy's conversions trust the index arrays
    weigh_cells(path, (matrix.nnz, 1))
    entries = matrix.tocoo()
    return listed_contents(
        path, np.stack([entries.row, entries.col], axis=1), entries.data, entries.shape, 0, name
    )


def listed_contents(
    path: Path, indices: np.ndarray, values: np.ndarray, shape: ArrayLike, base: int, name: str
) -> Contents:
    sizes, values = tuple(int(size) for size in np.ravel(shape)), floats(path, values).ravel()
    if indices.shape != (len(values), len(sizes)):
        raise ReadError(
            f"{path}: indices of shape {indices.shape} do not suit {len(values)} values in {sizes}"
        )
    if not ((indices >= base) & (indices < np.add(sizes, base)) & (indices % 1 == 0)).all():
        raise ReadError(
            f"{path}: the indices must be whole numbers within the shape {sizes}, counted from {base}"
        )
    return Contents(
        path=path, indices=indices.astype(np.int64) - base, values=values, shape=sizes, value=name
    )
