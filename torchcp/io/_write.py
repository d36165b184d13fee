"""Tables, FROSTT .tns files and Tensor Toolbox text, each written whole or not at all."""

import csv
import io
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .._base.arguments import as_floats
from .._tables.patch import Patch
from .._tables.table import Table, plain
from ..data._observations import Observations
from ..models._cp import CP
from ._contents import Options, PathLike
from ._convert import plain_factors
from ._files import atomic, atomic_text, optional, suffix_of
from ._labelled import as_numpy, predicted_table
from ._tables.source import DELIMITERS, EXCEL, PARQUET, FileTable, check_sheet
from ._tables.spelling import guard
from ._tables.workbook import exact

TABLES = (*DELIMITERS, EXCEL[0], *PARQUET)
_SHEET_TEXT = 32_767  # characters in a cell
_RISKY = re.compile(r"\0(?:['\s=@]|[+-](?![\d.]*\0))")  # a cell that `guard` may change


def write_table(frame: pd.DataFrame, path: PathLike) -> None:
    """Write a table as .csv, .tsv, .xlsx or .parquet. An index is written if it has a name.

    Text that a spreadsheet would run as a formula stays text: in a CSV or TSV file it gets a leading
    apostrophe, which `read` takes off again.

    Examples:
        >>> path = getfixture("tmp_path") / "table.csv"
        >>> write_table(pd.DataFrame({"name": ["=1+1"], "value": [-2]}), path)
        >>> path.read_text()
        "name,value\\n'=1+1,-2\\n"
    """
    suffix = suffix_of(path)
    if suffix not in TABLES:
        raise ValueError(
            f"cannot tell how to write the table {path}: end its name in one of {', '.join(TABLES)}"
        )
    frame = frame if frame.index.names == [None] else frame.reset_index()
    if suffix in PARQUET:
        with atomic(path) as file:
            _by_column(frame, _of_one_type).to_parquet(file, index=False)
    elif suffix in EXCEL:
        _write_sheet(frame, path)
    else:
        with atomic_text(path) as file:
            guarded = _by_column(frame, _guarded).rename(columns=guard)
            texts = [guarded.columns.to_series(), *(c for _, c in guarded.items() if c.dtype.kind in "OU")]
            # Python's writer does not quote a carriage return by itself, and the rest would start a row.
            quoting = csv.QUOTE_NONNUMERIC if any("\r" in _joined(c) for c in texts) else csv.QUOTE_MINIMAL
            guarded.to_csv(
                file, sep=DELIMITERS[suffix], index=False, lineterminator="\n", mode="wb", quoting=quoting
            )


def write_patched(table: Table, patch: Patch, path: Path) -> None:
    """Write a table from a file with changes: as a copy of that file if the format is the same."""
    assert isinstance(table, FileTable)
    if not table.copy(patch, path):
        write_table(table.converted(patch, text=suffix_of(path) in DELIMITERS), path)


def write_predictions(model: CP, queries: Path, options: Options, path: Path, level: float | None) -> int:
    """Write a table of cells with a column of predictions added, and count them."""
    table, frame = predicted_table(model, queries, options, level)
    patch = Patch(
        frame.index.to_numpy(),
        columns={name: frame[name].to_numpy() for name in frame.columns[-3 if level else -1 :]},
    )
    if not (len(frame) and isinstance(table, FileTable) and table.copy(patch, path)):
        write_table(frame, path)
    return len(frame)


def write_tns(data: Observations, path: PathLike) -> None:
    """Write entries as a FROSTT .tns file: one-based indices and a value a line, without labels or weights.

    Examples:
        >>> path = getfixture("tmp_path") / "data.tns"
        >>> write_tns(Observations([[0, 1, 2]], [0.5], (1, 2, 3)), path)
        >>> path.read_text()
        '1 2 3 0.5\\n'
    """
    with atomic_text(path) as file:
        _write_entries(file, data)


