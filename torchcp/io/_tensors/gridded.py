"""NetCDF and HDF5 files, read by the CF conventions."""

import itertools
import math
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from types import ModuleType

import numpy as np
from numpy.typing import NDArray

from ..._base.warnings import warn
from ...data._encoding import Encoding
from ...data._labels import Labels
from .._contents import Contents, Options, ReadError, ReadWarning
from .._files import optional, reading, suffix_of, weigh
from . import hdf5, netcdf
from .dense import choose_array, dense_contents, weigh_cells
from .netcdf import NETCDF
from .variable import Variable

HDF5 = (".h5", ".hdf5", ".hdf", ".he5")
_STACKED = "variable"  # the mode along which several arrays are stacked


def format_of(path: Path) -> ModuleType:
    """The module whose `variables` and `patch` suit a file's content, which its name may not tell."""
    return netcdf if netcdf.is_netcdf(path) else hdf5


def gridded_contents(path: Path, options: Options) -> Contents:
    named = suffix_of(path) in NETCDF  # so its dimensions have names
    with (
        reading(path, "a NetCDF file" if named else "an HDF5 file"),
        format_of(path).variables(path) as variables,
    ):
        names = _chosen(path, variables, options, named)
        chosen = [variables[name] for name in names]
        shape, axes = chosen[0].shape, chosen[0].axes
        if any(variable.shape != shape or (named and variable.axes != axes) for variable in chosen):
            raise ReadError(
                f"{path}: the arrays {names} differ in their dimensions; name alike ones with value="
            )
        weigh_cells(path, (*shape, len(names)) if len(names) > 1 else shape)
        arrays = [_decoded(path, variable) for variable in chosen]
        labels = [_labels(path, variables.get(axis), size) for axis, size in zip(axes, shape)]
    dims = [axis.rpartition("/")[2] or f"mode{mode}" for mode, axis in enumerate(axes)]
    stacked = len(arrays) > 1 or len(shape) == 1
    contents = dense_contents(
        path, np.stack(arrays, -1) if stacked else arrays[0], "value" if stacked else names[0]
    )
    dims = [*dims, _STACKED] if stacked else dims
    contents.labels = Labels([*labels, names][: len(dims)], dims if len(set(dims)) == len(dims) else None)
    contents.variables, contents.stacked = names, stacked
    contents.categories = list(itertools.compress(names, map(_holds_classes, chosen, arrays)))
    return contents


def encoding_of(variable: Variable, path: Path, *, writing: bool = False) -> Encoding:
    """CF's attributes, and the fill value that the format itself gives to cells that were never written.

    For bytes, NetCDF's is too likely a value to be read as a gap.
    """
    dtype, own = variable.dtype, variable.fill
    default = optional("netCDF4", "a NetCDF file").default_fillvals.get(dtype.str[1:])
    fills = [own] if own and own != default else []
    if default and (suffix_of(path) in NETCDF or own == default) and (writing or dtype.itemsize > 1):
        fills.append(default)
    if "_FillValue" in variable.attributes and dtype.kind != "f":
        fills = []
    encoding = Encoding.of(dtype, variable.attributes)
    implied = np.array(fills, dtype).astype(encoding.dtype).tolist()
    return replace(encoding, codes=(*encoding.codes, *implied))


def _chosen(path: Path, variables: Mapping[str, Variable], options: Options, series: bool) -> list[str]:
    """The arrays that are named, with or without their group; else the one tensor, or all `series`."""
    shapes = {name: v.shape for name, v in variables.items() if v.dtype.kind in "biuf"}
    if options.values:
        wanted = [str(name).lstrip("/") for name in options.values]
        endings = [[name for name in shapes if name.endswith(f"/{key}")] for key in wanted]
        wanted = [
            key if key in shapes or len(names) != 1 else names[0] for key, names in zip(wanted, endings)
        ]
        return [choose_array(path, shapes, Options(value=name)) for name in wanted]
    described = (variable.attributes for variable in variables.values())
    axes = " ".join(
        str(given.get(key, "")) for given in described for key in ("bounds", "coordinates")
    ).split()
    shapes = {
        name: shape
        for name, shape in shapes.items()
        if shape and name.rpartition("/")[2] not in axes and variables[name].axes != [name]
    }
    if series and shapes and all(len(shape) == 1 for shape in shapes.values()):
        return list(shapes)
    return [choose_array(path, shapes, options)]


def _stored(path: Path, variable: Variable) -> np.ndarray:
    weigh(path, 2 * (math.prod(variable.shape) + math.prod(variable.chunk)) * variable.dtype.itemsize)
    return variable.read()


def _decoded(path: Path, variable: Variable) -> NDArray[np.floating]:
    encoding, stored = encoding_of(variable, path), _stored(path, variable)
    values = encoding.decode(stored)
    if np.isfinite([encoding.low, encoding.high]).any():
        given = np.count_nonzero(~np.isnan(replace(encoding, low=-np.inf, high=np.inf).decode(stored)))
        if 2 * np.count_nonzero(~np.isnan(values)) < given:
            doubt = "most values lie outside their valid range, and so are gaps; check that attribute's units"
            warn(f"{path}: {doubt}", ReadWarning)
    return values


def _holds_classes(variable: Variable, values: NDArray[np.floating]) -> bool:
    """Whether its numbers only name classes. CF's flags may also be a few codes among measurements."""
    if variable.members or "flag_values" not in variable.attributes:
        return bool(variable.members)
    classes = np.ravel(variable.attributes["flag_values"])
    return classes.dtype.kind in "iuf" and bool(np.isin(values[~np.isnan(values)], classes).all())


def _labels(path: Path, variable: Variable | None, size: int) -> np.ndarray | None:
    """A coordinate's values, if they are distinct. Times are decoded if NumPy has their calendar."""
    if variable is None or variable.shape[:1] != (size,) or variable.dtype.kind not in "biufOS":
        return None
    values, attributes = _stored(path, variable), variable.attributes
    if values.dtype.kind in "OS":  # as strings, or as rows of characters
        texts = (
            row if isinstance(row, str) else b"".join(np.ravel(row).tolist()).decode(errors="replace")
            for row in values
        )
        values = np.array([text.rstrip() for text in texts], object)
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
