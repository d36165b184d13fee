"""Labels from another source than the data: which of them plainly are the data's, and a word on the rest."""

import datetime
import numbers
import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._base.arguments import check_mode
from .._base.warnings import DataWarning, warn
from ._labels import Labels, _as_array, mode_title

_LEADING_ZEROS = re.compile(r"(?<!\d)0+(?=\d)")

Item = TypeVar("Item")


def by_mode(given: Mapping[Any, Item] | None, labels: Labels, name: str) -> dict[int, Item]:
    """An argument that maps modes, by number or name, to something."""
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(f"{name} must map modes to {name}, as in {{0: ...}}, got {type(given).__name__}")
    numbered = {
        labels.mode(key)
        if isinstance(key, str)
        else check_mode(key, len(labels), f"each key of {name}"): item
        for key, item in (given or {}).items()
    }
    if len(numbered) < len(given or {}):
        raise ValueError(f"{name} names a mode twice; give each mode once")
    return numbered


def spellings(label: Hashable) -> list[str]:
    """The ways in which a file may write a label, the shortest first."""
    if isinstance(label, datetime.datetime):
        full = [label.isoformat(mark, detail) for detail in ("auto", "minutes") for mark in " T"]
        midnight = [label.date().isoformat()] if label.time() == datetime.time() else []
        return midnight + (full[:2] if label.second or label.microsecond else full)
    if isinstance(label, float) and label.is_integer():
        return [str(int(label)), str(label)]
    return [str(label)]


def match(labels: Labels, mode: int, ids: Iterable[Hashable]) -> NDArray[np.int64]:
    """The index of each id, or -1. An id also matches a label that is written the same: "12" is 12."""
    ids = _as_array(ids)
    indices = labels.encode(mode, ids, unknown="mark")
    if (missed := indices < 0).any() and _may_be_spelled(labels[mode], ids):
        indices[missed] = _looked_up(labels, mode, ids[missed], _plain_forms)
    return indices


def matched(labels: Labels, mode: int, ids: Iterable[Hashable]) -> NDArray[np.int64]:
    """As `match`, but an id that matches nothing is an error."""
    indices = match(labels, mode, ids)
    if (missed := indices < 0).any():
        stranger = _listed(_as_array(ids)[missed][:1])[0]
        raise ValueError(
            f"{mode_title(labels, mode)} has no label {stranger!r}: {mismatch(labels, mode, ids, missed)}"
        )
    return indices


def mismatch(labels: Labels, mode: int, ids: object, missed: NDArray[np.bool_]) -> str:
    """How many distinct ids are `missed`, with an example of each side and the likely cause."""
    import pandas as pd

    ids, known = _as_array(ids), labels[mode]
    strangers = pd.unique(ids[missed])
    count = f"{len(strangers):,} of {len(pd.unique(ids)):,} labels match none of {mode_title(labels, mode)}"
    if (twin := _twin(labels, mode, strangers)) is not None:
        ours, theirs = twin
        cause = "letter case" if str(ours).casefold() == str(theirs).casefold() else "leading zeros"
        return f"{count}, such as {theirs!r} beside its {ours!r}; spell both with the same {cause}"
    theirs = _listed(strangers[:1])[0]
    if known is None:
        return f"{count}, such as {theirs!r}; its slices go by their indices"
    ours = _listed(known[:1])[0]
    kinds = ", and only one side is text" if isinstance(ours, str) != isinstance(theirs, str) else ""
    return f"{count}, such as {theirs!r}; its labels look like {ours!r}{kinds}"


def warn_of_mismatch(
    labels: Labels,
    mode: int,
    ids: Iterable[Hashable],
    missed: NDArray[np.bool_],
    source: str,
    consequence: str,
) -> None:
    if missed.any():
        warn(f"in {source}, {mismatch(labels, mode, ids, missed)}. {consequence}", DataWarning)


