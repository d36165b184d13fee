"""One entry point for every kind of file."""

import logging
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any, Literal

from .._base.arguments import check_shape
from .._base.warnings import warn
from .._tables.clicks import LogColumns, read_log
from .._tables.codes import Missing
from .._tables.understanding import understand
from ..data._checks import Duplicates
from ..data._labels import Labels
from ..data._observations import Observations
from ..data._sentinels import without
from ._contents import Contents, Options, PathLike, ReadError, ReadWarning
from ._files import suffix_of
from ._tables.opening import OTHER_SHEETS, open_table
from ._tables.source import EXCEL, PARQUET
from ._tensors.arrays import mtx_contents, npy_contents, npz_contents
from ._tensors.gridded import HDF5, gridded_contents
from ._tensors.matlab import mat_contents
from ._tensors.matrices import files_in, stacked_contents
from ._tensors.netcdf import NETCDF
from ._tensors.text import has_header, tensor_contents
from ._text.decoding import read_text

ARRAYS = {".npy": npy_contents, ".npz": npz_contents, ".mat": mat_contents, ".mtx": mtx_contents}
ARRAYS |= dict.fromkeys((*NETCDF, *HDF5), gridded_contents)


def read(
    path: PathLike | Sequence[PathLike],
    modes: Sequence[Hashable] | None = None,
    value: Hashable | list[Any] | None = None,
    *,
    table: Literal["wide", "long"] | None = None,
    weight: Hashable | None = None,
    missing: Missing = None,
    duplicates: Duplicates = "error",
    labels: Labels | None = None,
    unknown: Literal["error", "drop"] = "error",
    shape: Sequence[int] | None = None,
    index_base: int | Sequence[int] | None = None,
    layout: Literal["rows", "columns"] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Observations:
    """The known entries in a table, an array file or a tensor's text file.

    Tables (CSV, TSV, Parquet, xlsx) are long, with one entry a row, or wide, with a column for each
    measurement. The modes of a wide one are its keys, its time or else its rows, and last its columns. Arrays
    come in .npy, .npz, .mat, .mtx, NetCDF and HDF5 files. Tensors come as FROSTT .tns, Tensor Toolbox or
    GenTen text. Text may be compressed.

    The columns' roles are found from their names and their values. If no reading clearly wins, the error
    shows those that contend, with the `modes`, `value` and `table` that choose each.

    A table with no column of values is a log of clicks. Each row is an entry of value 1, and repeats are
    kept unless `duplicates` merges them.

    Args:
        path: The file; or a folder or a list of equally shaped matrices, to be stacked along a first mode.
        modes: The columns of labels, by name or by position from 0.
            For a file that is not a table, names for its modes.
        value: The column of values, or in a file of several arrays the array. A list makes them a last mode.
        table: Whether a table is "wide" or "long", where its columns leave a doubt.
        weight: A column of weights.
        missing: One or more codes for a missing value, such as 0 or -999, beside NaN, NA and their kin.
            A mapping gives single columns their own, as in `{"wind": 99}`; in a list it adds to the others.
        duplicates: What becomes of repeated coordinates, as in `Observations`.
        labels: Labels to code a table with, so that its indices agree with an earlier table or a model.
        unknown: What becomes of a row with a label that `labels` lacks.
        shape: The shape of a file without labels whose last slices may be empty.
        index_base: Whether a tensor's text counts from 0 or from 1, or one of these for each mode.
        layout: Whether dense text lists its values by "rows" or by "columns".
        delimiter: What separates fields; " " stands for any run of spaces and tabs.
        decimal: The decimal mark, "." or ",".
        encoding: The encoding of text that is not UTF-8, such as "cp1252" or "utf-16".
        sheet: The worksheet of a workbook that has several.

    Raises:
        ReadError: The file is damaged, ambiguous or past a limit.

    Examples:
        >>> path = getfixture("tmp_path") / "ratings.csv"
        >>> _ = path.write_text("user;film;rating\\n007;Up;4,5\\nNA;Up;3\\nNA;Heat;\\n")
        >>> data = read(path)
        >>> data.shape, data.values.tolist(), data.labels["user"].tolist()
        ((2, 2), [4.5, 3.0], ['007', 'NA'])
    """
    options = Options(
        modes=modes,
        value=value,
        table=table,
        weight=weight,
        missing=missing,
        duplicates=duplicates,
        labels=labels,
        unknown=unknown,
        shape=shape,
        index_base=index_base,
        layout=layout,
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
    )
    contents = read_contents(path, options)
    data = contents.observations(duplicates)
    if contents.summary:
        logging.getLogger("torchcp").info(contents.summary)
    if sentinel := contents.sentinel():
        warn(f"{contents.path}: {sentinel.message}", ReadWarning)
    return data


def read_clicks(path: PathLike, named: LogColumns, options: Options) -> tuple[Observations, list[Hashable]]:
    """A log as users x items with an entry of value 1 for each click, in order.

    Returns:
        The entries, with their times if the log has any, and the columns that were not used.
    """
    path = Path(path).expanduser()
    if suffix_of(path) in ARRAYS:
        raise ReadError(f"{path}: a log is a table; give a .csv, .tsv, .xlsx or .parquet file")
    names = [named.user, named.item, named.time, *named.contexts]
    log = read_log(open_table(path, options, least=2, names=names, footer=True), named)
    return log.observations(), log.ignored


def read_contents(source: PathLike | Sequence[PathLike], options: Options) -> Contents:
    """All that a file lists, gaps included."""
    if isinstance(source, list | tuple):
        paths = [Path(each).expanduser() for each in source]
        return _with_options(stacked_contents(paths, paths[0].parent if paths else Path(), options), options)
    assert not isinstance(source, Sequence) or isinstance(source, str)
    path = Path(source).expanduser()
    if path.is_dir():
        return _with_options(stacked_contents(files_in(path), path, options), options)
    suffix = suffix_of(path)
    if suffix in ARRAYS:
        return _with_options(ARRAYS[suffix](path, options), options)
    text = None
    if suffix not in (*EXCEL, *PARQUET, *OTHER_SHEETS):
        text = read_text(path, options.encoding)
        if suffix == ".tns" or has_header(text):
            return _with_options(tensor_contents(text, options), options)
    names = [*(options.modes or ()), *options.values, options.weight]
    table = open_table(path, options, least=3, names=names, text=text, footer=True)
    layout = understand(table, options)
    contents = Contents(
        path=path,
        indices=layout.indices,
        values=layout.values.ravel(),
        shape=layout.shape,
        labels=layout.labels,
        weights=layout.weights,
        where=layout.where,
        layout=layout,
        value="value" if layout.roles.wide or not layout.roles.values else str(layout.roles.values[0]),
    )
    return _reshaped(contents, options)


def _with_options(contents: Contents, options: Options) -> Contents:
    """Apply the options to a file that has no columns."""
    if options.weight is not None:
        raise ReadError(f"{contents.path}: weight names a column, but this file is not a table")
    order = len(contents.shape)
    if options.modes is not None and len(options.modes) != order:
        raise ReadError(
            f"{contents.path}: the tensor has {order} modes, but modes names {len(options.modes)}"
        )
    if options.unknown == "drop":
        raise ReadError(f"{contents.path}: unknown= is for the labels of a table, but this file is none")
    _mask_codes(contents, options)
    own = contents.labels
    names = own if options.modes is None else Labels(own or [None] * order, map(str, options.modes))
    contents.labels = options.labels or names
    return _reshaped(contents, options)


def _mask_codes(contents: Contents, options: Options) -> None:
    """In a file of arrays, codes by column go by the arrays' names."""
    names = contents.variables if contents.stacked else [contents.value]
    contents.codes = codes = options.codes
    strangers = [name for name in codes.by_column if name not in names]
    if strangers:
        raise ReadError(f"{contents.path}: missing= names {strangers}, but the arrays read are {names}")
    if not contents.stacked:
        contents.values = without(contents.values, codes.numbers(contents.value))
        return
    for place, name in enumerate(names):
        own = contents.indices[:, -1] == place
        contents.values[own] = without(contents.values[own], codes.numbers(name))


def _reshaped(contents: Contents, options: Options) -> Contents:
    if options.shape is not None:
        shape = check_shape(options.shape)
        if len(shape) != len(contents.shape) or any(map(int.__lt__, shape, contents.shape)):
            raise ReadError(f"{contents.path}: its shape {contents.shape} does not fit within {shape}")
        contents.shape = shape
    return contents
