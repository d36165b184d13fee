"""A table of delimited text."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from ..._tables.numerals import evident_mark, plain_number
from ..._tables.patch import Patch, free_name, patched
from .._files import suffix_of
from .._text.fields import SPACES, factorized
from .header import Header
from .lines import copy_lines
from .source import DELIMITERS, FileTable
from .spelling import all_clean, label_column

_DECIMAL_COMMAS = re.compile(r"(?:(?:-?\d+(?:,\d+)?(?:[eE][+-]?\d+)?|[Nn][Aa]?[Nn]?)?\0)*+")


class TextTable(FileTable):
    def __init__(self, header: Header) -> None:
        self._header = header
        self._fields = header.fields
        self.source = header.fields.text.path
        self.named = header.named
        self.columns = list(header.names.values())
        self.index = [""] if header.has_index else []
        self._all = dict.fromkeys(range(len(self.index)), "") | header.names
        self._places: dict[Hashable, int] = {name: place for place, name in self._all.items()}

    def where(self, row: int) -> str:
        return f"line {self._fields.line(row)}"

    @cached_property
    def rows(self) -> pd.Index:
        blank = self._fields.blank
        return pd.Index(np.flatnonzero(~blank)) if blank.any() else pd.RangeIndex(len(blank))

    def labels(self, name: Hashable, rows: pd.Index) -> pd.Series:
        place = self._places[name]
        labels = label_column(self._fields.cells(place, rows), self._fields.decimal_mark([place]))
        return pd.Series(labels, rows, name=name, copy=False)

    def numbers(self, name: Hashable, rows: pd.Index, words: Sequence[str]) -> NDArray[np.float64]:
        return self._fields.numbers(self._places[name], words, rows)

    def stored(self, name: Hashable, rows: pd.Index) -> pd.Series:
        texts = self._fields.cells(self._places[name], rows).fill_null("")
        return pd.Series(texts.to_numpy(), rows, dtype=object, name=name)

    def sample(self, name: Hashable) -> list[str]:
        place = self._places[name]
        return [cells[place] if place < len(cells) else "" for _, cells in self._header.rows]

    def check(self, names: Sequence[Hashable]) -> None:
        fields = self._fields
        width = max(self._header.names) + 1
        for place in range(width + self._header.remarks, fields.width):
            surplus = fields.cells(place).is_valid().to_numpy()
            if surplus.any():
                message = f"more than {width} fields; quote any field that holds the delimiter"
                raise self.error(message, surplus.argmax())
        for name in names if fields.spans_lines else ():
            # Two stray quotes make one cell of all the rows between them.
            for row, cell in enumerate(fields.cells(self._places[name]).to_pylist()):
                if cell and "\n" in cell and fields.delimiter in cell:
                    raise self.error("a quote is not closed on this line; remove it or close it", row)
        short = fields.short_row(width)
        if short is not None:
            remedy = "write NA for an empty value" if fields.delimiter == SPACES else "add the delimiter"
            self.warn(
                f"only {fields.count(short)} of {width} fields, so the last was taken to be empty; "
                f"if that is right, {remedy}",
                short,
            )

    def copy(self, patch: Patch, path: Path) -> bool:
        suffix = suffix_of(path)
        same = DELIMITERS.get(suffix) == self._header.separator or suffix == suffix_of(self.source) == ".txt"
        if not same or (patch.columns and not self.named):
            return False
        copy_lines(self._header, self._places, patch, self._decimal_mark(patch.numeric), path)
        return True

    def converted(self, patch: Patch, *, text: bool) -> pd.DataFrame:
        self.check_names()
        alone = replace(
            patch, lines=np.arange(len(patch.lines)), after=patch.lines.searchsorted(patch.after, "right") - 1
        )
        return patched(self._cells(patch, text=text), alone, keep_text=text)

    def _cells(self, patch: Patch, *, text: bool) -> pd.DataFrame:
        """The rows of data, with decimal points. A column becomes numbers only if no cell changes by that."""
        remarks = {max(self._all) + 1: free_name("remark", self.columns)} if self._header.remarks else {}
        numeric = set(patch.numeric)
        mark = self._decimal_mark(patch.numeric)
        columns = {}
        for place, name in (self._all | remarks).items():
            codes, distinct = factorized(self._fields.cells(place, pd.Index(patch.lines)))
            texts = all_clean(distinct.to_pylist())
            joined = "\0".join([*texts, ""])
            plain = mark == "." and not re.search(r"[^\d.eE+\0-]", joined)
            if (name in numeric and not plain) or (mark == "," and _DECIMAL_COMMAS.fullmatch(joined)):
                own = self._fields.options.decimal or evident_mark(texts) or mark
                texts = [plain_number(cell, own) for cell in texts]
            if text or name in patch.fills:
                columns[name] = pd.Series(np.array([*texts, ""], dtype=object)[codes], dtype=object)
            else:
                cells = pa.chunked_array([texts], pa.string()).take(pa.array(codes, mask=codes < 0))
                columns[name] = _typed(label_column(cells))
        return pd.DataFrame(columns, copy=False)

    def _decimal_mark(self, names: Sequence[Hashable]) -> str:
        return self._fields.decimal_mark([self._places[name] for name in names])


def _typed(labels: pd.Categorical) -> pd.Series:
    """In the type of the labels themselves. Whole numbers with gaps do not become floats."""
    distinct = pd.Series(labels.categories)
    if distinct.dtype.kind == "i" and labels.isna().any():
        distinct = distinct.astype("Int64")
    return distinct.reindex(labels.codes).reset_index(drop=True)
