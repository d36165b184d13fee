"""NetCDF and HDF5 files. NetCDF-4 is HDF5 in which each dimension has a scale."""

import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base import warn
from ...data import Encoding, Labels
from .._contents import Contents, Options, ReadError, ReadWarning
from .._files import optional, reading, suffix_of, weigh
from .classic import ClassicFile, Variable, is_classic
from .dense import choose_array, dense_contents, weigh_cells

NETCDF = (".nc", ".nc4", ".cdf")
HDF5 = (".h5", ".hdf5", ".hdf", ".he5")
_STACKED = "variable"  # the mode along which several arrays are stacked
_MEANINGS = (
    *("_FillValue", "missing_value", "valid_range", "valid_min", "valid_max", "_Unsigned"),
    *("scale_factor", "add_offset", "units", "calendar", "bounds", "coordinates"),
)
_NO_VARIABLE = "This is a netCDF dimension but not a netCDF variable"
# What NetCDF leaves in a cell that was never written. For bytes it is too likely a value to be a gap.
_DEFAULT_FILLS = {
    **{"i1": -127, "i2": -32767, "i4": -2147483647, "i8": -9223372036854775806},
    **{"u1": 255, "u2": 65535, "u4": 4294967295, "u8": 18446744073709551614},
    **dict.fromkeys(("f4", "f8"), 9.969209968386869e36),
}


def gridded_contents(path: Path, options: Options) -> Contents:
    netcdf = suffix_of(path) in NETCDF
    with reading(path, "a NetCDF file" if netcdf else "an HDF5 file"), _variables(path) as variables:
        names = _chosen(path, variables, options, netcdf)
        shape, axes = shape_of(variables[names[0]]), _axes(variables[names[0]])
        for variable in (variables[name] for name in names):
            if shape_of(variable) != shape or (netcdf and _axes(variable) != axes):
                raise ReadError(
                    f"{path}: the arrays {names} differ in their dimensions; name alike ones with value="
                )
        weigh_cells(path, (*shape, len(names)) if len(names) > 1 else shape)
        arrays = [_decoded(path, variables[name]) for name in names]
        labels = [_labels(path, variables.get(axis), size) for axis, size in zip(axes, shape)]
    dims = [axis.rpartition("/")[2] or f"mode{mode}" for mode, axis in enumerate(axes)]
    stacked = len(arrays) > 1 or len(shape) == 1
    contents = dense_contents(
        path, np.stack(arrays, -1) if stacked else arrays[0], "value" if stacked else names[0]
    )
    dims = [*dims, _STACKED] if stacked else dims
    contents.labels = Labels([*labels, names][: len(dims)], dims if len(set(dims)) == len(dims) else None)
    contents.variables, contents.stacked = names, stacked
    return contents


def encoding_of(variable: Any, path: Path, *, writing: bool = False) -> Encoding:
    """CF's attributes, and the fill value that the format itself gives to cells that were never written."""
    attributes, dtype = _attributes(variable), variable.dtype
    default, own = _DEFAULT_FILLS.get(dtype.str[1:]), getattr(variable, "fillvalue", 0)
    fills = [own] if own and own != default else []  # 0 is HDF5's default, and is data
    if default and (suffix_of(path) in NETCDF or own == default) and (writing or dtype.itemsize > 1):
        fills.append(default)
    if "_FillValue" in attributes and dtype.kind != "f":
        fills = []
    encoding = Encoding.of(dtype, attributes)
    implied = np.array(fills, dtype).astype(encoding.dtype).tolist()
    return replace(encoding, codes=(*encoding.codes, *implied))


def shape_of(variable: Any) -> tuple[int, ...]:
    """A variable may end before its unlimited dimension does."""
    if None not in getattr(variable, "maxshape", ()) or variable.is_scale:
        return variable.shape
    sizes = zip(variable.shape, variable.maxshape, variable.dims)
    return tuple(max(size, len(dim[0])) if most is None and len(dim) else size for size, most, dim in sizes)


def datasets(file: Any) -> dict[str, Any]:
    """The arrays of an HDF5 file by path. None may keep its data in another file."""
    h5py, found = optional("h5py", "reading HDF5"), {}

    def visit(name: str, link: Any) -> str | None:
        item: Any = file[name] if isinstance(link, h5py.HardLink) else None
        is_array = isinstance(item, h5py.Dataset)
        if isinstance(link, h5py.ExternalLink) or (is_array and (item.external or item.is_virtual)):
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
def _variables(path: Path) -> Iterator[Mapping[str, Any]]:
    if is_classic(path):
        yield ClassicFile(path).variables
        return
    with optional("h5py", "reading NetCDF-4 and HDF5").File(path, "r") as file:
        yield {n: d for n, d in datasets(file).items() if _NO_VARIABLE not in str(d.attrs.get("NAME"))}


