"""Many histories of very different lengths."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from .sized import SizedByFit

_NUMBERS, _DEVICE_NUMBERS = 1 << 22, 1 << 26  # held at once for a batch
_PER_CLICK = 512  # about so many of them for each item of a history


class Histories(SizedByFit):
    """Each user's items, oldest first: those of user u are `items[starts[u]:starts[u + 1]]`."""

    def __init__(self, starts: Tensor, items: Tensor, longest: int) -> None:
        super().__init__()
        self.starts, self.items = nn.Buffer(starts), nn.Buffer(items.int())
        self.places = nn.Buffer(torch.arange(max(longest, 1), device=starts.device))

    @classmethod
    def of(cls, lengths: Tensor, items: Tensor) -> "Histories":
        starts = nn.functional.pad(lengths.cumsum(0), (1, 0))
        return cls(starts, items, int(lengths.max()) if len(lengths) else 0)

    @classmethod
    def empty(cls) -> "Histories":
        return cls(torch.zeros(1, dtype=torch.int64), torch.zeros(0), 0)

    def take(self, other: "Histories") -> None:
        self.store(starts=other.starts, items=other.items, places=other.places)

    @property
    def lengths(self) -> Tensor:
        return self.starts.diff()

    def padded(self, users: Tensor, length: int | None = None) -> Tensor:
        """The users' latest items, by default all, with -1 before those of fewer. User -1 has none."""
        steps = self.places[:length]
        places = self.starts[users + 1, None] + (steps - len(steps))
        if len(self.items) == 0:
            return torch.full_like(places, -1)
        items = self.items.index_select(0, places.clamp(min=0).flatten()).view_as(places).long()
        return items.masked_fill_(places < self.starts[users, None], -1)

    def batches(self, users: Tensor, numbers_each: int) -> Iterator[tuple[Tensor, Tensor]]:
        """Places in `users` and their padded histories, in batches of like lengths and bounded memory."""
        lengths, order = (self.starts[users + 1] - self.starts[users]).clamp(min=1).sort(stable=True)
        room, sizes, stop = _NUMBERS if users.is_cpu else _DEVICE_NUMBERS, lengths.tolist(), len(users)
        while stop:
            longest = sizes[stop - 1]
            start = max(stop - max(room // (numbers_each + _PER_CLICK * longest), 1), 0)
            yield order[start:stop], self.padded(users[order[start:stop]], longest)
            stop = start


def without_repeats(histories: Tensor) -> Tensor:
    """Padded histories in which only the last click on an item is left."""
    items, order = histories.sort(dim=1, stable=True)
    repeated = items == nn.functional.pad(items, (0, 1), value=-1)[:, 1:]
    return histories.scatter(1, order, items.masked_fill(repeated, -1))
