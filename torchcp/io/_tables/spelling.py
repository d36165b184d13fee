"""Labels as text: what a cell of a file stands for, and how a label is written safely."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

# A spreadsheet runs a cell that starts with one of these signs, and shows one behind an apostrophe as text.
_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")
_SIGNED_NUMBER = re.compile(r"[+-]\d*\.?\d*([eE][+-]?\d+)?")
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,14})(\.0|\.[0-9]*[1-9])?")
_ROWS_IN_CACHE = 2**16
_SPREAD = 0x9E3779B97F4A7C15


def guard(label: Any) -> Any:
    """A label that a spreadsheet will not take for a formula. `clean` undoes this."""
    risky = isinstance(label, str) and _FORMULA.match(label) and not _SIGNED_NUMBER.fullmatch(label)
    return "'" + label if risky else label


def clean(cell: str) -> str:
    """The label in a cell, without the differences that cannot be seen."""
    cell = unicodedata.normalize("NFC", cell.strip())
    return cell[1:] if cell.startswith("'") and guard(cell[1:]) == cell else cell


def label_column(cells: NDArray[Any], decimal: str = ".") -> pd.Categorical:
    """Text, bytes or whole floats as labels: numbers if no label changes by that. A blank cell is NaN."""
    if cells.dtype.kind == "f":
        return _whole_labels(cells)
    if cells.dtype.kind != "S":
        codes, distinct = pd.factorize(cells)
    else:
        codes, distinct = _factorize_bytes(cells)
        if (integers := _as_integers(np.where(distinct == b"", b"0", distinct))) is not None:
            return _categorical(codes, integers, distinct == b"")
        distinct = b"\0".join(distinct.tolist()).decode().split("\0")
    texts = np.array(all_clean(list(distinct)), dtype=object)
    blank = texts == ""
    typed = _as_numbers(np.where(blank, "0", texts), blank, decimal)
    return _categorical(codes, texts if typed is None else typed, blank)


def known_texts(per_mode: Iterable[NDArray[Any] | None]) -> set[str]:
    """The labels that are text, by which a first row of data is told from a header."""
    arrays = (labels for labels in per_mode if labels is not None and labels.dtype.kind == "O")
    return {label for labels in arrays for label in labels if isinstance(label, str)}


def _whole_labels(cells: NDArray[np.float64]) -> pd.Categorical:
    """Where the numbers lie close together, a table is faster than hashing."""
    low, high = int(cells.min()), int(cells.max())
    if high - low > min(4 * len(cells), 2**30):
        return pd.Categorical(cells.astype(np.int64))
    offsets, used = np.empty(len(cells), np.int32), np.zeros(high - low + 1, dtype=bool)
    np.subtract(cells, low, out=offsets, casting="unsafe")
    used[offsets] = True
    codes = offsets if used.all() else (used.cumsum(dtype=np.int32) - 1).take(offsets)
    return pd.Categorical.from_codes(codes, pd.Index(low + np.flatnonzero(used)), validate=False)


def _factorize_bytes(cells: NDArray[np.bytes_]) -> tuple[NDArray[np.intp], NDArray[np.bytes_]]:
    """Hash cells as 64-bit words, which is several times faster than making a string of each."""
    words = np.ascontiguousarray(cells).view(np.uint64).reshape(len(cells), cells.itemsize // 8).T
    keys = words[0] * np.uint64(_SPREAD)  # text differs in few bits, on which the hash of pandas collides
    for word in words[1:]:
        keys ^= keys >> np.uint64(32)
        keys += word
        keys *= np.uint64(_SPREAD)
    codes, distinct = pd.factorize(keys, size_hint=1024)
    examples = np.empty(len(distinct), np.intp)
    for start in range(0, len(codes), _ROWS_IN_CACHE):
        part = codes[start : start + _ROWS_IN_CACHE]
        examples[part] = np.arange(start, start + len(part))
    # Equal keys and equal later words make the first word equal too.
    if all((word[examples].take(codes) == word).all() for word in words[1:]):
        return codes, cells[examples]
    distinct, codes = np.unique(cells, return_inverse=True)
    return codes, distinct


def all_clean(cells: list[str]) -> list[str]:
    joined = "\0".join(cells)
    plain = "'" not in joined and unicodedata.is_normalized("NFC", joined)
    return list(map(str.strip if plain else clean, cells))


def _as_integers(texts: NDArray[Any]) -> NDArray[np.int64] | None:
    try:
        integers = texts.astype(np.int64)
    except (ValueError, OverflowError):
        return None
    written = integers.astype(texts.dtype if texts.dtype.kind == "S" else str)
    return integers if (written == texts).all() else None


def _as_numbers(texts: NDArray[Any], blank: NDArray[np.bool_], decimal: str) -> NDArray[Any] | None:
    if (integers := _as_integers(texts)) is not None:
        return integers
    if not all(_PLAIN_NUMBER.fullmatch(text.replace(decimal, ".")) for text in texts):
        return None
    floats = np.array([float(text.replace(decimal, ".")) for text in texts])
    return floats if len(set(floats[~blank])) == len(set(texts[~blank])) else None


def _categorical(
    codes: NDArray[Any], labels: Sequence[Any] | NDArray[Any], blank: NDArray[np.bool_]
) -> pd.Categorical:
    """The column `labels[codes]`, where labels may repeat and the code -1 is blank."""
    places = np.full(len(labels) + 1, -1, dtype=np.int32)
    places[:-1][~blank], distinct = pd.factorize(np.asarray(labels)[~blank])
    codes = codes if len(distinct) == len(labels) else places[codes]
    return pd.Categorical.from_codes(codes, pd.Index(distinct), validate=False)
