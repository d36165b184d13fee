"""Filled arrays as files: a patched copy of the input if the format is the same, and else a new file."""

import io
import re
import shutil
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy
from numpy.typing import NDArray

from ...data import Encoding, Labels
from ...data._tables import Fill, free_name
from .._contents import Contents
from .._files import atomic, optional, suffix_of
from .classic import ClassicFile, is_classic
from .gridded import HDF5, NETCDF, encoding_of, shape_of
from .matlab import HEADER_BYTES, mat_version

Arrays = Mapping[str, NDArray[Any]]
Filled = Mapping[str, tuple[Fill, Arrays]]  # each variable with its marks


def write_arrays(
    contents: Contents, labels: Labels | None, values: NDArray[Any], marks: Arrays, path: Path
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
        filled[name] = Fill(values[..., place] if split else values, own["filled"], contents.codes), own
    with atomic(path) as file:
        if len(family) == 1:
            {".npy": _npy, ".npz": _npz, ".mat": _mat}[suffix](
                file, source, contents.value, *filled[contents.value]
            )
        elif source is not None:
            (_classic if is_classic(source) else _hdf5)(file, source, filled)
        else:
            _gridded(file, labels or Labels([None] * values.ndim), filled, netcdf=family is NETCDF)


def _patched(stored: NDArray[Any], fill: Fill, name: str, encoding: Encoding | None = None) -> NDArray[Any]:
    stored = np.array(stored)
    stored[fill.gaps] = fill.stored(encoding or Encoding(stored.dtype.newbyteorder("=")), name).astype(
        stored.dtype
    )
    return stored


def _named(marks: Arrays, taken: Any, variable: str = "") -> dict[str, NDArray[Any]]:
    return {
        free_name(f"{variable}_{mark}" if variable else mark, taken): array for mark, array in marks.items()
    }


@contextmanager
def _hdf5_copy(file: BinaryIO, source: Path) -> Iterator[Any]:
    with source.open("rb") as original:
        shutil.copyfileobj(original, file)
    file.flush()
    with optional("h5py", "writing HDF5").File(file.name, "r+") as copy:
        yield copy


def _hdf5(file: BinaryIO, source: Path, filled: Filled) -> None:
    with _hdf5_copy(file, source) as copy:
        for name, (fill, marks) in filled.items():
            if (old := copy[name]).shape != shape_of(old):
                old.resize(shape_of(old))
            old[...] = _patched(old[...], fill, name, encoding_of(old, source, writing=True))
            for title, array in _named(marks, copy, name).items():
                flags = array.dtype == bool and suffix_of(source) in NETCDF  # which has no type for them
                layout = {"maxshape": old.maxshape, "chunks": old.chunks} if old.chunks else {}
                layout |= {"compression": "gzip"} if old.compression else {}
                new = copy.create_dataset(
                    title, data=array.astype("i1") if flags else array, track_order=True, **layout
                )
                if flags:
                    new.attrs["dtype"] = np.bytes_("bool")
                for ours, theirs in zip(new.dims, old.dims):
                    for scale in theirs.values()[:1]:
                        ours.attach_scale(scale)


def _classic(file: BinaryIO, source: Path, filled: Filled) -> None:
    like: dict[str, str] = {}
    classic, arrays = ClassicFile(source), {}
    for name, (fill, marks) in filled.items():
        old = classic.variables[name]
        arrays[name] = _patched(old[...], fill, name, encoding_of(old, source, writing=True))
        arrays |= (new := _named(marks, classic.variables, name))
        like |= dict.fromkeys(new, name)
    classic.copy(file, arrays, like)


def _gridded(file: BinaryIO, labels: Labels, filled: Filled, *, netcdf: bool) -> None:
    arrays = {name: fill.values for name, (fill, _) in filled.items()}
    for name, (_, marks) in filled.items():
        arrays |= _named(marks, arrays, name)
    buffer, order = io.BytesIO(), next(iter(arrays.values())).ndim
    if netcdf:
        dims = list(labels.names or (f"mode{mode}" for mode in range(order)))[:order]
        dataset = optional("xarray", "writing NetCDF").Dataset(
            {name.replace("/", "_"): (dims, array) for name, array in arrays.items()},
            {dim: array for dim, array in zip(dims, labels) if array is not None},
        )
        dataset.to_netcdf(
            buffer, engine="h5netcdf", encoding={name: {"_FillValue": None} for name in dataset.variables}
        )
    else:
        with optional("h5py", "writing HDF5").File(buffer, "w") as hdf5:
            hdf5.update(arrays)
    file.write(buffer.getbuffer())


def _npy(file: BinaryIO, source: Path | None, name: str, fill: Fill, _: Arrays) -> None:
    np.save(file, fill.values if source is None else _patched(np.load(source), fill, name))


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


def _member(archive: zipfile.ZipFile, name: str, method: int) -> Any:
    archive.compression = method
    return archive.open(name, "w", force_zip64=True)


def _mat(file: BinaryIO, source: Path | None, name: str, fill: Fill, marks: Arrays) -> None:
    if source is None:
        name = re.sub(r"^(?![A-Za-z])", "x", re.sub(r"[^A-Za-z0-9_]", "_", name))[:63]  # as MATLAB wants it
        scipy.io.savemat(file, {name: fill.values} | _named(marks, [name]))
    elif (version := mat_version(source)) == 2:
        with _hdf5_copy(file, source) as copy:
            old = copy.get(f"{name}/data", copy[name])
            old[...] = _patched(old[...].T, fill, name).T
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
