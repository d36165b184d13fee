"""Many histories of very different lengths."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from .sized import SizedByFit

_NUMBERS, _DEVICE_NUMBERS = 1 << 22, 1 << 26  # held at once for a batch
_PER_CLICK = 512  # about so many of them for each item of a history


class Padded(NamedTuple):
    """B histories of length L, with -1 before the items of a shorter one.

    Attributes:
        gaps: The time between each click and the one before it, if that is known.
    """

    items: Tensor
    gaps: Tensor | None = None


class Histories(SizedByFit):
    """Each user's items, oldest first: those of user u are `items[starts[u]:starts[u + 1]]`."""

    def __init__(self) -> None:
        super().__init__()
        self.starts = nn.Buffer(torch.zeros(1, dtype=torch.int64))
        self.items = nn.Buffer(torch.zeros(0, dtype=torch.int32))
        self.places = nn.Buffer(torch.zeros(1, dtype=torch.int64))  # as many as the longest has

    @classmethod
    def of(cls, lengths: Tensor, items: Tensor) -> "Histories":
        histories = cls().to(items.device)
        histories.fill(lengths, items)
        return histories

    def fill(self, lengths: Tensor, items: Tensor) -> None:
        longest = int(lengths.max()) if len(lengths) else 0
        self.store(starts=pad(lengths.cumsum(0), (1, 0)), items=items, places=torch.arange(max(longest, 1)))

    def replace(self, rows: Tensor, lengths: Tensor, items: Tensor, count: int) -> Tensor:
        """Give some rows other items, and have `count` rows in all.

        Returns:
            The place of each item among the old ones, followed by the given ones.
        """
        old = self.starts
        rows, lengths, items = (each.to(old.device) for each in (rows, lengths, items))
        more = (0, count + 1 - len(old))
        firsts = pad(old[:-1], more).index_put((rows,), len(self.items) + lengths.cumsum(0) - lengths)
        lengths = pad(self.lengths, more).index_put((rows,), lengths)
        order = ranges(firsts, lengths)
        self.fill(lengths, torch.cat([self.items, items.int()]).index_select(0, order))
        return order

    @property
    def lengths(self) -> Tensor:
        return self.starts.diff()

    def padded(self, users: Tensor, length: int | None = None) -> Padded:
        """The users' latest clicks, by default all. User -1 has none."""
        return self.between(self.starts[users], self.starts[users + 1], length)

    def between(self, firsts: Tensor, ends: Tensor, length: int | None = None) -> Padded:
        """The latest clicks of some ranges of places."""
        steps = self.places[:length]
        places = ends[..., None] + (steps - len(steps))
        if len(self.items) == 0:
            return Padded(torch.full_like(places, -1))
        flat = places.clamp(min=0).flatten()
        items = self.items.index_select(0, flat).view_as(places).long()
        gaps = self._gaps(flat)
        return Padded(
            items.masked_fill_(places < firsts[..., None], -1), None if gaps is None else gaps.view_as(places)
        )

    def _gaps(self, places: Tensor) -> Tensor | None:
        return None

    def batches(
        self, users: Tensor, numbers_each: int, ends: Tensor | None = None
    ) -> Iterator[tuple[Tensor, Padded]]:
        """Places in `users` and their histories up to `ends`, in batches of like lengths and bounded size."""
        firsts = self.starts[users]
        ends = self.starts[users + 1] if ends is None else ends
        lengths, order = (ends - firsts).clamp(min=1).sort(stable=True)
        room, sizes, stop = _NUMBERS if users.is_cpu else _DEVICE_NUMBERS, lengths.tolist(), len(users)
        while stop:
            longest = sizes[stop - 1]
            start = max(stop - max(room // (numbers_each + _PER_CLICK * longest), 1), 0)
            places = order[start:stop]
            yield places, self.between(firsts[places], ends[places], longest)
            stop = start


class Events(Histories):
    """Histories with their repeats, and perhaps with the times of a clock.

    Attributes:
        stamps: The bits of each time in float64, which no cast of the module rounds.
        gaps: The time since the user's click before, or 0 for the first.
        tempo: The usual gap, if the times are those of a clock; or else empty.
        repeated: The share of the clicks that repeat an earlier one, if that is learned from; or else empty.
    """

    def __init__(self) -> None:
        super().__init__()
        self.stamps = nn.Buffer(torch.zeros(0, dtype=torch.int64))
        self.gaps = nn.Buffer(torch.zeros(0))
        self.tempo = nn.Buffer(torch.zeros(0))
        self.repeated = nn.Buffer(torch.zeros(0))

    @property
    def has_clock(self) -> bool:
        return self.tempo.numel() > 0

    @property
    def has_repeats(self) -> bool:
        return self.repeated.numel() > 0

    @property
    def times(self) -> Tensor:
        """On the CPU."""
        return self.stamps.cpu().view(torch.float64)

    def _gaps(self, places: Tensor) -> Tensor | None:
        return self.gaps.index_select(0, places) if len(self.gaps) else None


def ranges(firsts: Tensor, lengths: Tensor) -> Tensor:
    """All places of some ranges, one range after the other."""
    jumps = (firsts - (lengths.cumsum(0) - lengths)).repeat_interleave(lengths)
    return jumps.add_(torch.arange(len(jumps), device=jumps.device))


def without_repeats(histories: Tensor) -> Tensor:
    """Padded histories in which only the last click on an item is left."""
    places = torch.arange(histories.shape[1], device=histories.device)
    order = (histories * histories.shape[1] + places).argsort(dim=1)  # ONNX has no stable sort
    items = histories.gather(1, order)
    repeated = items == pad(items, (0, 1), value=-1)[:, 1:]
    return histories.scatter(1, order, items.masked_fill(repeated, -1))
