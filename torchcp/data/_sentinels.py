"""What stands for a gap: words, the user's codes, and numbers that look like such codes."""

import re
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

MISSING_WORDS = frozenset(
    {"", "na", "n/a", "n.a.", "<na>", "nan", "-nan", "null", "none", "nil", "missing", "\\n", "?", ":"}
    | {"#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#nv", "#n/d", "#n/b"}
    | {"-", "--", "---", ".", "..", "..."}
)
# Beside those: a run of dashes or dots, a column too narrow for its number, a spreadsheet's error,
# or Eurostat's colon with a flag.
_NO_VALUE = re.compile(r"[-.\u2010-\u2015\u2026\u2212]+|#{3,}|#[¡¿]?[^\W\d][\w/ .]*[!?]|err:\d+|: [a-z]{1,3}")
# Nines, round negative numbers, the limits of 16-bit integers and of floats, and fill values such as 1e20.
_CUSTOMARY = re.compile(
    r"-?9{2,}(\.9+)?|-9(\.9+)?|-[1-9]\d?00+|-1|-?3276[78]|65535|-?(1|9\.9+|9\.96921|3\.40282\d?)e\+[23]\d"
)
_FAR, _CUSTOMARILY_FAR = 5.0, 0.5  # in ranges of the other values
_FEWEST_OTHERS = 10  # distinct values; a scale of stars or a flag has no range to speak of
_SAMPLE = 100_000


class Sentinel(NamedTuple):
    """What to say about a suspect value, and whether it is one of the customary codes."""

    message: str
    customary: bool


def is_missing(text: str, codes: Sequence[str] = ()) -> bool:
    word = text.strip().strip("*").casefold()
    return word in MISSING_WORDS or text.strip() in codes or bool(_NO_VALUE.fullmatch(word))


def without(values: np.ndarray, codes: Sequence[float]) -> np.ndarray:
    """Floats with NaN in place of the codes, which are compared in the values' own precision."""
    if not len(codes):
        return values
    with np.errstate(over="ignore"):
        coded = np.isin(values, np.asarray(codes, np.float64).astype(values.dtype))
    return np.where(coded, values.dtype.type(np.nan), values)


def find_sentinel(
    values: np.ndarray,
    places: Any = None,
    names: np.ndarray | Sequence[Hashable] | None = None,
) -> Sentinel | None:
    """A value that repeats far outside the rest; with `names`, the rest of the column that `places` gives."""
    if names is None:
        return _sentinel(values, None)
    order = places.astype(np.min_scalar_type(len(names))).argsort(kind="stable")
    columns = np.split(values[order], np.bincount(places, minlength=len(names)).cumsum()[:-1])
    return next(filter(None, map(_sentinel, columns, np.asarray(names).tolist())), None)


def _sentinel(values: np.ndarray, column: Hashable) -> Sentinel | None:
    for extreme in (np.fmin.reduce(values), np.fmax.reduce(values)) if values.size else ():
        if span := _rest(values, extreme, count := int((values == extreme).sum())):
            code, where = str(extreme).removesuffix(".0"), "" if column is None else f" in column {column!r}"
            often = "once" if count == 1 else f"{count:,} times"
            message = (
                f"{code} occurs {often}{where}, far from the other values, which run from "
                f"{span[0]:.6g} to {span[1]:.6g}. If it marks a gap, pass missing={code}"
            )
            return Sentinel(message, _is_customary(extreme))
    return None


def _is_customary(value: float) -> bool:
    return bool(_CUSTOMARY.fullmatch(f"{value:.7g}"))


def _rest(values: np.ndarray, extreme: float, count: int) -> tuple[float, float] | None:
    """The range of the other values, if the extreme is a sentinel beside them."""
    customary = _is_customary(extreme)
    if extreme == 0 or not np.isfinite(extreme) or count < (1 if customary and abs(extreme) > 900 else 3):
        return None
    rest = values[(values != extreme) & np.isfinite(values)].astype(np.float64)
    sample = rest[:: 1 + len(rest) // _SAMPLE]
    if len(np.unique(sample)) < (3 if customary and abs(extreme) > 90 else _FEWEST_OTHERS):
        return None
    low, high = float(rest.min()), float(rest.max())
    gap, core = max(low - float(extreme), float(extreme) - high), np.quantile(sample, [0.05, 0.95])
    far = (
        gap > _CUSTOMARILY_FAR * (core[1] - core[0]) if customary and count > 1 else gap > _FAR * (high - low)
    )
    below_amounts = customary and count > 2 and extreme < -1 and low >= 0
    return (low, high) if far or below_amounts else None
