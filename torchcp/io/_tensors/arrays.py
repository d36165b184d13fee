"""Arrays in NumPy and Matrix Market files."""

import io
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from ..._base.arguments import MAX_MODE_SIZE
from .._contents import Contents, Options, ReadError
from .._files import reading, weigh
from .._text.decoding import Text, read_text
from .dense import choose_array, dense_contents, listed_contents, stored_contents, weigh_cells


def npy_contents(path: Path, options: Options) -> Contents:
    with reading(path, "a .npy file of numbers"):
        # Mapping checks the declared shape against the file's size before anything is allocated.
        array = np.lib.format.open_memmap(path, mode="r")
    return dense_contents(path, array, "value")


def npz_contents(path: Path, options: Options) -> Contents:
    with reading(path, "a .npz file of numbers"), path.open("rb") as file, np.load(file) as archive:
        shapes = {name: _member_shape(archive, name) for name in archive}
        weigh(path, sum(member.file_size for member in archive.zip.infolist()))
        sparse = {"format", "shape", "data"} <= set(shapes)
        listed = {"indices", "values", "shape"} <= set(shapes)
        if options.values or not (sparse or listed):
            weigh_cells(path, shapes[name := choose_array(path, shapes, options)])
            return dense_contents(path, archive[name], name)
        weigh(path, _LISTED_BYTES * sum(map(math.prod, shapes.values())))
        if sparse:
            return stored_contents(path, scipy.sparse.load_npz(path), "value")
        return listed_contents(path, archive["indices"], archive["values"], archive["shape"], 0, "value")


def mtx_contents(path: Path, options: Options) -> Contents:
    text = read_text(path, options.encoding).with_plain_spaces()
    data = re.sub(rb"(?m)^[ \t]+|[ \t]+$", b"", text.data).lstrip() + b"\n"
    with reading(path, "a Matrix Market file"):
        _check_market(Text(path, data))
        matrix = scipy.io.mmread(io.BytesIO(data), spmatrix=False)
    contents = (stored_contents if scipy.sparse.issparse(matrix) else dense_contents)(path, matrix, "value")
    contents.bases = (1, 1)
    return contents


_LISTED_BYTES = 32  # to read an index or a value of a list of entries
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
    weigh(text.path, 6 * _LISTED_BYTES * entries)  # a symmetric matrix has each entry twice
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
        read_header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, _, dtype = read_header(member)
    size = archive.zip.getinfo(f"{name}.npy").file_size
    if not dtype.hasobject and math.prod(shape) * dtype.itemsize > size:
        raise ValueError(f"{name} is smaller than its shape {shape}")
    return shape if dtype.kind in "biufc" else ()
