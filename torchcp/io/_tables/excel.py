"""A worksheet as delimited text, so that it is read like any other table."""

import csv
import dataclasses
import io
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from ...data import spellings
from .._contents import Options, ReadError
from .._files import check_archive, optional, reading
from .._text.decoding import Text
from .spelling import guard


def sheet_text(path: Path, options: Options, least: int) -> tuple[Text, Options]:
    """The sheet that is named, or else the only one with `least` columns, with a line for each row."""
    with reading(path, "an Excel workbook"):
        check_archive(path, text=True)
        sheets = _sheets(path, options.sheet, results=False)
        tables = [name for name, rows in sheets.items() if sum(_filled(row) >= least for row in rows) > 1]
        if len(tables) > 1:
            raise ReadError(f"{path}: the sheets {tables} all hold tables; choose one with sheet=")
        name = (tables or list(sheets))[0]
        rows = sheets[name]
        if any(cell.data_type == "f" for row in rows for cell in row):
            formulas, rows = rows, _sheets(path, name, results=True)[name]
            _check_calculated(path, formulas, rows)
    buffer = io.StringIO()
    width = max(map(len, rows), default=0)
    csv.writer(buffer, lineterminator="\n").writerows(
        [_text(cell.value) for cell in row] + [""] * (width - len(row)) for row in rows
    )
    return Text(path, buffer.getvalue().encode()), dataclasses.replace(options, delimiter=",")


def as_dates(column: pd.Series) -> pd.Series:
    """A column of what `sheet_text` makes of dates, as dates again. Any other stays as it is."""
    texts = column.astype(str)
    if not texts.str.fullmatch(r"\d{4}-\d\d-\d\d( [\d:.]+)?").all():
        return column
    dates = pd.to_datetime(texts, format="ISO8601", errors="coerce")
    return column if dates.hasnans else dates


def _sheets(path: Path, only: str | None, *, results: bool) -> dict[str, list[Any]]:
    openpyxl = optional("openpyxl", "reading an Excel workbook")
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", module="openpyxl"
        )  # about styles and other things that are not data
        book = openpyxl.load_workbook(file, read_only=True, data_only=results)
        if only is not None and only not in book.sheetnames:
            raise ReadError(f"{path}: there is no sheet {only!r}; the sheets are {book.sheetnames}")
        sheets = [book[only]] if only else [s for s in book.worksheets if s.sheet_state == "visible"]
        for sheet in sheets:
            sheet.reset_dimensions()  # some programs declare too few rows
        return {sheet.title: list(sheet.iter_rows()) for sheet in sheets}


def _filled(row: Any) -> int:
    return sum(cell.value is not None for cell in row)


def _check_calculated(path: Path, formulas: list[Any], results: list[Any]) -> None:
    for formula_row, result_row in zip(formulas, results):
        for formula, result in zip(formula_row, result_row):
            if formula.data_type == "f" and result.value is None and result.data_type == "n":
                raise ReadError(
                    f"{path}, cell {formula.coordinate}: the formula was never calculated; "
                    "open the workbook in a spreadsheet and save it"
                )


def _text(value: Any) -> str:
    if isinstance(value, str) and value.startswith("'"):
        value = guard(value)  # in a workbook the apostrophe is part of the label
    return "" if value is None else " ".join(spellings(value)[0].splitlines())
