"""A table of delimited text as frames."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..._base import warn
from ...data._tables import UNLABELLED, Patch, evident_mark, free_name, mostly_numbers, patched, plain_number
from .._files import suffix_of
from .._text.fields import IGNORED, SPACES, side_by_side
from .header import Header
from .lines import copy_lines
from .source import DELIMITERS, FileTable
from .spelling import all_clean, label_column

_DECIMAL_COMMAS = re.compile(r"(?:(?:-?\d+(?:,\d+)?(?:[eE][+-]?\d+)?|[Nn][Aa]?[Nn]?)?\0)*+")


class TextTable(FileTable):
    def __init__(self, header: Header) -> None:
        self._header, self._fields = header, header.fields
        self.source, self.named = header.fields.text.path, header.named
        self.columns = list(header.names.values())
        self.index = [""] if header.has_index else []
        self._all = dict.fromkeys(range(len(self.index)), "") | header.names

    def where(self, row: Any) -> str:
        return f"line {self._fields.line(row)}"

    def load(self, labels: Sequence[str], numeric: Sequence[str], *, rest: bool = False) -> pd.DataFrame:
        names = self._header.names
        place = {name: column for column, name in names.items()}
        if rest:
            self._check_names()
        cells = self._parse([place[name] for name in labels], [place[name] for name in numeric], rest)
        mark = self._decimal_mark([place[name] for name in numeric])
        columns: dict[str, Any] = {
            name: cells[n] for n, name in names.items() if rest or name in (*labels, *numeric)
        }
        columns |= zip(
            labels, side_by_side(partial(label_column, decimal=mark), [columns[name] for name in labels])
        )
        for name in labels:
            self._check_quotes(columns[name])
        frame = pd.DataFrame(columns, copy=False)
        blank = np.logical_and.reduce([frame[name].isna().to_numpy() for name in (*labels, *numeric)])
        frame = frame[~blank] if blank.any() else frame
        self._fields.check_quotes(len(blank))
        self._check_surplus(cells)
        for name in labels:
            if (unlabelled := frame[name].isna()).any():
                raise self.error(f"no label in column {name!r}; {UNLABELLED}", unlabelled.idxmax())
        self._check_short(cells, blank)
        return frame

    def first_cells(self) -> dict[str, list[str]]:
        """Each column's cells in the first rows."""
        return {name: self._head(place) for place, name in self._all.items()}

    def sample(self, name: Hashable) -> list[str]:
        return self._head(next(place for place, own in self._all.items() if own == name))

    def _head(self, place: int) -> list[str]:
        return ["".join(cells[place : place + 1]) for _, cells in self._header.rows]

    def measured(self) -> pd.DataFrame:
        self._check_names()
        head, codes = self.first_cells(), self._fields.options.missing_codes
        kinds = {n: mostly_numbers(head[name], codes) for n, name in self._all.items()}
        if None in kinds.values():  # a column that starts with gaps
            cells = self._parse([], [], rest=True)
            kinds |= {n: mostly_numbers(pd.unique(cells[n])[:1000], codes) for n in kinds if kinds[n] is None}
        cells = self._parse([], [n for n, kind in kinds.items() if kind is not False], rest=True)
        columns = {
            name: cells[n] if kinds[n] is not False else _cleaned(cells[n]) for n, name in self._all.items()
        }
        frame = pd.DataFrame(columns, copy=False)
        # A row of nothing but words for a gap is a row to fill.
        blank = frame.isna().all(axis=1).to_numpy(copy=True)
        if blank.any():
            texts = self._parse([], [], rest=True)
            blank[blank] = np.logical_and.reduce([pd.isna(_cleaned(texts[n][blank])) for n in self._all])
        self._fields.check_quotes(len(blank))
        self._check_surplus(cells)
        self._check_short(cells, blank)
        return frame[~blank]

    def labels(self, column: pd.Series) -> Any:
        place = next(n for n, name in self._all.items() if name == column.name)
        cells = self._parse([place], [], rest=False)[place]
        return label_column(cells, self._decimal_mark([place]))[column.index]

    def copy(self, patch: Patch, path: Path) -> bool:
        suffix, places = suffix_of(path), {name: n for n, name in self._all.items()}
        same = DELIMITERS.get(suffix) == self._header.separator or suffix == suffix_of(self.source) == ".txt"
        if same := same and (self.named or not patch.columns):
            copy_lines(
                self._header,
                places,
                patch,
                self._decimal_mark([*map(places.__getitem__, patch.numeric)]),
                path,
            )
        return same

    def converted(self, patch: Patch, *, text: bool) -> pd.DataFrame:
        self._check_names()
        alone = replace(
            patch, lines=np.arange(len(patch.lines)), after=patch.lines.searchsorted(patch.after, "right") - 1
        )
        return patched(self._cells(patch, text=text), alone, keep_text=text)

    def _cells(self, patch: Patch, *, text: bool) -> pd.DataFrame:
        """The rows of data, with decimal points. A column becomes numbers only if no cell changes by that."""
        names = self._all | (
            {max(self._all) + 1: free_name("remark", self.columns)} if self._header.remarks else {}
        )
        cells, columns = self._fields.parse(dict.fromkeys(range(self._fields.width), object), []), {}
        numeric = set(patch.numeric)
        mark = self._decimal_mark([n for n, name in names.items() if name in numeric])
        for n, name in names.items():
            codes, texts = pd.factorize(cells[n][patch.lines])
            if mark != "." or re.search(r"[^\d.eE+-]", "".join(texts)):
                texts = all_clean(texts.tolist())
                if name in numeric or (mark == "," and _DECIMAL_COMMAS.fullmatch("\0".join([*texts, ""]))):
                    own = self._fields.options.decimal or evident_mark(texts) or mark
                    texts = [plain_number(cell, own) for cell in texts]
            columns[name] = column = pd.Series(np.asarray(texts, dtype=object)[codes], dtype=object)
            if not text and name not in patch.fills:
                labels = label_column(column.to_numpy())
                distinct = pd.Series(labels.categories)
                if distinct.dtype.kind == "i" and labels.isna().any():
                    distinct = distinct.astype("Int64")
                columns[name] = distinct.reindex(labels.codes).reset_index(drop=True)
        return pd.DataFrame(columns, copy=False)

    def _parse(self, labels: list[int], numeric: list[int], rest: bool) -> dict[int, NDArray[Any]]:
        """Read labels as bytes of a fixed width: as fast as integers, and 007 stays what it is."""
        dtypes: dict[int, Any] = dict.fromkeys(range(self._fields.width), IGNORED)
        dtypes |= dict.fromkeys(self._all if rest else (), object)
        for column in labels:
            longest = max(len("".join(cells[column : column + 1]).encode()) for _, cells in self._header.rows)
            dtypes[column] = next((f"S{size}" for size in (8, 16, 32) if longest < size - size // 8), object)
        return self._fields.parse(dtypes, numeric)

    def _decimal_mark(self, numeric: list[int]) -> str:
        texts = [cells[n] for _, cells in self._header.rows for n in numeric if n < len(cells)]
        return self._fields.options.decimal or evident_mark(texts) or self._fields.usual_mark

    def _check_names(self) -> None:
        if len(set(self.columns)) < len(self.columns):
            self.column(next(name for name in self.columns if self.columns.count(name) > 1))

    def _check_quotes(self, labels: pd.Categorical) -> None:
        """Two stray quotes make one label of all the rows between them."""
        if labels.categories.inferred_type == "string" and self._fields.text.holds(b'"'):
            for code, label in enumerate(labels.categories.tolist()):
                if "\n" in label and self._fields.delimiter in label:
                    row = int((labels.codes == code).argmax())
                    raise self.error("a quote is not closed on this line; remove it or close it", row)

    def _check_surplus(self, cells: dict[int, NDArray[Any]]) -> None:
        width = max(self._header.names) + 1
        for column in range(width + self._header.remarks, self._fields.width):
            if (surplus := cells[column] != b"").any():
                raise self.error(
                    f"more than {width} fields; quote any field that holds the delimiter",
                    int(surplus.argmax()),
                )

    def _check_short(self, cells: dict[int, NDArray[Any]], blank: NDArray[np.bool_]) -> None:
        width = max(self._header.names) + 1
        last = cells[width - 1]
        empty = np.isnan(last) if last.dtype.kind == "f" else last == (b"" if last.dtype.kind == "S" else "")
        if (empty & ~blank).any() and (short := self._fields.short_record(width, int((~blank).sum()))):
            remedy = (
                "write NA for an empty value" if self._fields.delimiter == SPACES else "add the delimiter"
            )
            warn(
                f"{self.source}, line {short.line}: only {len(short.cells)} of {width} fields, so the last "
                f"was taken to be empty; if that is right, {remedy}",
                self.doubt,
            )


def _cleaned(cells: NDArray[Any]) -> NDArray[Any]:
    """Labels, with None for a blank cell."""
    codes, distinct = pd.factorize(cells)
    return np.array([*(cell or None for cell in all_clean(distinct.tolist())), None], dtype=object)[codes]