def _attributes(variable: Any) -> dict[str, Any]:
    """Those that say what the numbers mean, with text as str."""
    given = {name: variable.attrs[name] for name in _MEANINGS if name in variable.attrs}
    return {
        name: item.decode(errors="replace") if isinstance(item, bytes) else item
        for name, item in given.items()
    }


def _axes(variable: Any) -> list[str]:
    """The path of each dimension's coordinate variable, whether there is one or not; or "" for no name."""
    if isinstance(variable, Variable):
        return list(variable.dimensions)
    if variable.is_scale:
        return [variable.name[1:], *[""] * (variable.ndim - 1)]
    return [dim[0].name[1:] if len(dim) else "" for dim in variable.dims]


def _chosen(path: Path, variables: Mapping[str, Any], options: Options, netcdf: bool) -> list[str]:
    """The arrays that are named, with or without their group; else the one tensor, or all series."""
    shapes = {name: v.shape for name, v in variables.items() if v.dtype.kind in "biuf"}
    if options.values:
        wanted = [str(name).lstrip("/") for name in options.values]
        endings = [[name for name in shapes if name.endswith(f"/{key}")] for key in wanted]
        wanted = [
            key if key in shapes or len(names) != 1 else names[0] for key, names in zip(wanted, endings)
        ]
        return [choose_array(path, shapes, Options(value=name)) for name in wanted]
    described = (_attributes(variable) for variable in variables.values())
    axes = " ".join(
        str(given.get(key, "")) for given in described for key in ("bounds", "coordinates")
    ).split()
    shapes = {
        name: shape
        for name, shape in shapes.items()
        if shape and name.rpartition("/")[2] not in axes and _axes(variables[name]) != [name]
    }
    if netcdf and shapes and all(len(shape) == 1 for shape in shapes.values()):
        return list(shapes)
    return [choose_array(path, shapes, options)]


def _stored(path: Path, variable: Any) -> NDArray[Any]:
    cells = math.prod(variable.shape) + math.prod(getattr(variable, "chunks", None) or [0])
    weigh(path, 2 * cells * variable.dtype.itemsize)
    return np.asarray(variable[...])


def _decoded(path: Path, variable: Any) -> NDArray[Any]:
    encoding, stored = encoding_of(variable, path), _stored(path, variable)
    values = encoding.decode(stored)
    if np.isfinite([encoding.low, encoding.high]).any():
        given = np.count_nonzero(~np.isnan(replace(encoding, low=-np.inf, high=np.inf).decode(stored)))
        if 2 * np.count_nonzero(~np.isnan(values)) < given:
            doubt = "most values lie outside their valid range, and so are gaps; check that attribute's units"
            warn(f"{path}: {doubt}", ReadWarning)
    lacking = [(0, whole - size) for whole, size in zip(shape_of(variable), values.shape)]
    return np.pad(values, lacking, constant_values=np.nan) if np.any(lacking) else values


def _labels(path: Path, variable: Any, size: int) -> NDArray[Any] | None:
    """A coordinate's values, if they are distinct. Times are decoded if NumPy has their calendar."""
    if variable is None or variable.shape[:1] != (size,) or variable.dtype.kind not in "biufOS":
        return None
    values, attributes = _stored(path, variable), _attributes(variable)
    if values.dtype.kind in "OS":  # as strings, or as rows of characters
        texts = (b"".join(np.ravel(row).tolist()) for row in values)
        values = np.array([text.decode(errors="replace").rstrip() for text in texts], object)
    elif {"scale_factor", "add_offset"} & set(attributes):
        values = _decoded(path, variable)
    values = values.astype(values.dtype.newbyteorder("="))
    if " since " in str(attributes.get("units")):
        xarray = optional("xarray", "reading the times of a NetCDF file")
        calendar = {key: attributes[key] for key in ("units", "calendar") if key in attributes}
        with suppress(ValueError, OverflowError, ImportError, Warning), warnings.catch_warnings():
            warnings.simplefilter("error")
            times = xarray.decode_cf(xarray.Dataset({"axis": ("step", values, calendar)}))["axis"].to_numpy()
            values = times if times.dtype.kind == "M" else values
    return (
        values if values.ndim == 1 and len(np.unique(values)) == size and (values == values).all() else None
    )
