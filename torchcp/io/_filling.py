"""Which cells of a file to fill, and the file that results."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray

from .._base.memory import check_memory
from .._tables.patch import free_name
from ..data._checks import absent_indices, cell_keys
from ..data._containers import CHUNK
from ..data._labels import Labels
from ..data._observations import Observations
from ._contents import Contents, Options
from ._files import optional, suffix_of
from ._labelled import as_numpy, label_frame, read_queries, with_texts
from ._tables.source import EXCEL, check_sheet
from ._tensors.gridded import HDF5
from ._tensors.netcdf import NETCDF
from ._tensors.writing import write_arrays
from ._write import TABLES, write_patched, write_table, write_tns, write_toolbox

Format = Literal["table", "entries", "array", "arrays"]
_FORMATS: dict[str, Format] = {
    **dict.fromkeys((*TABLES, *EXCEL), "table"),
    **{".tns": "entries", ".npy": "array", ".npz": "arrays", ".mat": "arrays"},
    **dict.fromkeys((*NETCDF, *HDF5), "arrays"),
}
_LIBRARIES = {
    **dict.fromkeys(EXCEL, ("openpyxl",)),
    **dict.fromkeys(NETCDF, ("xarray", "netCDF4", "h5py")),
    **dict.fromkeys(HDF5, ("netCDF4", "h5py")),
}


@dataclass
class Filling:
    """The cells of the output, with their known values and NaN in the gaps."""

    contents: Contents
    data: Observations
    path: Path
    format: Format
    indices: NDArray[np.int64]
    values: NDArray[np.floating]
    queries: pd.DataFrame | None = None  # with a row for each cell
    bounds: dict[str, NDArray[np.floating]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.gaps = np.isnan(self.values)

    def leave(self, left: NDArray[np.bool_]) -> None:
        """Keep some of the gaps as they are."""
        self.gaps[np.flatnonzero(self.gaps)[left]] = False

    def fill(
        self,
        predict: Callable[[torch.Tensor], torch.Tensor],
        interval: Callable[[torch.Tensor], tuple[torch.Tensor, torch.Tensor]] | None,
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
        marks = (
            self.bounds
            if self.contents.wide and self.queries is None
            else {"filled": self.gaps, **self.bounds}
        )
        if (layout := self.contents.layout) and self.queries is None:
            write_patched(layout.table, layout.patch(self.values, marks), self.path)
        elif self.format == "table":
            frame = label_frame(self.indices, self.data.labels) if self.queries is None else self.queries
            value = self.contents.value
            # Many queries come with an empty column for the values.
            blank = value in frame and frame[value].astype(object).fillna("").eq("").all()
            texts = layout.columns({}).texts if layout else {}
            frame[value if blank else free_name(value, frame)] = with_texts(self.values, self.indices, texts)
            for name, column in marks.items():
                frame[free_name(name, frame)] = column
            write_table(frame, self.path)
        elif self.format == "entries":
            valued = ~np.isnan(self.values)
            entries = Observations(
                self.indices[valued], self.values[valued], self.data.shape, duplicates="keep"
            )
            (write_toolbox if self.contents.toolbox else write_tns)(entries, self.path)
        else:  # the cells are all there and in order
            arrays = {name: column.reshape(self.data.shape) for name, column in marks.items()}
            write_arrays(
                self.contents, self.data.labels, self.values.reshape(self.data.shape), arrays, self.path
            )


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
    if kind != "table" and contents.layout is not None:
        raise ValueError(
            f"{path} could not hold the table's labels; write a .csv, .tsv, .xlsx or .parquet file"
        )
    dense = kind in ("array", "arrays")
    if dense and (query or fill == "empty"):
        raise ValueError(f"{path} would hold every cell; to fill only some, write a table or a .tns file")
    if suffix_of(path) == ".xlsm" and (query or suffix_of(contents.path) != ".xlsm"):
        raise ValueError(f"{path} can only be a filled copy of a workbook with macros; write a .xlsx file")
    indices, queries, layout = contents.indices, None, contents.layout
    absent = fill == "absent" or (fill is None and not np.isnan(contents.values).any())
    remedy = "list the cells to fill with --query, or as rows with an empty value"
    if query is not None:
        queries, indices = read_queries(query, data.shape, data.labels, options, strangers=False)
    elif layout is not None:
        if absent and data.labels:
            layout.add_absent_rows(data.labels, remedy)
        indices = layout.indices
    else:  # each cell once, in order
        if absent or dense or contents.dense:
            indices = np.concatenate([indices, absent_indices(indices, data.shape, remedy)])
        indices = indices[np.unique(_keys(indices, data.shape), return_index=True)[1]]
    own = layout if query is None else None
    if suffix_of(path) in EXCEL:
        check_sheet(len(own.rows if own else indices))
    values = own.values.flatten() if own else _known_values(data, indices)
    return Filling(contents, data, path, kind, indices, values, queries)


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


def _known_values(data: Observations, indices: NDArray[np.int64]) -> NDArray[np.floating]:
    """The value of each cell, or NaN. Repeats that were kept are averaged."""
    keys = _keys(np.concatenate([data.indices.numpy(), indices]), data.shape)
    known = pd.Series(data.values.numpy(), keys[: len(data)])
    known = known if known.index.is_unique else known.groupby(level=0).mean()
    return known.reindex(keys[len(data) :]).to_numpy(copy=True)
