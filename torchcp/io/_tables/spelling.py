"""Labels as text: what a cell of a file stands for, and how a label is written safely."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from .._text.fields import factorized

# A spreadsheet runs a cell that starts with one of these signs, and shows one behind an apostrophe as text.
_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")
_SIGNED_NUMBER = re.compile(r"[+-]\d*\.?\d*([eE][+-]?\d+)?")
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,14})(\.0|\.[0-9]*[1-9])?")


def guard(label: Any) -> Any:
    """A label that a spreadsheet will not take for a formula. `clean` undoes this."""
    risky = isinstance(label, str) and _FORMULA.match(label) and not _SIGNED_NUMBER.fullmatch(label)
    return "'" + label if risky else label


def clean(cell: str) -> str:
    """The label in a cell, without the differences that cannot be seen."""
    cell = unicodedata.normalize("NFC", cell.strip())
    return cell[1:] if cell.startswith("'") and guard(cell[1:]) == cell else cell


def label_column(cells: pa.ChunkedArray, decimal: str = ".") -> pd.Categorical:
    """Text as labels: numbers if no label changes by that. A blank cell is NaN."""
    counted = None if cells.null_count else _as_integers(cells)
    if (
        counted is not None
        and len(counted)
        and int(counted.max()) - int(counted.min()) < min(4 * len(counted), 2**31)
    ):
        return _by_table(counted)
    codes, texts = factorized(cells)
    labels: np.ndarray | None = _as_integers(pa.chunked_array([texts]))
    if labels is None:
        given = texts.to_numpy(zero_copy_only=False).tolist()
        cleaned = all_clean(given)
        labels = _as_floats(cleaned, decimal)
        labels = np.array(cleaned, dtype=object) if labels is None else labels
        if cleaned != given:  # so some may have become the same, or blank
            places, labels = pd.factorize(pd.Series(labels).mask(labels == "").to_numpy())
            codes = np.append(places, -1)[codes]
    return pd.Categorical.from_codes(codes, pd.Index(labels, dtype=labels.dtype), validate=False)


def known_texts(per_mode: Iterable[np.ndarray | None]) -> set[str]:
    """The labels that are text, by which a first row of data is told from a header."""
    arrays = (labels for labels in per_mode if labels is not None and labels.dtype.kind == "O")
    return {label for labels in arrays for label in labels if isinstance(label, str)}


def all_clean(cells: list[str]) -> list[str]:
    joined = "\0".join(cells)
    plain = "'" not in joined and unicodedata.is_normalized("NFC", joined)
    return list(map(str.strip if plain else clean, cells))


def _as_integers(cells: pa.ChunkedArray) -> NDArray[np.int64] | None:
    """None unless all are written as Python writes integers: not 007, -0 or 0x1F, which Arrow would take."""
    if not all(re.fullmatch(r"-?\d+", cell) for cell in cells[:10].to_pylist()):
        return None
    try:
        integers = pc.cast(cells, pa.int64()).to_numpy()
    except pa.ArrowInvalid:
        return None
    for start in ("0", "-0") if integers.min(initial=1) <= 0 else ("0",):
        flags = pc.starts_with(cells, start)
        if pc.any(flags).as_py() and not pc.all(pc.equal(cells.filter(flags), "0")).as_py():
            return None
    return integers


def _by_table(integers: NDArray[np.int64]) -> pd.Categorical:
    """Where the numbers lie close together, a table is faster than hashing."""
    low = integers.min()
    offsets = np.subtract(integers, low, out=np.empty(len(integers), np.int32), casting="unsafe")
    used = np.zeros(offsets.max() + 1, dtype=bool)
    used[offsets] = True
    codes = offsets if used.all() else (used.cumsum(dtype=np.int32) - 1).take(offsets)
    return pd.Categorical.from_codes(codes, pd.Index(low + np.flatnonzero(used)), validate=False)


def _as_floats(texts: list[str], decimal: str) -> NDArray[np.float64] | None:
    if not all(_PLAIN_NUMBER.fullmatch(text.replace(decimal, ".")) for text in texts):
        return None
    floats = np.array([float(text.replace(decimal, ".")) for text in texts])
    return floats if len(set(floats)) == len(set(texts)) else None
