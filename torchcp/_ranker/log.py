"""Clicks as histories, and the clicks that are held out from them."""

from typing import Any

import torch
from torch import Tensor

from .._base.times import checked_times
from .._lists.ids import are_clicks
from ..data._observations import Observations
from .histories import Histories

_HELD, _MOST_HELD = 0.1, 0.15  # of the log's clicks, and of a chosen user's on average


def histories_of(data: Observations, times: Any, name: str) -> Histories:
    """Each user's distinct items, by the time of their last click, or else by index. On the CPU."""
    clicked = are_clicks(data).cpu()
    if not clicked.any():
        raise ValueError(f"{name} has no clicks; an entry is one if its value and its weight are positive")
    indices, size = data.indices.cpu(), data.shape[1]
    cells = indices[:, 0] * size + indices[:, 1]
    if times is None:
        cells = cells[clicked].unique()
    else:
        order = torch.from_numpy(checked_times(times, len(data)).argsort(kind="stable"))
        cells, order = cells[order[clicked[order]]].sort(stable=True)
        last = cells.diff(append=cells.new_full((1,), -1)) != 0
        cells = cells[last][(cells[last] // size * len(order) + order[last]).argsort()]
    return Histories.of(torch.bincount(cells // size, minlength=data.shape[0]), cells % size)


def shuffled(log: Histories, random: torch.Generator) -> Histories:
    """The log with each user's clicks in a random order."""
    keys = torch.repeat_interleave(log.lengths) << 31
    keys += torch.randint(1 << 31, keys.shape, generator=random)
    return Histories.of(log.lengths, log.items[keys.argsort(stable=True)])


def without_latest(log: Histories, most_users: int, random: torch.Generator) -> tuple[Histories, Histories]:
    """The log without the last clicks of some users who have several, and those clicks."""
    lengths = log.lengths
    users = (lengths > 1).nonzero()[:, 0]
    share = min(_HELD * max(len(users) / most_users, 1), _MOST_HELD)
    users = users[torch.randperm(len(users), generator=random)[:most_users]]
    held = torch.zeros_like(lengths)
    held[users] = (2 * share * torch.rand(len(users), generator=random) * lengths[users]).long() + 1
    flags: Tensor = torch.arange(len(log.items)) >= (log.starts[1:] - held).repeat_interleave(lengths)
    return Histories.of(lengths - held, log.items[~flags]), Histories.of(held, log.items[flags])
