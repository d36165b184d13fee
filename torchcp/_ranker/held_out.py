"""The clicks that a fit holds out, and the points in the histories at which it asks for them."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .histories import ranges
from .log import Log

_HELD, _MOST_HELD = 0.1, 0.15  # of the log's clicks, and of a chosen user's on average
_BEYOND = 3  # in time, the clicks that are held out beyond a user's last cut


class HeldOut(NamedTuple):
    """A log in which each user's last clicks may be held out.

    Attributes:
        known: Whether each click is one of the others.
        cuts: The places of the clicks that are to be predicted from all of the user's before them.
        ordered: Whether the held-out clicks came one after the other.
    """

    log: Log
    known: Tensor
    cuts: Tensor
    ordered: bool


def latest(log: Log, users: int, lists: int, random: torch.Generator, *, ordered: bool) -> HeldOut:
    """The last clicks of some users who have several, for about so many lists."""
    lengths = log.lengths(users)
    starts = pad(lengths.cumsum(0), (1, 0))
    chosen = (lengths > 1).nonzero()[:, 0]
    share = min(_HELD * max(len(chosen) / lists, 1), _MOST_HELD)
    chosen = chosen[torch.randperm(len(chosen), generator=random)[:lists]]
    held = (2 * share * torch.rand(len(chosen), generator=random) * lengths[chosen]).long() + 1
    cuts_each = max(round(lists / max(len(chosen), 1)), 1) if ordered else 1
    ends = starts[chosen + 1]
    firsts = ends - (held.clamp(max=cuts_each + _BEYOND) if ordered else held)
    opens = torch.ones_like(log.users, dtype=torch.bool) if log.times is None else log.gaps() > 0
    # Clicks of one time stay together, unless they are all that the user has.
    opening = (torch.arange(len(opens)) * opens).cummax(0).values[firsts]
    firsts = opening.where(opening > starts[chosen], firsts)
    opens[firsts] = True
    places = ranges(firsts, ends - firsts)
    counted = opens.cumsum(0)
    earlier = counted[places] - counted[firsts].repeat_interleave(ends - firsts)
    known = torch.ones_like(opens).index_fill_(0, places, False)
    return HeldOut(log, known, places[opens[places] & (earlier < cuts_each)], ordered)


def given(log: Log, validation: Log, users: int, lists: int, random: torch.Generator) -> HeldOut:
    """The user's own held-out clicks, which all count as the next."""
    if log.times is not None:
        after = torch.nextafter(log.times.max(), log.times.new_tensor(torch.inf))
        validation = validation._replace(times=after.expand(len(validation.items)))
    joined = log.followed_by(validation)
    lengths, held = log.lengths(users), validation.lengths(users)
    firsts = (lengths + held).cumsum(0) - held
    known = torch.ones_like(joined.users, dtype=torch.bool).index_fill_(0, ranges(firsts, held), False)
    cuts = firsts[(lengths > 0) & (held > 0)]
    return HeldOut(joined, known, cuts[torch.randperm(len(cuts), generator=random)[:lists]], False)
