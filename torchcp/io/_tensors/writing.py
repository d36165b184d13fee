"""Filled arrays as files: a patched copy of the input if the format is the same, and else a new file."""

import io
import math
import re
import shutil
import zipfile
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import IO, BinaryIO

import numpy as np
import scipy
from numpy.typing import NDArray

from ..._tables.patch import Fill, free_name
from ...data._encoding import Encoding
from ...data._labels import Labels
from .._contents import Contents
from .._files import atomic, check_room, optional, suffix_of
from . import hdf5
from .gridded import HDF5, encoding_of, format_of
from .matlab import HEADER_BYTES, mat_version
from .netcdf import NETCDF

Arrays = Mapping[str, np.ndarray]
Filled = Mapping[str, tuple[Fill, Arrays]]  # each variable with its marks
_CHUNK_BYTES = 256  # that HDF5 takes at most to index a chunk or a text
_DESCRIPTION_BYTES = 2**16  # and to describe a few arrays


def write_arrays(
    contents: Contents, labels: Labels | None, values: NDArray[np.floating], marks: Arrays, path: Path
) -> None:
    """Write the values, and beside them the marks, of which "filled" tells the gaps."""
    suffix = suffix_of(path)
    family = next((family for family in (NETCDF, HDF5) if suffix in family), (suffix,))
    same = Path(contents.path).is_file() and suffix_of(contents.path) in family
    source = Path(contents.path) if same and contents.dense and contents.shape == values.shape else None
    split = contents.stacked and len(family) > 1
    filled = {}
    for place, name in enumerate(contents.variables if split else [contents.value]):
        own = {mark: array[..., place] if split else array for mark, array in marks.items()}
        filled[name] = (
            Fill(values[..., place] if split else values, own["filled"], contents.codes.numbers(name)),
            own,
        )
    with atomic(path) as file:
        if len(family) == 1:
            {".npy": _npy, ".npz": _npz, ".mat": _mat}[suffix](
                file, source, contents.value, *filled[contents.value]
            )
        elif source is not None:
            _gridded_copy(file, source, filled)
        else:
            _gridded(file, labels or Labels([None] * values.ndim), filled, netcdf=family is NETCDF)


def _patched(stored: np.ndarray, fill: Fill, name: str, encoding: Encoding | None = None) -> np.ndarray:
    stored = np.array(stored)
    stored[fill.gaps] = fill.stored(encoding or Encoding(stored.dtype.newbyteorder("=")), name).astype(
        stored.dtype
    )
    return stored


def _named(marks: Arrays, taken: Collection[str], variable: str = "") -> dict[str, np.ndarray]:
    return {
        free_name(f"{variable}_{mark}" if variable else mark, taken): array for mark, array in marks.items()
    }


def _room(array: np.ndarray, marks: Arrays, chunk: Sequence[int] | None) -> int:
    """An upper bound on the bytes that HDF5 takes for arrays of one shape, in chunks that do not compress."""
    steps = chunk or [max(size, 1) for size in array.shape]
    chunks = math.prod(math.ceil(size / step) for size, step in zip(array.shape, steps))
    sizes = (1.1 * math.prod(steps) * each.itemsize + _CHUNK_BYTES for each in (array, *marks.values()))
    return math.ceil(chunks * sum(sizes)) + _DESCRIPTION_BYTES


def _copy(source: Path, file: BinaryIO) -> Path:
    with source.open("rb") as original:
        shutil.copyfileobj(original, file)
    file.flush()
    return Path(file.name)


def _gridded_copy(file: BinaryIO, source: Path, filled: Filled) -> None:
    copy, form = _copy(source, file), format_of(source)
    for name, (fill, marks) in filled.items():
        with form.variables(copy) as variables:
            old = variables[name]
            encoding = encoding_of(old, source, writing=True)
            stored = _patched(old.read(), fill, name, encoding)
        if old.members and not np.isin(stored[fill.gaps], old.members).all():
            raise _refusal(
                source, name, 'its type allows only certain numbers, so it needs the kind "category"'
            )
        if suffix_of(source) in NETCDF:  # which has no type for truth values
            marks = {
                mark: each.astype(np.int8) if each.dtype == bool else each for mark, each in marks.items()
            }
        file.seek(0, io.SEEK_END)
        check_room(file, _room(stored, marks, old.chunk))
        try:
            form.patch(copy, name, stored, _named(marks, variables, name))
        except (OSError, RuntimeError) as error:
            raise _refusal(source, name, str(error)) from error
        with form.variables(copy) as variables:
            again = variables[name].read()
        exact = (
            ~fill.gaps if stored.dtype.kind == "f" else np.ones_like(fill.gaps)
        )  # a float's fill may be rounded
        lost = np.isnan(encoding.decode(again[fill.gaps])).any()
        if lost or not np.array_equal(again[exact], stored[exact], equal_nan=True):
            raise _refusal(
                source, name, "its compression is lossy, and would change known values or spoil fills"
            )


def _refusal(source: Path, name: str, reason: str) -> ValueError:
    return ValueError(
        f"{source}: {name!r} cannot be filled in a copy: {reason}; write another format, such as .npz"
    )


