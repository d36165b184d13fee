"""NetCDF and HDF5 files, and MATLAB's v7.3, which is HDF5."""

import io
import math
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ...data import Labels, without
from .._contents import Contents, Options, ReadError
from .._files import check_unpacked, optional, reading
from .dense import choose_array, dense_contents, floats, listed_contents, stored_contents

NETCDF = (".nc", ".nc4", ".cdf")
HDF5 = (".h5", ".hdf5", ".hdf", ".he5")
HDF5_MAGIC = b"\x89HDF"
_NETCDF_DEFAULT_FILL = 9.969209968386869e36  # in cells that were never written
_STACKED = "variable"  # the mode along which several arrays are stacked


def netcdf_contents(path: Path, options: Options) -> Contents:
    with reading(path, "a NetCDF file"), _open_netcdf(path) as dataset:
        numeric = {str(n): v for n, v in dataset.data_vars.items() if v.dtype.kind in "biuf"}
        bounds = {
            v.attrs.get("bounds")
            for v in dataset.variables.values()
            if isinstance(v.attrs.get("bounds"), str)
        }
        shapes = {
            name: v.shape for name, v in numeric.items() if name not in bounds or name in options.values
        }
        series = [name for name, shape in shapes.items() if len(shape) == 1]
        if not options.values and series and len(series) == len(shapes):
            names = series
        else:
            names = _chosen(path, shapes, options)
        dims = list(map(str, numeric[names[0]].dims))
        if any(list(numeric[name].dims) != dims for name in names):
            raise ReadError(
                f"{path}: the arrays {names} differ in their dimensions; name alike ones with value="
            )
        check_unpacked(path, 8 * sum(math.prod(variable.shape) for variable in dataset.variables.values()))
        arrays = [without(floats(path, numeric[name].to_numpy()), [_NETCDF_DEFAULT_FILL]) for name in names]
        labels = [_coordinate(dataset, dim) for dim in dims]
    return _stacked(path, arrays, names, labels, dims)


def hdf5_contents(path: Path, options: Options) -> Contents:
    with reading(path, "an HDF5 file"), optional("h5py", "reading HDF5").File(path, "r") as file:
        found = _datasets(file)
        names = _chosen(path, {name: dataset.shape for name, dataset in found.items()}, options)
        if len({found[name].shape for name in names}) > 1:
            raise ReadError(f"{path}: the arrays {names} differ in shape; name alike ones with value=")
        check_unpacked(path, 8 * sum(math.prod(found[name].shape) for name in names))
        arrays = [_unpacked(path, found[name]) for name in names]
        scales = [_scale(found[names[0]], mode) for mode in range(arrays[0].ndim)]
    return _stacked(path, arrays, names, [labels for _, labels in scales], [dim for dim, _ in scales])


def mat73_contents(path: Path, options: Options) -> Contents:
    """MATLAB stores an array transposed, and a sparse matrix or an object's fields as a group."""
    with (
        reading(path, "a MATLAB v7.3 file"),
        optional("h5py", "reading a MATLAB v7.3 file").File(path, "r") as file,
    ):
        found = {name: d for name, d in _datasets(file).items() if d.attrs.get("MATLAB_class") != b"char"}
        shapes = {name.partition("/")[0]: (2, 2) if "/" in name else d.shape for name, d in found.items()}
        name = choose_array(path, {name: shape for name, shape in shapes.items() if name[0] != "#"}, options)
        members = {key.partition("/")[2]: d for key, d in found.items() if key.partition("/")[0] == name}
        check_unpacked(path, 8 * sum(math.prod(member.shape) for member in members.values()))
        parts = {key: member[()].T for key, member in members.items()}
        if "MATLAB_sparse" in file[name].attrs:
            shape = int(file[name].attrs["MATLAB_sparse"]), len(parts["jc"]) - 1
            stored = parts["data"], parts["ir"].astype(np.int64), parts["jc"].astype(np.int64)
            return stored_contents(path, scipy.sparse.csc_array(stored, shape), name)
        if {"subs", "vals", "size"} <= set(parts):
            return listed_contents(path, parts["subs"], parts["vals"], parts["size"], 1, name)
        return dense_contents(path, parts["data" if "data" in parts else ""], name)