def with_new_labels(labels: Labels, mode: int, ids: object, source: str, *, all_new: bool = False) -> Labels:
    """The labels, followed by the ids that match none.

    An id that looks like a slip gives a warning, and so does a set of which none matches unless it may be
    `all_new`.
    """
    import pandas as pd

    ids, known = _as_array(ids), labels[mode]
    missed = match(labels, mode, ids) < 0
    new = pd.unique(ids[missed])
    if known is None or not len(new):
        return labels.extended(mode, new)
    if _twin(labels, mode, new) or (missed.all() and not all_new):
        warn_of_mismatch(labels, mode, ids, missed, source, "They are added as new slices")
    if known.dtype.kind in "iu" and all(re.fullmatch(r"-?(0|[1-9]\d{0,17})", str(label)) for label in new):
        new = new.astype(np.int64)
    elif isinstance(known[0], str) and new.dtype.kind in "iu":
        new = new.astype(str)
    return labels.extended(mode, new)


def looks_like_a_slip(labels: Labels, mode: int, ids: Iterable[Hashable], missed: NDArray[np.bool_]) -> bool:
    """Whether no id matches, or one that does not is a label but for leading zeros or letter case."""
    return bool(missed.all()) or _twin(labels, mode, _as_array(ids)[missed]) is not None


def _may_be_spelled(known: np.ndarray | None, ids: np.ndarray) -> bool:
    return known is not None and not (known.dtype.kind in "iuf" and ids.dtype.kind in "iuf")


def _twin(labels: Labels, mode: int, strangers: np.ndarray) -> tuple[Hashable, Hashable] | None:
    """A label and a stranger that differ only by leading zeros or letter case."""
    if not len(strangers) or not _may_be_spelled(labels[mode], strangers):
        return None
    places = _looked_up(labels, mode, strangers, _loose_forms)
    first = slice(first_twin := int((places >= 0).argmax()), first_twin + 1)
    if places[first_twin] < 0:
        return None
    return _listed(labels.decode(mode, places[first]))[0], _listed(strangers[first])[0]


def _looked_up(
    labels: Labels, mode: int, ids: np.ndarray, forms: Callable[[Hashable], Iterable[str]]
) -> NDArray[np.int64]:
    import pandas as pd

    tables = labels._lookups  # noqa: SLF001 (kept with the labels, which never change)
    if (table := tables.get((mode, forms))) is None:
        known = enumerate(_listed(labels[mode]))
        table = tables[mode, forms] = {text: index for index, label in known for text in forms(label)}
    codes, distinct = pd.factorize(ids, use_na_sentinel=False)
    found = [next((table[text] for text in forms(label) if text in table), -1) for label in _listed(distinct)]
    return np.array(found, dtype=np.int64)[codes]


def _listed(labels: ArrayLike | None) -> list[Hashable]:
    """As Python's own numbers and dates."""
    import pandas as pd

    return pd.Index(labels, tupleize_cols=False).tolist()


def _plain_forms(label: Hashable) -> list[str]:
    if isinstance(label, str):
        return [unicodedata.normalize("NFC", label.strip())]
    if isinstance(label, numbers.Integral) and not isinstance(label, bool):
        return [str(label), f"{label}.0"]
    return spellings(label) if label == label else []  # NaN and NaT are no labels


def _loose_forms(label: Hashable) -> list[str]:
    return [_LEADING_ZEROS.sub("", text.casefold()) for text in _plain_forms(label)[:1]]


def same_named_modes(ours: Labels, theirs: Labels) -> list[int]:
    """For each of our modes, theirs: that of the same name, or else the one in the same place."""
    if ours.names and theirs.names and set(ours.names) == set(theirs.names):
        return [theirs.names.index(name) for name in ours.names]
    return list(range(len(ours)))


def index_maps(ours: Labels, theirs: Labels) -> dict[int, NDArray[np.int64]]:
    """For our modes whose labels differ from theirs: our index of each of their labels, or -1."""
    maps = {}
    for mode, source in enumerate(same_named_modes(ours, theirs)):
        known, given = ours[mode], theirs[source]
        if known is None or given is None or known is given:
            continue
        places = match(ours, mode, given)
        if not np.array_equal(places, np.arange(len(given))):
            maps[mode] = places
    return maps


def is_miscoded(ours: Labels | None, theirs: Labels | None) -> bool:
    """Whether a mode or a label that both have is in different places, so that indices would mix them up."""
    if ours is None or theirs is None or len(ours) != len(theirs):
        return False
    if same_named_modes(ours, theirs) != list(range(len(ours))):
        return True
    maps = index_maps(ours, theirs).values()
    return any(((places >= 0) & (places != np.arange(len(places)))).any() for places in maps)
