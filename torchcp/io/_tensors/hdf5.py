"""HDF5 files, through h5py."""

import functools
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from .._contents import ReadError
from .._files import optional
from .variable import MEANINGS, Variable

if TYPE_CHECKING:
    import h5py

_NO_VARIABLE = "This is a netCDF dimension but not a netCDF variable"


def library() -> ModuleType:
    h5py = optional("h5py", "an HDF5 file")
    _lend_filters(h5py, optional("netCDF4", "an HDF5 file").pluginpath)
    return h5py


@functools.cache
def _lend_filters(h5py: ModuleType, folder: str) -> None:
    """The wheels of netCDF4 bring zstd, bzip2 and Blosc, which those of h5py lack."""
    if os.path.isdir(folder):
        h5py.h5pl.prepend(os.fsencode(folder))


def datasets(file: "h5py.File") -> dict[str, "h5py.Dataset"]:
    """The arrays of an HDF5 file by path. None may keep its data in another file."""
    hdf5, found = library(), {}

    def visit(name: str, link: "h5py.HardLink | h5py.SoftLink | h5py.ExternalLink") -> str | None:
        item: Any = file[name] if isinstance(link, hdf5.HardLink) else None
        is_array = isinstance(item, hdf5.Dataset)
        if isinstance(link, hdf5.ExternalLink) or (is_array and (item.external or item.is_virtual)):
            return name
        if is_array and item.shape is not None:
            found[name] = item
        return None

    if (outside := file.visititems_links(visit)) is not None:
        raise ReadError(
            f"{file.filename}: {outside!r} lies in another file, which is not followed; copy it in"
        )
    return found


@contextmanager
def variables(path: Path) -> Iterator[dict[str, Variable]]:
    with library().File(path, "r") as file:
        arrays = datasets(file).items()
        yield {name: _variable(d) for name, d in arrays if _NO_VARIABLE not in str(d.attrs.get("NAME"))}


def patch(path: Path, name: str, stored: np.ndarray, marks: Mapping[str, np.ndarray]) -> None:
    """Replace an array's numbers, and add arrays that have its layout and its scales."""
    with library().File(path, "r+") as file:
        old = file[name]
        old[...] = stored
        layout = {"maxshape": old.maxshape, "chunks": old.chunks} if old.chunks else {}
        layout |= {"compression": "gzip"} if old.compression else {}
        for title, array in marks.items():
            new = file.create_dataset(title, data=array, **layout)
            new.attrs.update({"dtype": np.bytes_("bool")} if array.dtype == np.int8 else {})
            for ours, theirs in zip(new.dims, old.dims):
                for scale in theirs.values()[:1]:
                    ours.attach_scale(scale)


def _read(dataset: "h5py.Dataset") -> np.ndarray:
    pipeline = dataset.id.get_create_plist()
    for code, *_ in map(pipeline.get_filter, range(pipeline.get_nfilters())):
        if not library().h5z.filter_avail(code):
            raise ReadError(
                f"{dataset.file.filename}: {dataset.name!r} is compressed by HDF5's filter {code}, which is "
                "not installed; name the folder of its plugin in HDF5_PLUGIN_PATH"
            )
    return np.asarray(dataset[...])


def _variable(dataset: "h5py.Dataset") -> Variable:
    given = {name: dataset.attrs[name] for name in MEANINGS if name in dataset.attrs}
    if dataset.is_scale:
        axes = [dataset.name[1:], *[""] * (dataset.ndim - 1)]
    else:
        axes = [dim[0].name[1:] if len(dim) else "" for dim in dataset.dims]
    return Variable(
        read=functools.partial(_read, dataset),
        shape=dataset.shape,
        dtype=dataset.dtype,
        attributes={n: a.decode(errors="replace") if isinstance(a, bytes) else a for n, a in given.items()},
        axes=axes,
        chunk=dataset.chunks or (),
        fill=dataset.fillvalue if dataset.dtype.kind in "iuf" else 0,
        members=tuple((library().check_enum_dtype(dataset.dtype) or {}).values()),
    )
