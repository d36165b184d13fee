"""MATLAB files. Version 7.3 is HDF5, and SciPy reads the earlier ones."""

import io
import math
import struct
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from .._contents import Contents, Options
from .._files import reading, weigh
from .dense import choose_array, dense_contents, listed_contents, stored_contents, weigh_cells
from .hdf5 import datasets, library

HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15  # types of element
_STRUCT, _OBJECT, _SPARSE = 2, 3, 5  # classes of matrix


def mat_version(path: Path) -> int:
    """0 for version 4, 1 for versions 5 to 7, and 2 for 7.3."""
    with path.open("rb") as file:
        return scipy.io.matlab.matfile_version(file)[0]


def mat_contents(path: Path, options: Options) -> Contents:
    with reading(path, "a MATLAB file"):
        name, parts = _read_hdf5(path, options) if mat_version(path) == 2 else _read(path, options)
        if {"subs", "vals", "size"} <= set(parts):
            return listed_contents(path, parts["subs"], parts["vals"], parts["size"], 1, name)
        array = parts["data" if "data" in parts else ""]
        return (stored_contents if scipy.sparse.issparse(array) else dense_contents)(path, array, name)


def _read(path: Path, options: Options) -> tuple[str, dict[str, Any]]:
    """The variable's name, and its fields; or the array itself, under the name ""."""
    weigh(path, 2 * path.stat().st_size)
    with path.open("rb") as file:
        found = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(file)}
        # Tensor Toolbox keeps its tensors in objects, whose shape does not show here.
        shapes = {
            name: (2, 2) if kind in ("struct", "object") else shape for name, (shape, kind) in found.items()
        }
        name = choose_array(
            path, {n: shapes[n] for n in found if found[n][1] not in ("char", "cell")}, options
        )
        if found[name][1] != "sparse":
            weigh_cells(path, found[name][0])
        source = (
            _unpacked(path, dict(scipy.io.matlab.varmats_from_mat(file))[name]) if mat_version(path) else file
        )
        array = scipy.io.loadmat(source, variable_names=[name], spmatrix=False)[name]
    fields = {field: array[field].item() for field in array.dtype.names or () if array.size == 1}
    return name, fields | {"": array}


def _unpacked(path: Path, variable: io.BytesIO) -> io.BytesIO:
    """A file of one variable, uncompressed and checked, since SciPy allocates what any header asks for."""
    header, data = variable.read(HEADER_BYTES), variable.read()
    order = "<" if header.endswith(b"IM") else ">"
    if struct.unpack_from(f"{order}I", data)[0] == _COMPRESSED:
        size = 8 + struct.unpack(f"{order}2I", zlib.decompressobj().decompress(data[8:], 8))[1]
        weigh(path, 8 * size)
        data = (stream := zlib.decompressobj()).decompress(data[8:], size + 1)
        if len(data) > size or stream.unused_data:
            raise ValueError("a variable is longer than it declares")
    _check_matrices(path, memoryview(data), order)
    return io.BytesIO(header + data)


def _check_matrices(path: Path, data: memoryview, order: str) -> list[memoryview]:
    """The elements that are no matrices, once each matrix has shown room for the cells that it declares."""
    start, others = 0, []
    while start + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}2I", data, start)
        small = kind >> 16  # up to four bytes lie within the tag
        body = data[start + 4 : start + 4 + small] if small else data[start + 8 : start + 8 + size]
        if not small and len(body) < size:
            raise ValueError("an element ends too soon")
        start += 8 if small else 8 + size + -size % 8
        if kind != _MATRIX:
            others.append(body)
        elif len(parts := _check_matrices(path, body, order)) > 2 and len(parts[1]) % 4 == 0:
            category = struct.unpack_from(f"{order}I", parts[0])[0] & 255
            cells = math.prod(np.frombuffer(parts[1], f"{order}i4").tolist())
            if category in (_STRUCT, _OBJECT):
                cells *= len(parts[-1]) // max(struct.unpack(f"{order}i", parts[-2])[0], 1) or 1
            if category != _SPARSE and category < 16 and cells > len(body):
                raise ValueError(f"an array declares {cells:,} cells in {len(body):,} bytes")
    return others


def _read_hdf5(path: Path, options: Options) -> tuple[str, dict[str, Any]]:
    """MATLAB stores an array transposed, and a sparse matrix or an object's fields as a group."""
    with library().File(path, "r") as file:
        numeric = {name: d for name, d in datasets(file).items() if d.dtype.kind in "biuf"}
        found = {name: d for name, d in numeric.items() if d.attrs.get("MATLAB_class") != b"char"}
        shapes = {name.partition("/")[0]: (2, 2) if "/" in name else d.shape for name, d in found.items()}
        name = choose_array(path, {name: shape for name, shape in shapes.items() if name[0] != "#"}, options)
        members = {key.partition("/")[2]: d for key, d in found.items() if key.partition("/")[0] == name}
        order = max(member.ndim for member in members.values())
        weigh_cells(path, (sum(member.size for member in members.values()), *[1] * (order - 1)))
        parts = {key: member[()].T for key, member in members.items()}
        if "MATLAB_sparse" in file[name].attrs:
            shape = int(file[name].attrs["MATLAB_sparse"]), len(parts["jc"]) - 1
            stored = parts["data"], parts["ir"].astype(np.int64), parts["jc"].astype(np.int64)
            parts = {"": scipy.sparse.csc_array(stored, shape)}
    return name, parts
