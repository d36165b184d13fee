"""Histories and items as a caller gives them: by index or by label."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._base.arguments import as_indices, as_tensor
from .._base.deferred import require
from .._base.frames import as_frame
from .._base.times import as_numbers, checked_times
from .._base.warnings import DataWarning, warn
from ..data._labels import Labels
from ..data._matching import match, mismatch
from .histories import Histories
from .log import Log


def index_histories(histories: Any, size: int, device: torch.device) -> Tensor:
    """Padded indices of shape (batch, length), with -1 in place of unknown items."""
    if isinstance(histories, list | tuple) and all(np.ndim(each) == 1 for each in histories):
        rows = [_integers(each, "histories") for each in histories]
        longest = max(map(len, rows), default=0)
        rows = [pad(row.to(device), (0, longest - len(row)), value=-1) for row in rows]
        histories = torch.stack(rows) if rows else torch.zeros(0, 0, dtype=torch.int64)
    histories = _integers(histories, "histories").to(device)
    if histories.ndim != 2:
        raise ValueError(
            f"histories must have shape (batch, length), got {tuple(histories.shape)}; give one history as "
            "[history]"
        )
    unknown = (histories < -1) | (histories >= size)
    if not torch.compiler.is_compiling() and unknown.any():
        warn(
            f"{int(unknown.sum()):,} clicks in the histories are skipped, since their items, such as "
            f"{int(histories[unknown][0])}, are not among the ranker's {size:,}; torchcp.update adds items",
            DataWarning,
        )
    histories = histories.masked_fill(unknown, -1)
    return histories if histories.shape[1] else pad(histories, (0, 1), value=-1)


def labelled_histories(
    table: Any, labels: Labels, shape: Sequence[int], times: Any, *, timed: bool
) -> tuple[Any, Tensor, Histories]:
    """A table with a row for each of the histories, their users' indices or -1, and the histories."""
    import pandas as pd

    user, item = labels.names or ("mode0", "mode1")
    frame = as_frame(table, [item], "histories")
    items = match(labels, 1, frame[item])
    if (unknown := (items < 0) | (items >= shape[1])).any():
        warn(
            f"{unknown.sum():,} of {len(items):,} clicks in the histories are skipped, since the ranker has "
            f"never seen their {item}: {mismatch(labels, 1, frame[item], unknown)}. Add items by update",
            DataWarning,
        )
    owners, users, rows = pd.DataFrame(index=[0]), np.array([-1]), np.zeros(len(frame), dtype=np.int64)
    if user in frame.columns:
        rows, names = pd.factorize(frame[user], use_na_sentinel=False)
        owners, users = pd.DataFrame({user: names}), match(labels, 0, names)
    known = torch.from_numpy(np.where(users < shape[0], users, -1))
    times = times_in(frame, [user, item], times) if timed else None
    numbers = None if times is None else as_numbers(checked_times(times, len(frame)))
    log = Log(torch.from_numpy(rows), torch.from_numpy(items), numbers).chosen(torch.from_numpy(~unknown))
    log = log.chosen(log.users.argsort(stable=True)) if numbers is None else log.in_order(known)
    return owners, known, log.events(len(owners))


def times_in(frame: Any, ids: Sequence[str], times: Any) -> Any:
    """The times of a table's rows: those that are given, or of the column that is named or found; or None."""
    from .._tables.clicks import read_times  # pandas is slow to import
    from .._tables.table import FrameTable

    if times is not None and not isinstance(times, str):
        return times
    ids = [name for name in ids if name in frame.columns]
    if frame.empty or (times is None and len(ids) == len(frame.columns) and frame.index.dtype.kind in "iu"):
        return None
    return read_times(FrameTable(frame), ids, times)


def as_gaps(gaps: Any, histories: Tensor) -> Tensor | None:
    if gaps is None:
        return None
    gaps = as_tensor(gaps, "gaps")
    if gaps.shape != histories.shape:
        raise ValueError(
            f"gaps must have the histories' shape {tuple(histories.shape)}, got {tuple(gaps.shape)}"
        )
    gaps = gaps.float().to(histories.device).masked_fill(histories < 0, 0)
    require(((gaps >= 0) & gaps.isfinite()).all(), "gaps must be finite, and not negative")
    return gaps


def as_ids(ids: Any, name: str, shape: tuple[int | None, ...], size: int, device: torch.device) -> Tensor:
    """Indices from -1 to `size` - 1, in a shape where None stands for any length."""
    ids = _integers(ids, name).to(device)
    if ids.ndim != len(shape) or ids.shape[0] != shape[0]:
        wanted = ", ".join("count" if each is None else str(each) for each in shape)
        raise ValueError(f"{name} must have shape ({wanted}), a row for each history, got {tuple(ids.shape)}")
    require(((ids >= -1) & (ids < size)).all(), f"{name} must be indices below {size:,}, or -1 for none")
    return ids


def _integers(ids: Any, name: str) -> Tensor:
    try:
        ids = as_tensor(ids, name)
    except TypeError:
        raise TypeError(
            f'{name} must be integer indices; give labels by column, as in {{"item": [...]}}'
        ) from None
    return (as_indices(ids[..., None], 1, name)[..., 0] if ids.numel() else ids).long()
