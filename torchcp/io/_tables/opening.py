"""A file as a table, by its suffix."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import pandas as pd

from ..._tables.table import FrameTable
from .._contents import Options, ReadError
from .._files import suffix_of
from .._text.decoding import Text, read_text
from .excel import SheetTable, read_sheet
from .header import find_header
from .parquet import ParquetTable
from .source import EXCEL, PARQUET, FileTable
from .text import TextTable

OTHER_SHEETS = (".xls", ".ods", ".numbers")


def open_table(
    path: Path,
    options: Options,
    *,
    least: int,
    names: Sequence[Hashable | None] = (),
    labels: Collection[str] = (),
    text: Text | None = None,
    footer: bool = False,
) -> FileTable:
    """Open a table of at least `least` columns. `names` and `labels` tell its header from its data.

    With `footer`, totals and notes below the data are left out.
    """
    suffix, given = suffix_of(path), [name for name in names if isinstance(name, str)]
    header = partial(find_header, least=least, names=given, labels=labels, footer=footer)
    if suffix in PARQUET:
        return ParquetTable(path, footer=footer)
    if suffix in OTHER_SHEETS:
        raise ReadError(f"{path}: {suffix} files are not read; save the sheet as .xlsx or .csv")
    if suffix in EXCEL:
        sheet = read_sheet(path, options.sheet, least)
        return SheetTable(header(sheet.text, replace(options, delimiter=",")), sheet)
    return TextTable(header(text or read_text(path, options.encoding), options))


def frame_table(frame: pd.DataFrame, source: Path | str) -> FrameTable:
    """A DataFrame where a file could be given: its rows count from 1, and its faults are ReadErrors."""
    frame = frame.rename(columns=str).set_axis(pd.RangeIndex(1, len(frame) + 1))
    table = FrameTable(frame)
    table.source, table.fault = source, ReadError
    return table
