"""What a table tells a completion beyond its entries."""

import functools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

_NAMED = 6  # columns in a summary


@dataclass(frozen=True)
class Tracks:
    """For each row of a table, the number of its id, such as a patient, and its time.

    Attributes:
        dated: Whether the times are seconds. Otherwise they are plain numbers, or the rows' own.
        are_series: Whether each id surely has a series of its own, and is not just a label of the steps.
    """

    ids: NDArray[np.int64]
    times: NDArray[np.float64]
    dated: bool
    are_series: bool

    @functools.cached_property
    def order(self) -> NDArray[np.intp]:
        return np.lexsort([self.times, self.ids])


@dataclass(frozen=True)
class Columns:
    """The argument `kinds`, and for a wide table what its other columns hold.

    Attributes:
        last: Whether the last mode is known to be the columns.
        texts: By their index, the labels of the last columns, whose values are numbers of those labels.
        informing: Columns of labels that are not filled, each as a number or NaN for each of the `rows`.
        rows: Their indices in all modes but the last.
    """

    kinds: Any = None
    last: bool = False
    texts: Mapping[int, np.ndarray] = field(default_factory=dict)
    informing: Sequence[NDArray[np.float64]] = ()
    rows: NDArray[np.int64] = field(default_factory=lambda: np.empty((0, 0), np.int64))
    tracks: Tracks | None = None


def listed(names: Sequence[Hashable]) -> str:
    shown = ", ".join(str(name) or "the first column" for name in names[:_NAMED])
    return shown + (f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else "")
