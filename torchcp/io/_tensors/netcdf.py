"""NetCDF files of every version, through netCDF4."""

import mmap
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._files import optional, suffix_of
from . import hdf5
from .variable import MEANINGS, Variable

if TYPE_CHECKING:
    from netCDF4 import Dataset
    from netCDF4 import Variable as StoredVariable

NETCDF = (".nc", ".nc4", ".cdf")
_SMALL_FILE = 2**20  # bytes


def is_netcdf(path: Path) -> bool:
    """NetCDF-4 is HDF5 that keeps the order of its links. netCDF4 cannot write to other HDF5."""
    if _is_classic(path):
        return True
    if suffix_of(path) not in NETCDF:
        return False
    with hdf5.library().File(path, "r") as file:
        return bool(file["/"].id.get_create_plist().get_link_creation_order())


@contextmanager
def variables(path: Path) -> Iterator[dict[str, Variable]]:
    shapes = {}
    if _is_classic(path):
        _check_whole(path)
    else:
        with hdf5.library().File(path, "r") as file:  # which also refuses links to other files
            shapes = {name: dataset.shape for name, dataset in hdf5.datasets(file).items()}
    # By its path, netCDF4 would share its state with a caller who has the file open, and crash on strings.
    with _opened(path, memory=_mapped(path) if shapes else None) as file:
        yield {name: _variable(own, shapes.get(name, own.shape)) for name, own in _walk(file)}


def patch(path: Path, name: str, stored: np.ndarray, marks: Mapping[str, np.ndarray]) -> None:
    """Replace a variable's numbers, and add variables that have its dimensions and its layout."""
    with _opened(path, mode="r+") as file:
        old = file[name]
        fixed = sum(_bytes(own) for _, own in _walk(file) if not any(d.isunlimited() for d in own.get_dims()))
        if file.data_model == "NETCDF3_CLASSIC" and fixed + sum(m.nbytes for m in marks.values()) >= 2**31:
            raise RuntimeError("its version of NetCDF ends at 2 GB, which `nccopy -k cdf5` lifts")
        if old.quantization() or "least_significant_digit" in old.ncattrs():  # all that is written is rounded
            for cell in map(tuple, np.argwhere(old[...] != stored)):
                old[cell] = stored[cell]
        elif hasattr(old.datatype, "enum_dict"):  # netCDF4 checks that each unmasked cell is a member
            members = list(old.datatype.enum_dict.values())
            old[...] = np.ma.array(stored, mask=~np.isin(stored, members), fill_value=members[0])
        else:
            old[...] = stored
        packed = any((old.filters() or {}).get(key) for key in ("zlib", "zstd", "bzip2", "blosc", "szip"))
        for title, array in marks.items():
            new = file.createVariable(
                title, array.dtype, old.get_dims(), zlib=packed, chunksizes=_chunk(old) or None
            )
            new.setncatts(
                {"dtype": "bool"} if array.dtype == np.int8 else {}
            )  # as xarray writes truth values
            new[...] = array


@contextmanager
def _opened(path: Path, **how: Any) -> Iterator["Dataset"]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*unsupported.*skipping")  # of types that hold no numbers
        file = optional("netCDF4", "a NetCDF file").Dataset(path.resolve(), **how)
    with file:
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        yield file


def _is_classic(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(3) == b"CDF"


def _mapped(path: Path) -> mmap.mmap:
    with path.open("rb") as file:
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)


def _check_whole(path: Path) -> None:
    """Beyond a classic file's end, netCDF4 reads zeros on disk. In memory it fails, or reads the padding.

    A small file needs that padding, since its header is read in blocks that may reach beyond its end.
    """

    def last_cells(**how: Any) -> list[bytes]:
        with _opened(path, **how) as file:
            return [
                np.asarray(own[(-1,) * own.ndim]).tobytes() for _, own in _walk(file) if 0 not in own.shape
            ]

    mapped = _mapped(path)
    memory = mapped.read() + b"\1" * (len(mapped) + 4096) if len(mapped) < _SMALL_FILE else mapped
    try:
        cells = last_cells(memory=memory)  # first, as this also stops at a length that a damaged header gives
    except (OSError, RuntimeError):
        cells = []
    if not cells or cells != last_cells():
        raise ValueError("its header describes no data, or other data than it holds")


def _walk(group: "Dataset") -> Iterator[tuple[str, "StoredVariable"]]:
    for name, variable in group.variables.items():
        yield f"{group.path}/{name}".lstrip("/"), variable
    for inner in group.groups.values():
        yield from _walk(inner)


def _bytes(variable: "StoredVariable") -> int:
    return int(variable.size) * np.dtype(variable.dtype).itemsize


def _chunk(variable: "StoredVariable") -> list[int]:
    chunk = variable.chunking()
    return chunk if isinstance(chunk, list) else []


def _variable(variable: "StoredVariable", written: tuple[int, ...]) -> Variable:
    netCDF4 = optional("netCDF4", "a NetCDF file")
    dtype = np.dtype(object if isinstance(variable.datatype, netCDF4.VLType) else variable.dtype)
    return Variable(
        read=partial(_read, variable, written),
        shape=variable.shape,
        dtype=dtype,
        attributes={name: variable.getncattr(name) for name in variable.ncattrs() if name in MEANINGS},
        axes=[f"{dim.group().path}/{dim.name}".lstrip("/") for dim in variable.get_dims()],
        chunk=_chunk(variable),
        members=tuple(getattr(variable.datatype, "enum_dict", {}).values()),
    )


def _read(variable: "StoredVariable", written: tuple[int, ...]) -> np.ndarray:
    """A variable may end before an unlimited dimension does. Read whole, its cells would then be shifted."""
    if written == variable.shape or len(written) != variable.ndim or variable.ndim == 1:
        return np.asarray(variable[...])
    stored = np.full(variable.shape, variable[(-1,) * variable.ndim])
    part = tuple(map(slice, written))
    stored[part] = variable[part]
    return stored
