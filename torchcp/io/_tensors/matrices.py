"""Equally shaped matrices in several files, stacked along a new first mode."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from ..._tables.numerals import BadNumber, evident_mark, is_number, parse_numbers
from ..._tables.ordering import natural_order
from ...data._labels import Labels
from ...data._sentinels import is_missing
from .._contents import MAX_COLUMNS, Contents, Options, ReadError
from .._files import MATRICES, suffix_of
from .._tables.header import find_delimiter, usual_width
from .._text.decoding import read_text
from .._text.fields import Fields, Row, sample
from .arrays import npy_contents
from .dense import dense_contents, weigh_cells

_NAMES = ("file", "row", "column")

Matrix = tuple[np.ndarray, np.ndarray | None, np.ndarray | None]  # and its rows' and columns' labels


def files_in(folder: Path) -> list[Path]:
    """The matrices' files in natural order, without hidden files and notes."""
    files = [path for path in folder.iterdir() if path.is_file() and suffix_of(path) in MATRICES]
    files = [path for path in files if not path.name.lower().startswith((".", "readme", "license"))]
    if not files:
        raise ReadError(f"{folder}: the folder has no file that ends in one of {' '.join(MATRICES)}")
    return [files[place] for place in natural_order(pd.Index([path.name for path in files]))]


def stacked_contents(paths: Sequence[Path], source: Path, options: Options) -> Contents:
    if not paths:
        raise ReadError("the list of files is empty")
    first, rows, columns = _matrix(paths[0], options)
    weigh_cells(source, (len(paths), *first.shape))
    matrices = [first]
    for path in paths[1:]:
        matrix, *axes = _matrix(path, options)
        if matrix.shape != first.shape:
            raise ReadError(
                f"{path}: its matrix has shape {matrix.shape}, but that of {paths[0]} has {first.shape}"
            )
        for name, ours, theirs in zip(_NAMES[1:], axes, (rows, columns)):
            if not np.array_equal(ours, theirs):  # type: ignore[arg-type]
                raise ReadError(
                    f"{path}: its {name}s are not labelled as those of {paths[0]}; give all the same"
                )
        matrices.append(matrix)
    spellings = ([path.stem for path in paths], [path.name for path in paths], list(map(str, paths)))
    if (names := next((names for names in spellings if len(set(names)) == len(paths)), None)) is None:
        raise ReadError(f"{source}: a file is listed twice")
    contents = dense_contents(source, np.stack(matrices), "value")
    contents.labels = Labels([names, rows, columns], _NAMES)
    return contents


def _matrix(path: Path, options: Options) -> Matrix:
    if suffix_of(path) == ".npy":
        contents = npy_contents(path, options)
        if len(contents.shape) != 2:
            raise ReadError(f"{path}: expected a matrix, found shape {contents.shape}")
        matrix = np.full(contents.shape, np.nan)
        matrix[tuple(contents.indices.T)] = contents.values
        return matrix, None, None
    text = read_text(path, options.encoding)
    delimiter = options.delimiter or find_delimiter(text, 2)
    rows = sample(text, delimiter)
    width = usual_width([row for row in rows if _is_data(row, options)])
    top = next((n for n, row in enumerate(rows) if _is_data(row, options) and len(row.cells) == width), None)
    if top is None or width > MAX_COLUMNS:
        raise ReadError(f"{path}: expected a matrix of numbers, with at most {MAX_COLUMNS:,} columns")
    titles = _titles(rows[top - 1], width) if top else None
    if titles is None and not is_number(rows[top].cells[0]):  # an empty corner
        titles, top = _titles(rows[top], width), top + 1
    if top == len(rows):
        raise ReadError(f"{path}: there is a header but no data")
    fields = Fields(text.skip(rows[top].line - text.line), delimiter, width, options)
    matrix = np.column_stack(fields.matrix())
    matrix = matrix[[bool(record.filled) or len(record.cells) == width for record in fields.records()]]
    first = titles or rows[top].cells
    while matrix.shape[1] > 1 and np.isnan(matrix[:, -1]).all() and not any(first[matrix.shape[1] - 1 :]):
        matrix = matrix[:, :-1]  # after a delimiter at the end of each line
    # An empty row is a row of gaps, unless the others have labels: then it only separates them.
    rows_with_cells = matrix[~np.isnan(matrix).all(1)]
    labelled = _is_axis(rows_with_cells[:, 0] if titles else rows_with_cells[1:, 0])
    if titles is None and labelled and _is_axis(matrix[0, 1:]) and matrix[0, 0] == 0:
        return rows_with_cells[1:, 1:], rows_with_cells[1:, 0], matrix[0, 1:]
    if titles is None:
        return matrix, None, None
    if labelled and not is_number(titles[0]):
        return rows_with_cells[:, 1:], rows_with_cells[:, 0], _labels(titles[1 : matrix.shape[1]], fields)
    return matrix, None, _labels(titles[: matrix.shape[1]], fields)


def _is_data(row: Row, options: Options) -> bool:
    cells = [cell for cell in row.cells if not is_missing(cell, options.codes.common)]
    return len(row.cells) > 1 and bool(cells) and all(map(is_number, cells))


def _titles(row: Row, width: int) -> list[str] | None:
    """The cells of a header, which may lack the corner."""
    cells = [""] * (len(row.cells) == width - 1 and all(map(is_number, row.cells))) + row.cells
    plausible = all(cells[1:-1]) or sum(map(is_number, cells)) > 1  # a title has one cell, or words
    return cells if len(cells) == width and row.filled >= max(width - 2, 1) and plausible else None


def _labels(titles: list[str], fields: Fields) -> np.ndarray | None:
    try:
        labels = parse_numbers(
            titles, decimal=fields.options.decimal or evident_mark(titles) or fields.usual_mark
        )
    except BadNumber:
        labels = np.array(titles, dtype=object)
    return labels if pd.Index(labels).is_unique and not pd.isna(labels).any() else None


def _is_axis(numbers: np.ndarray) -> bool:
    steps = np.diff(numbers)
    return len(numbers) > 1 and bool((steps > 0).all() or (steps < 0).all())