def _gridded(file: BinaryIO, labels: Labels, filled: Filled, *, netcdf: bool) -> None:
    arrays = {name: fill.values for name, (fill, _) in filled.items()}
    for name, (_, marks) in filled.items():
        arrays |= _named(marks, arrays, name)
    if not netcdf:
        with hdf5.library().File(buffer := io.BytesIO(), "w") as new:
            new.update(arrays)
        file.write(buffer.getbuffer())
        return
    order = next(iter(arrays.values())).ndim
    dims = list(labels.names or (f"mode{mode}" for mode in range(order)))[:order]
    axes = {dim: array for dim, array in zip(dims, labels) if array is not None}
    dataset = optional("xarray", "writing NetCDF").Dataset(
        {name.replace("/", "_"): (dims, array) for name, array in arrays.items()}, axes
    )
    texts = (label for axis in axes.values() if axis.dtype.kind in "OU" for label in axis)
    headers = _DESCRIPTION_BYTES * len(dataset.variables)
    check_room(file, dataset.nbytes + headers + sum(_CHUNK_BYTES + 4 * len(str(text)) for text in texts))
    dataset.to_netcdf(
        file.name, engine="netcdf4", encoding={name: {"_FillValue": None} for name in dataset.variables}
    )


def _npy(file: BinaryIO, source: Path | None, name: str, fill: Fill, _: Arrays) -> None:
    # Given the file itself, NumPy writes past Python and overlooks a disk that fills up at the last block.
    np.save(buffer := io.BytesIO(), fill.values if source is None else _patched(np.load(source), fill, name))
    file.write(buffer.getbuffer())


def _npz(file: BinaryIO, source: Path | None, name: str, fill: Fill, marks: Arrays) -> None:
    arrays, taken, method = {name: fill.values}, [name], zipfile.ZIP_STORED
    with zipfile.ZipFile(file, "w") as target:
        if source is not None:
            with np.load(source) as archive:
                arrays, taken = {name: _patched(archive[name], fill, name)}, list(archive)
                method = archive.zip.getinfo(f"{name}.npy").compress_type
                for member in (m for m in archive.zip.infolist() if m.filename != f"{name}.npy"):
                    with (
                        archive.zip.open(member) as old,
                        _member(target, member.filename, member.compress_type) as new,
                    ):
                        shutil.copyfileobj(old, new)
        for title, array in (arrays | _named(marks, taken)).items():
            with _member(target, f"{title}.npy", method) as new:
                np.save(new, array)


def _member(archive: zipfile.ZipFile, name: str, method: int) -> IO[bytes]:
    archive.compression = method
    return archive.open(name, "w", force_zip64=True)


def _mat(file: BinaryIO, source: Path | None, name: str, fill: Fill, marks: Arrays) -> None:
    if source is None:
        name = re.sub(r"^(?![A-Za-z])", "x", re.sub(r"[^A-Za-z0-9_]", "_", name))[:63]  # as MATLAB wants it
        scipy.io.savemat(file, {name: fill.values} | _named(marks, [name]))
    elif (version := mat_version(source)) == 2:
        with hdf5.library().File(source, "r") as original:
            old = original.get(f"{name}/data", original[name])
            place, stored, chunk = old.name, _patched(old[...].T, fill, name).T, old.chunks
        _copy(source, file)
        check_room(file, _room(stored, marks, chunk))
        with hdf5.library().File(file.name, "r+") as copy:
            copy[place][...] = stored
            for title, array in _named(marks, copy).items():
                copy[title] = array.T.astype("u1" if array.dtype == bool else "f8")
                copy[title].attrs["MATLAB_class"] = np.bytes_("logical" if array.dtype == bool else "double")
    elif version == 0:
        variables = scipy.io.loadmat(source, mat_dtype=True)
        variables[name] = _patched(variables[name], fill, name)
        scipy.io.savemat(file, variables | _named(marks, variables), format="4")
    else:
        with source.open("rb") as original:
            others = dict(scipy.io.matlab.varmats_from_mat(original))
        header = (own := others.pop(name)).getvalue()[:HEADER_BYTES]
        array = scipy.io.loadmat(own, mat_dtype=True)[name]
        if array.dtype.names:
            array["data"].flat[0] = _patched(array["data"].item(), fill, name)
        arrays = {name: array if array.dtype.names else _patched(array, fill, name)}
        scipy.io.savemat(new := io.BytesIO(), arrays | _named(marks, [name, *others]), long_field_names=True)
        if header[-2:] != new.getvalue()[HEADER_BYTES - 2 : HEADER_BYTES]:  # the other byte order
            others = {key: _again(other) for key, other in others.items()}
            header = new.getvalue()[:HEADER_BYTES]
        subsystem = others.pop("__function_workspace__", None)  # which objects need, and the header points to
        body = b"".join(each.getbuffer()[HEADER_BYTES:] for each in (*others.values(), new))
        if subsystem:
            header = header[:116] + np.uint64(HEADER_BYTES + len(body)).tobytes() + header[124:]
            body += subsystem.getvalue()[HEADER_BYTES:]
        file.write(header + body)


def _again(variable: io.BytesIO) -> io.BytesIO:
    loaded = scipy.io.loadmat(variable, mat_dtype=True)
    scipy.io.savemat(new := io.BytesIO(), {key: item for key, item in loaded.items() if key[0] != "_"})
    return new