def netcdf_bytes(contents: Contents, labels: Labels | None, arrays: Mapping[str, NDArray[Any]]) -> bytes:
    """A NetCDF-4 file with the values first and then their marks; that of a NetCDF input is a filled copy."""
    xarray = optional("xarray", "writing NetCDF")
    own = labels or Labels([None] * len(contents.shape))
    dims = list(own.names or (f"mode{mode}" for mode in range(len(own))))
    if contents.variables and Path(contents.path).suffix.lower() in NETCDF:
        with _open_netcdf(Path(contents.path)) as source:
            dataset = source.load()
        dims = list(dataset[contents.variables[0]].dims)
    else:
        dims = dims[:-1] if contents.stacked else dims
        dataset = xarray.Dataset(coords={dim: array for dim, array in zip(dims, own) if array is not None})
    for name, array in _by_variable(contents, arrays, lambda name: name in dataset.variables):
        if name in dataset.variables:
            dataset[name] = dataset[name].copy(data=_storable(array, dataset[name].encoding))
        else:
            dataset[name.replace("/", "_")] = (dims, array)
    for variable in dataset.variables.values():
        if "_FillValue" in variable.encoding and "missing_value" in variable.encoding:
            variable.attrs["missing_value"] = variable.encoding.pop("missing_value")
        variable.encoding.setdefault("_FillValue", None)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "saving variable")  # as integers, which is how it came
        dataset.to_netcdf(buffer := io.BytesIO(), engine="h5netcdf")
    return buffer.getvalue()


def hdf5_bytes(contents: Contents, arrays: Mapping[str, NDArray[Any]]) -> bytes:
    """As `netcdf_bytes`."""
    copied = bool(contents.variables) and Path(contents.path).suffix.lower() in HDF5
    buffer = io.BytesIO(Path(contents.path).read_bytes() if copied else b"")
    with optional("h5py", "writing HDF5").File(buffer, "r+" if copied else "w") as file:
        for name, array in _by_variable(contents, arrays, lambda name: name in file):
            if name in file:
                packing = {**_packing(file[name]), "dtype": file[name].dtype}
                stored = (_storable(array, packing) - packing["add_offset"]) / packing["scale_factor"]
                file[name][...] = stored if file[name].dtype.kind == "f" else stored.round()
            else:
                file[name] = array
    return buffer.getvalue()


def _by_variable(
    contents: Contents, arrays: Mapping[str, NDArray[Any]], taken: Callable[[str], bool]
) -> list[tuple[str, NDArray[Any]]]:
    """Each variable's values under its own name, and its marks under new names."""
    named = []
    for place, variable in enumerate(contents.variables or [contents.value]):
        for number, (mark, array) in enumerate(arrays.items()):
            name = f"{variable}_{mark}" if number else variable
            while number and taken(name):
                name += "_"
            named.append((name, array[..., place] if contents.stacked else array))
    return named


def _storable(values: NDArray[Any], packing: Mapping[str, Any]) -> NDArray[Any]:
    """Within what packed integers can hold, short of the two ends, where fill values lie."""
    if (dtype := np.dtype(packing.get("dtype", values.dtype))).kind not in "iu" or "_Unsigned" in packing:
        return values
    codes = {
        int(code)
        for key in ("_FillValue", "missing_value")
        for code in np.ravel(packing.get(key, []))
        if code == code
    }
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    low, high = low + len(codes & {low}) + 2 * len(codes & {low + 1}), high - len(codes & {high})
    ends = np.array([low, high], float) * packing.get("scale_factor", 1) + packing.get("add_offset", 0)
    return values.clip(*np.sort(ends))


