"""A log of clicks on the CPU: its order, its repeats, and whether its times are those of a clock."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._base.times import as_numbers, checked_times
from .._lists.ids import are_clicks
from .._training.hashes import coordinate_hash
from ..data._observations import Observations
from .histories import Events, Histories

_FEWEST_REPEATS = 0.01  # of the clicks; fewer teach nothing


class Log(NamedTuple):
    """Clicks, of which each user's lie together once they are `in_order`.

    Attributes:
        times: In float64, with dates as seconds.
    """

    users: Tensor
    items: Tensor
    times: Tensor | None = None

    def chosen(self, clicks: Tensor) -> "Log":
        return Log(self.users[clicks], self.items[clicks], None if self.times is None else self.times[clicks])

    def lengths(self, users: int) -> Tensor:
        return torch.bincount(self.users, minlength=users)

    def followed_by(self, later: "Log") -> "Log":
        """Each user's clicks in both logs. They have times only if both logs do."""
        timed = self.times is not None and later.times is not None
        joined = Log(*(torch.cat(pair) for pair in list(zip(self, later))[: 2 + timed]))  # type: ignore[arg-type]
        return joined.chosen(joined.users.argsort(stable=True))

    def in_order(self, ids: Tensor | None = None) -> "Log":
        """By user and time, whatever their order was. A click that is listed twice at one time counts once.

        Clicks of the same time get an order that tells nothing, as the order of a file or of the ids might.
        It follows the users' `ids` in the ranker, if their numbers here are others.
        """
        if self.times is None:
            return self.chosen(self._cells().argsort())
        chance = coordinate_hash(
            torch.stack([self.users if ids is None else ids[self.users], self.items], 1), 0
        )
        moments = self.times.unique(return_inverse=True)[1]
        order = ((moments << 31) + chance).argsort(stable=True)
        order = order[self.users[order].argsort(stable=True)]
        return self.chosen(order[_differs(self._cells()[order]) | _differs(moments[order])])

    def shuffled(self, random: torch.Generator) -> "Log":
        """With each user's clicks in a random order."""
        keys = (self.users << 31) + torch.randint(1 << 31, self.users.shape, generator=random)
        return self.chosen(keys.argsort(stable=True))

    def distinct(self) -> "Log":
        """Only each user's last click on an item."""
        cells, order = self._cells().sort(stable=True)
        last = _differs(cells.flip(0)).flip(0)
        return self if last.all() else self.chosen(torch.empty_like(last).index_put_((order,), last))

    def among(self, others: "Log") -> Tensor:
        """Whether the others have each click, at the same time."""
        users, items, times = (torch.cat(pair) for pair in zip(self, others))  # type: ignore[arg-type]
        cells, moments = (each.unique(return_inverse=True)[1] for each in ((users << 31) + items, times))
        return torch.isin(*((cells << 31) + moments).tensor_split([len(self.items)]))

    def gaps(self) -> Tensor:
        """The time since the user's click before, or 0."""
        assert self.times is not None
        return self.times.diff(prepend=self.times[:1]).masked_fill_(_differs(self.users), 0)

    def has_clock(self) -> bool:
        """Whether the times tell more than each user's order, as the places 0, 1, 2, ... do not."""
        if self.times is None or self.times.min() == self.times.max():
            return False
        gaps = self.gaps()[~_differs(self.users)]
        return len(gaps) == 0 or not 0 < gaps.min() == gaps.median()

    def histories(self, users: int) -> Histories:
        return Histories.of(self.lengths(users), self.items)

    def events(self, users: int) -> Events:
        events = Events().float()
        events.fill(self.lengths(users), self.items)
        if self.times is not None:
            events.store(stamps=self.times.view(torch.int64), gaps=self.gaps())
        return events

    def _cells(self) -> Tensor:
        return (self.users << 31) + self.items


def log_of(data: Observations, times: Any, name: str) -> Log:
    """The clicks among some entries, in order."""
    clicked = are_clicks(data).cpu()
    if not clicked.any():
        raise ValueError(f"{name} has no clicks; an entry is one if its value and its weight are positive")
    users, items = data.indices.cpu().long().unbind(1)
    numbers = None if times is None else as_numbers(checked_times(times, len(data)))
    return Log(users, items, numbers).chosen(clicked).in_order()


def describe_events(events: Events, log: Log) -> None:
    """Note what there is to learn from in a log, beside its distinct clicks."""
    share = 1 - len(log.distinct().items) / len(log.items)
    events.store(repeated=torch.tensor([share] if share >= _FEWEST_REPEATS else []))
    if log.times is not None:
        gaps = log.gaps()
        events.store(tempo=gaps[gaps > 0].median()[None].nan_to_num(1))


def _differs(keys: Tensor) -> Tensor:
    """Whether each is the first, or unlike the one before."""
    return pad(keys.diff() != 0, (1, 0), value=True)[: len(keys)]
