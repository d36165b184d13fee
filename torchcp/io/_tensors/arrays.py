"""Arrays in NumPy, MATLAB and Matrix Market files."""

import io
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from ..._base import MAX_MODE_SIZE
from .._contents import Contents, Options, ReadError
from .._files import check_archive, check_unpacked, reading
from .._text.decoding import Text, read_text
from .dense import choose_array, dense_contents, listed_contents, stored_contents
from .gridded import mat73_contents


def npy_contents(path: Path, options: Options) -> Contents:
    with reading(path, "a .npy file of numbers"):
        # Mapping checks the declared shape against the file's size before anything is allocated.
        array = np.lib.format.open_memmap(path, mode="r")
    check_unpacked(path, array.nbytes)
    return dense_contents(path, array, "value")


def npz_contents(path: Path, options: Options) -> Contents:
    with reading(path, "a .npz file of numbers"):
        check_archive(path)
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            if not options.values and {"format", "shape", "data"} <= set(archive):
                matrix = scipy.sparse.load_npz(path)
                return stored_contents(path, matrix, "value")
            if not options.values and {"indices", "values", "shape"} <= set(archive):
                return listed_contents(
                    path, archive["indices"], archive["values"], archive["shape"], 0, "value"
                )
            name = choose_array(path, {name: _member_shape(archive, name) for name in archive}, options)
            return dense_contents(path, archive[name], name)


def mat_contents(path: Path, options: Options) -> Contents:
    with reading(path, "a MATLAB file"), path.open("rb") as file:
        if scipy.io.matlab.matfile_version(file)[0] == 2:
            return mat73_contents(path, options)
        found = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(file)}
        # Tensor Toolbox keeps its tensors in objects, whose shape does not show here.
        shapes = {
            name: (2, 2) if kind in ("struct", "object") else shape for name, (shape, kind) in found.items()
        }
        name = choose_array(
            path, {n: shapes[n] for n in found if found[n][1] not in ("char", "cell")}, options
        )
        if found[name][1] != "sparse":
            check_unpacked(path, 8 * math.prod(found[name][0]))
        array = scipy.io.loadmat(file, variable_names=[name], **_SPARSE_ARRAYS)[name]
        if scipy.sparse.issparse(array):
            return stored_contents(path, array, name)
        members = array.dtype.names or ()
        if {"subs", "vals", "size"} <= set(members):
            return listed_contents(
                path, array["subs"].item(), array["vals"].item(), array["size"].item(), 1, name
            )
        return dense_contents(path, array["data"].item() if "data" in members else array, name)


def mtx_contents(path: Path, options: Options) -> Contents:
    text = read_text(path, options.encoding, labelled=False).with_plain_spaces()
    data = re.sub(rb"(?m)^[ \t]+|[ \t]+$", b"", text.data).lstrip() + b"\n"
    with reading(path, "a Matrix Market file"):
        _check_market(Text(path, data))
        matrix = scipy.io.mmread(io.BytesIO(data), **_SPARSE_ARRAYS)
    contents = (
        stored_contents(path, matrix, "value")
        if scipy.sparse.issparse(matrix)
        else dense_contents(path, matrix, "value")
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
