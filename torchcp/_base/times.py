"""The times of entries."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

if TYPE_CHECKING:
    import pandas as pd


def checked_times(times: ArrayLike, count: int) -> "pd.Index":
    """A number or a date for each of so many entries, as a pandas Index."""
    import pandas as pd

    times = times.detach().cpu().numpy() if isinstance(times, Tensor) else times
    if np.shape(times) != (count,):
        raise ValueError(
            f"times must have length {count}, one for each entry, got shape {np.shape(times)}; a table's "
            "rows with an empty value, and duplicates that were merged, are no entries"
        )
    index = pd.Index(times)
    if index.hasnans:
        raise ValueError(f"entry {index.isna().argmax()} has no time; fill it in or drop the entry")
    if index.dtype.kind in "OU" and any(isinstance(moment, str) for moment in index.unique()):
        raise TypeError("times are text, which need not sort by time; convert them with pandas.to_datetime")
    return index


def as_numbers(times: "pd.Index") -> Tensor:
    """In float64: dates as seconds since 1970, and whatever else only sorts as its rank."""
    import pandas as pd

    if times.inferred_type in ("date", "datetime"):
        times = pd.to_datetime(times, utc=True)
    if times.dtype.kind in "mM":
        return torch.from_numpy(times.as_unit("us").asi8 / 1e6)
    numbers = times if times.dtype.kind in "iufb" else pd.Index(times.factorize(sort=True)[0])
    if np.isinf(found := numbers.to_numpy(np.float64, copy=True)).any():
        raise ValueError("a time is infinite; fill it in or drop the entry")
    return torch.from_numpy(found)
