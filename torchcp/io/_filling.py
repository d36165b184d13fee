"""Which cells of a file to fill, and the file that results."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import scipy.io
import torch
from numpy.typing import NDArray

from .._base import check_memory
from ..data import CHUNK, Labels, Observations, absent_indices, cell_keys
from ._contents import Contents, Options
from ._files import atomic, optional, suffix_of
from ._labelled import as_numpy, free_name, label_frame, read_queries
from ._tables.table import EXCEL, PARQUET
from ._tensors.gridded import HDF5, NETCDF, hdf5_bytes, netcdf_bytes
from ._write import DELIMITERS, MAX_SHEET_ROWS, TABLES, write_table, write_tns, write_toolbox

Format = Literal["table", "entries", "array", "arrays"]
_FORMATS: dict[str, Format] = {
    **dict.fromkeys(TABLES, "table"),
    **{".tns": "entries", ".npy": "array", ".npz": "arrays", ".mat": "arrays"},
    **{NETCDF[0]: "arrays", HDF5[0]: "arrays", HDF5[1]: "arrays"},
}
_LIBRARIES = {
    **dict.fromkeys(EXCEL, ("openpyxl",)),
    **dict.fromkeys(PARQUET, ("pyarrow",)),
    **dict.fromkeys(NETCDF, ("xarray", "h5netcdf", "h5py")),
    **dict.fromkeys(HDF5, ("h5py",)),
}


@dataclass
class Filling:
    """The cells of the output, with their known values and NaN in the gaps."""

    contents: Contents
    data: Observations
    path: Path
    format: Format
    indices: NDArray[np.int64]
    values: NDArray[Any]
    table: pd.DataFrame | None  # the rows of the input or of the query, which come first
    wide: bool = False  # the cells are those of a wide table, row by row
    bounds: dict[str, NDArray[Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.gaps = np.isnan(self.values)

    def fill(
        self, predict: Callable[[torch.Tensor], Any], interval: Callable[[torch.Tensor], Any] | None
    ) -> None:
        if interval is not None:
            self.bounds = {name: np.full_like(self.values, math.nan) for name in ("low", "high")}
        rows = np.flatnonzero(self.gaps)
        for start in range(0, len(rows), CHUNK):
            part = rows[start : start + CHUNK]
            indices = torch.from_numpy(self.indices[part])
            self.values[part] = as_numpy(predict(indices))
            for bound, values in zip(self.bounds.values(), interval(indices) if interval else ()):
                bound[part] = as_numpy(values)

    def write(self) -> None:
        if self.format == "table":
            write_table(self._frame(), self.path)
        elif self.format == "entries":
            entries = Observations(self.indices, self.values, self.data.shape, duplicates="keep")
            (write_toolbox if self.contents.toolbox else write_tns)(entries, self.path)
        else:
            self._write_arrays()

    def _frame(self) -> pd.DataFrame:
        if self.wide and (wide := self.contents.wide) is not None:
            shape = wide.table.values.shape
            bounds = {name: bound.reshape(shape) for name, bound in self.bounds.items()}
            return wide.frame(self.values.reshape(shape), bounds, text=suffix_of(self.path) in DELIMITERS)
        listed = 0 if self.table is None else len(self.table)
        added = label_frame(self.indices[listed:], self.data.labels)
        parts = [part for part in (self.table, added) if part is not None and len(part)]
        frame = pd.concat(parts or [added], ignore_index=True)
        value, own = self.contents.value, self.table is self.contents.table and self.table is not None
        blank = (
            not own and value in frame and frame[value].astype(object).fillna("").eq("").all()
        )  # as in many queries
        frame[value if own or blank else free_name(value, frame)] = self.values
        for name, column in {"filled": self.gaps, **self.bounds}.items():
            frame[free_name(name, frame)] = column
        return frame

    def _write_arrays(self) -> None:
        """The cells are all there and in order, so each column has only to be reshaped."""
        marks = {"filled": self.gaps, **self.bounds}
        columns = {self.contents.value: self.values} | {
            f"{name}_" if name == self.contents.value else name: column for name, column in marks.items()
        }
        arrays: dict[str, Any] = {name: column.reshape(self.data.shape) for name, column in columns.items()}
        with atomic(self.path) as file:
            if self.format == "array":
                np.save(file, arrays[self.contents.value])
            elif suffix_of(self.path) == ".npz":
                np.savez(file, **arrays)
            elif suffix_of(self.path) in NETCDF:
                file.write(netcdf_bytes(self.contents, self.data.labels, arrays))
            elif suffix_of(self.path) in HDF5:
                file.write(hdf5_bytes(self.contents, arrays))
            else:
                scipy.io.savemat(file, arrays)


def plan_filling(
    contents: Contents,
    data: Observations,
    path: Path,
    *,
    fill: str | None,
    query: Path | None,
    options: Options,
) -> Filling:
    """Choose the cells, and refuse an output that cannot be written before any time is spent on a fit."""
    kind = output_format(path, toolbox=contents.toolbox)
    if kind != "table" and (contents.table is not None or contents.wide is not None):
        raise ValueError(
            f"{path} could not hold the table's labels; write a .csv, .tsv, .xlsx or .parquet file"
        )
    dense = kind in ("array", "arrays")
    if dense and (query or fill == "empty"):
        raise ValueError(f"{path} would hold every cell; to fill only some, write a table or a .tns file")
    indices, values, table = contents.indices, contents.values.copy(), contents.table
    if contents.wide is not None and query is None:
        _check_sheet(path, len(contents.wide.table.rows))
        return Filling(contents, data, path, kind, indices, values, None, wide=True)
    if query is not None:
        table, indices = read_queries(query, data.shape, data.labels, options, strangers=False)
        values = _known_values(data, indices)
    elif dense or contents.dense or fill == "absent" or (fill is None and not np.isnan(values).any()):
        remedy = "list the cells to fill with --query, or as rows with an empty value"
        absent = absent_indices(indices, data.shape, remedy)
        indices = np.concatenate([indices, absent])
        values = np.concatenate([values, np.full(len(absent), math.nan, values.dtype)])
    if table is None or kind != "table":  # each cell once, in order
        indices = indices[np.unique(_keys(indices, data.shape), return_index=True)[1]]
        values, table = _known_values(data, indices), None
    _check_sheet(path, len(indices))
    return Filling(contents, data, path, kind, indices, values, table)


def _check_sheet(path: Path, rows: int) -> None:
    if suffix_of(path) in EXCEL and rows > MAX_SHEET_ROWS:
        raise ValueError(f"{rows:,} rows are more than a worksheet holds; write a .csv or .parquet file")


def output_format(path: Path, *, toolbox: bool = False) -> Format:
    suffix = suffix_of(path)
    packed = suffix != path.suffix.lower()
    if suffix not in _FORMATS or (packed and suffix not in (".csv", ".tsv", ".txt", ".tns")):
        raise ValueError(f"cannot tell how to write {path}: end its name in one of {' '.join(_FORMATS)}")
    for library in _LIBRARIES.get(suffix, ()):
        optional(library, f"writing a {suffix} file")
    return "entries" if toolbox and suffix == ".txt" else _FORMATS[suffix]


def with_numbering(data: Observations, bases: tuple[int, ...] | None) -> Observations:
    """Data labelled with its file's own index numbers, so that tables and the saved model use them too."""
    if bases is None:
        return data
    check_memory(
        (sum(data.shape),), 64, torch.device("cpu"), "name the file .txt to have its indices read as labels"
    )
    numbers = [np.arange(base, base + size) for base, size in zip(bases, data.shape)]
    labels = Labels(numbers, None if data.labels is None else data.labels.names)
    return Observations(data.indices, data.values, data.shape, data.weights, "keep", labels=labels)


def _keys(indices: NDArray[np.int64], shape: tuple[int, ...]) -> NDArray[np.int64]:
    return cell_keys(torch.from_numpy(indices), shape).numpy()


def _known_values(data: Observations, indices: NDArray[np.int64]) -> NDArray[Any]:
    """The value of each cell, or NaN. Repeats that were kept are averaged."""
    keys = _keys(np.concatenate([data.indices.numpy(), indices]), data.shape)
    known = pd.Series(data.values.numpy(), keys[: len(data)])
    known = known if known.index.is_unique else known.groupby(level=0).mean()
    return known.reindex(keys[len(data) :]).to_numpy(copy=True)