def write_toolbox(tensor: Any, path: PathLike) -> None:
    """Write text for Tensor Toolbox, pyttb and GenTen.

    `Observations` become a sptensor, a model a ktensor, and a dense array a tensor.

    Examples:
        >>> path = getfixture("tmp_path") / "data.txt"
        >>> write_toolbox(Observations([[0, 1]], [0.5], (2, 2)), path)
        >>> path.read_text().splitlines()
        ['sptensor indices-start-at-one', '2', '2 2', '1', '1 2 0.5']
    """
    with atomic_text(path) as file:
        if isinstance(tensor, Observations):
            _write_header(file, "sptensor indices-start-at-one", tensor.shape, len(tensor))
            _write_entries(file, tensor)
        elif isinstance(tensor, CP):
            factors = plain_factors(tensor)
            rank = factors[0].shape[1]
            _write_header(file, "ktensor", tensor.shape, rank, " ".join("1" * rank))
            for factor in factors:
                _write_header(file, "matrix", factor.shape)
                _write_rows(file, pd.DataFrame(factor))
        else:
            array = as_numpy(as_floats(tensor, "tensor"))
            _write_header(file, "tensor", array.shape)
            _write_rows(file, pd.DataFrame(array.ravel(order="F")))


def _write_header(file: BinaryIO, keyword: str, shape: tuple[int, ...], *more: object) -> None:
    lines = (keyword, len(shape), " ".join(map(str, shape)), *more)
    file.write("".join(f"{line}\n" for line in lines).encode())


def _write_entries(file: BinaryIO, data: Observations) -> None:
    indices: NDArray[np.int64] = data.indices.cpu().numpy()
    _write_rows(file, pd.DataFrame(indices + 1).assign(value=as_numpy(data.values)))


def _write_rows(file: BinaryIO, rows: pd.DataFrame) -> None:
    rows.to_csv(file, sep=" ", header=False, index=False, na_rep="NaN", lineterminator="\n", mode="wb")


def _guarded(column: pd.Series) -> pd.Series:
    if column.dtype.kind not in "OU" or not _RISKY.search(_joined(column)):
        return column
    return plain(column).astype(object).map(guard, na_action="ignore")


def _joined(column: pd.Series) -> str:
    """All cells as one text, in which a search is quick."""
    return "\0" + "\0".join(map(str, column.to_numpy(object)))


def _of_one_type(column: pd.Series) -> pd.Series:
    """Parquet has no columns of text and numbers."""
    mixed = column.dtype == object and pd.api.types.infer_dtype(column).startswith("mixed")
    return (
        column.map(str, na_action="ignore") if mixed and any(isinstance(c, str) for c in column) else column
    )


def _by_column(frame: pd.DataFrame, convert: Callable[[pd.Series], pd.Series]) -> pd.DataFrame:
    frame = frame.copy(deep=False)
    for position, (_, column) in enumerate(list(frame.items())):
        frame.isetitem(position, convert(column))
    return frame


def _write_sheet(frame: pd.DataFrame, path: PathLike) -> None:
    openpyxl = optional("openpyxl", "writing an Excel workbook")
    check_sheet(len(frame))
    book = openpyxl.Workbook()
    sheet = book.active
    for row in (frame.columns, *frame.itertuples(index=False)):
        try:
            sheet.append([_sheet_value(value) for value in row])
        except openpyxl.utils.exceptions.IllegalCharacterError:
            raise ValueError(
                f"a worksheet cannot hold the control characters in {tuple(row)}; write a .csv file"
            ) from None
    for row in sheet.iter_rows():
        for cell in row:
            if isinstance(cell.value, str):
                cell.data_type = "s"  # and not a formula or an error code
    with atomic(path) as file:
        book.save(buffer := io.BytesIO())  # after a failed write, openpyxl would leave its archive open
        file.write(buffer.getbuffer())


def _sheet_value(value: Any) -> Any:
    """A worksheet has no time zones, and keeps only 15 digits of a number."""
    if not pd.api.types.is_scalar(value):
        return str(value)
    if pd.isna(value):
        return None
    if isinstance(value, str) and len(value) > _SHEET_TEXT:
        raise ValueError(f"a worksheet would cut the text {value[:20]!r}... short; write a .csv file")
    return str(value) if getattr(value, "tzinfo", None) else exact(value)