def _open_netcdf(path: Path) -> Any:
    """Times stay as they are stored, so that a copy has the same."""
    xarray = optional("xarray", "reading NetCDF")
    with path.open("rb") as file:
        modern = file.read(4) == HDF5_MAGIC
    if modern:
        optional("h5netcdf", "reading NetCDF-4")
        with optional("h5py", "reading NetCDF-4").File(path, "r") as file:
            _datasets(file)
    options = {"engine": "h5netcdf", "phony_dims": "access"} if modern else {"engine": "scipy"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xarray.SerializationWarning)  # about several fill values, all masked
        source = path if modern else io.BytesIO(path.read_bytes())
        return xarray.open_dataset(
            source, decode_times=False, decode_timedelta=False, create_default_indexes=False, **options
        )


def _coordinate(dataset: Any, dim: str) -> NDArray[Any] | None:
    if dim not in dataset.variables or dataset[dim].dims != (dim,):
        return None
    xarray = optional("xarray", "reading NetCDF")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            values = xarray.decode_cf(xarray.Dataset({"axis": dataset.variables[dim]}))["axis"].to_numpy()
    except (ValueError, OverflowError, ImportError, Warning):  # a calendar that NumPy lacks
        values = dataset[dim].to_numpy()
    return _distinct(
        values if values.dtype.kind != "O" or isinstance(values.flat[0], str) else dataset[dim].to_numpy()
    )


def _scale(dataset: Any, mode: int) -> tuple[str, NDArray[Any] | None]:
    """The name and the labels of a mode of an HDF5 array."""
    scales = dataset.dims[mode]
    if not len(scales) or scales[0].shape != (dataset.shape[mode],):
        return f"mode{mode}", None
    return scales[0].name.rpartition("/")[2], _distinct(scales[0][()])


def _distinct(values: NDArray[Any]) -> NDArray[Any] | None:
    values = values.astype(values.dtype.newbyteorder("="))
    usable = (
        values.dtype.kind in "biufmMOSU"
        and len(np.unique(values)) == len(values)
        and (values == values).all()
    )
    return values if usable else None


def _datasets(file: Any) -> dict[str, Any]:
    """The arrays of numbers by path. None may keep its data in another file."""
    h5py, found = optional("h5py", "reading HDF5"), {}

    def visit(name: str, link: Any) -> str | None:
        item: Any = file[name] if isinstance(link, h5py.HardLink) else None
        is_array = isinstance(item, h5py.Dataset)
        if isinstance(link, h5py.ExternalLink) or (is_array and (item.external or item.is_virtual)):
            return name
        if is_array and item.dtype.kind in "biuf" and item.shape is not None:
            found[name] = item
        return None

    if (outside := file.visititems_links(visit)) is not None:
        raise ReadError(
            f"{file.filename}: {outside!r} lies in another file, which is not followed; copy it in"
        )
    return found


def _packing(dataset: Any) -> dict[str, Any]:
    given = {key: dataset.attrs[key] for key in ("_FillValue", "missing_value") if key in dataset.attrs}
    return given | {
        key: float(np.ravel(dataset.attrs.get(key, neutral))[0])
        for key, neutral in (("scale_factor", 1), ("add_offset", 0))
    }


def _unpacked(path: Path, dataset: Any) -> NDArray[Any]:
    packing = _packing(dataset)
    codes = [code for key in ("_FillValue", "missing_value") for code in np.ravel(packing.get(key, []))]
    return without(floats(path, dataset[()]), codes) * packing["scale_factor"] + packing["add_offset"]


def _chosen(path: Path, shapes: Mapping[str, Any], options: Options) -> list[str]:
    return [choose_array(path, shapes, Options(value=name)) for name in options.values or [None]]


def _stacked(
    path: Path, arrays: list[NDArray[Any]], names: list[str], labels: list[Any], dims: list[str]
) -> Contents:
    stacked = len(arrays) > 1 or arrays[0].ndim == 1
    contents = dense_contents(
        path, np.stack(arrays, axis=-1) if stacked else arrays[0], "value" if stacked else names[0]
    )
    dims = [*dims, _STACKED] if stacked else dims
    contents.labels = Labels([*labels, names][: len(dims)], dims if len(set(dims)) == len(dims) else None)
    contents.variables, contents.stacked = names, stacked
    return contents
