"""Arrays in NumPy, MATLAB and Matrix Market files."""

import io
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse
from numpy.typing import NDArray

from .._arguments import MAX_MODE_SIZE, MAX_ORDER
from ._contents import Contents, Options, ReadError
from ._files import check_archive, check_unpacked, reading
from ._text import Text, read_text


def npy_contents(path: Path, options: Options) -> Contents:
    with reading(path, "a .npy file of numbers"):
        # Mapping checks the declared shape against the file's size before anything is allocated.
        array = np.lib.format.open_memmap(path, mode="r")
    check_unpacked(path, array.nbytes)
    return _dense(path, array, "value")


def npz_contents(path: Path, options: Options) -> Contents:
    with reading(path, "a .npz file of numbers"):
        check_archive(path)
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            if options.value is None and {"format", "shape", "data"} <= set(archive):
                matrix = scipy.sparse.load_npz(path)
                return _stored(path, matrix, "value")
            if options.value is None and {"indices", "values", "shape"} <= set(archive):
                return _listed(path, archive["indices"], archive["values"], archive["shape"], 0, "value")
            name = _variable(path, {name: _member_shape(archive, name) for name in archive}, options)
            return _dense(path, archive[name], name)


def mat_contents(path: Path, options: Options) -> Contents:
    with reading(path, "a MATLAB file"), path.open("rb") as file:
        if scipy.io.matlab.matfile_version(file)[0] == 2:
            raise ReadError(f"{path}: MATLAB's v7.3 format is not read; save the file again with -v7")
        found = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(file)}
        # Tensor Toolbox keeps its tensors in objects, whose shape does not show here.
        shapes = {
            name: (2, 2) if kind in ("struct", "object") else shape for name, (shape, kind) in found.items()
        }
        name = _variable(path, {n: shapes[n] for n in found if found[n][1] not in ("char", "cell")}, options)
        if found[name][1] != "sparse":
            check_unpacked(path, 8 * math.prod(found[name][0]))
        array = scipy.io.loadmat(file, variable_names=[name], **_SPARSE_ARRAYS)[name]
        if scipy.sparse.issparse(array):
            return _stored(path, array, name)
        members = array.dtype.names or ()
        if {"subs", "vals", "size"} <= set(members):
            return _listed(path, array["subs"].item(), array["vals"].item(), array["size"].item(), 1, name)
        return _dense(path, array["data"].item() if "data" in members else array, name)


def mtx_contents(path: Path, options: Options) -> Contents:
    text = read_text(path, options.encoding, labelled=False).with_plain_spaces()
    data = re.sub(rb"(?m)^[ \t]+|[ \t]+$", b"", text.data).lstrip() + b"\n"
    with reading(path, "a Matrix Market file"):
        _check_market(Text(path, data))
        matrix = scipy.io.mmread(io.BytesIO(data), **_SPARSE_ARRAYS)
    contents = (
        _stored(path, matrix, "value") if scipy.sparse.issparse(matrix) else _dense(path, matrix, "value")
    )
    contents.bases = (1, 1)
    return contents


# SciPy 1.15 added the choice of sparse arrays, which later versions want to be explicit.
_SPARSE_ARRAYS = {"spmatrix": False} if tuple(map(int, scipy.__version__.split(".")[:2])) >= (1, 15) else {}
_REAL = rb"[+-]?((\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|(?i:nan|inf))"


def _check_market(text: Text) -> None:
    """SciPy allocates what the header asks for, and reads 0,5 as 0 and 1x as 1."""
    rows, columns, entries, layout, field, _ = scipy.io.mminfo(io.BytesIO(text.data))
    if field == "complex":
        raise text.error("complex values are not read")
    if entries > 2 * len(text.data) or max(rows, columns) > MAX_MODE_SIZE:
        raise ReadError(
            f"{text.path}: its header promises more than the file holds, or than the limit on a mode"
        )
    body = next(rest.skip(1) for line, rest in text.lines() if line.strip() and not line.startswith("%"))
    words = [rb"\d+"] * (2 if layout == "coordinate" else 0)
    words += [] if field == "pattern" else [rb"[+-]?\d+" if "integer" in field else _REAL]
    if bad := re.compile(rb"(?m)^(?!" + rb"[ \t]+".join(words) + rb"$).+").search(text.data, body.offset):
        line = 1 + text.data.count(b"\n", 0, bad.start())
        raise text.error(
            f"{bad[0][:60].decode(errors='replace')!r} is not an entry of a {field} matrix", line
        )


def _member_shape(archive: Any, name: str) -> tuple[int, ...]:
    """The shape of an array in an archive, from its header alone. Arrays that are not numbers have none."""
    with archive.zip.open(f"{name}.npy") as member:
        old = np.lib.format.read_magic(member) == (1, 0)
        shape, _, dtype = (
            np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        )(member)
    if (
        not dtype.hasobject
        and math.prod(shape) * dtype.itemsize > archive.zip.getinfo(f"{name}.npy").file_size
    ):
        raise ValueError(f"{name} is smaller than its shape {shape}")
    return shape if dtype.kind in "biufc" else ()


def _variable(path: Path, shapes: Mapping[str, Sequence[int]], options: Options) -> str:
    if options.value is not None:
        if options.value not in shapes:
            raise ReadError(f"{path}: there is no array {options.value!r}; the arrays are {list(shapes)}")
        return str(options.value)
    tensors = [name for name, shape in shapes.items() if sum(size > 1 for size in shape) >= 2]
    if len(tensors) > 1 or not (tensors or len(shapes) == 1):
        raise ReadError(f"{path}: it holds the arrays {tensors or list(shapes)}; name the tensor with value=")
    return (tensors or list(shapes))[0]


def _floats(path: Path, array: NDArray[Any]) -> NDArray[Any]:
    if array.dtype.kind not in "biuf":
        raise ReadError(f"{path}: expected an array of real numbers, found dtype {array.dtype}")
    return np.array(
        array, dtype=np.float32 if array.dtype.kind == "f" and array.itemsize <= 4 else np.float64
    )


def _dense(path: Path, array: NDArray[Any], name: str) -> Contents:
    if not 2 <= array.ndim <= MAX_ORDER:
        raise ReadError(f"{path}: expected an array of 2 to {MAX_ORDER} modes, found shape {array.shape}")
    array = _floats(path, array)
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


def _stored(path: Path, matrix: Any, name: str) -> Contents:
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)  # SciPy's conversions trust the index arrays
    entries = matrix.tocoo()
    return _listed(path, np.stack([entries.row, entries.col], axis=1), entries.data, entries.shape, 0, name)


def _listed(
    path: Path, indices: NDArray[Any], values: NDArray[Any], shape: Any, base: int, name: str
) -> Contents:
    sizes, values = tuple(int(size) for size in np.ravel(shape)), _floats(path, values).ravel()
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
