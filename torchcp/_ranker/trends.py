"""Which items are clicked now, and how old they are."""

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize, pad

from .sized import SizedByFit

_SPANS = (1 / 1000, 1 / 200, 1 / 40, 1 / 8)  # of the fit's clicks
_SHORTEST = 20  # clicks


class Trends(SizedByFit):
    """Time is counted in the clicks of all users, so its unit and a stray date do not matter.

    Attributes:
        spans: The numbers of later clicks after which a click's weight has fallen to 1 / e.
        recent: For each span and item, the sum of those weights.
        ages: The clicks since each item's first, that one included.
    """

    def __init__(self) -> None:
        super().__init__()
        self.spans = nn.Buffer(torch.zeros(0))
        self.recent = nn.Buffer(torch.zeros(0, 0))
        self.ages = nn.Buffer(torch.zeros(0))

    @property
    def exist(self) -> bool:
        return self.spans.numel() > 0

    def reset(self, items: int, clicks: int) -> None:
        spans = _SHORTEST + clicks * torch.tensor(_SPANS)
        self.store(spans=spans, recent=torch.zeros(len(spans), items), ages=torch.zeros(items))

    def grow(self, items: int) -> None:
        more = (0, items - len(self.ages))
        self.store(recent=pad(self.recent, more), ages=pad(self.ages, more))

    def advance(self, items: Tensor, times: Tensor) -> None:
        """Take in some clicks that follow all earlier ones."""
        later = (len(times) - torch.searchsorted(times.sort().values, times, right=True)).to(self.spans)
        items, spans = items.to(later.device), self.spans[:, None]
        recent = (self.recent * (-len(items) / spans).exp()).index_add_(1, items, (-later / spans).exp())
        firsts = torch.zeros_like(self.ages).scatter_reduce_(0, items, later + 1, "amax")
        self.store(recent=recent * (recent > 1e-6), ages=firsts.where(self.ages == 0, self.ages + len(items)))

    def chances(self) -> Tensor:
        """Of each item, to get the next click."""
        return normalize(self.recent, p=1, dim=1).mean(0)

    def agreed(self, usual: Tensor) -> Tensor:
        """The chances for somebody else's next click, from the `usual` ones.

        One click is no trend: a short span may hold a single user's visit. So each item gives up one
        click in each span, and the chances of the next longer span share those out. All spans count alike.
        """
        levels = []
        for recent in self.recent.flip(0):
            kept = (recent - 1).clamp(min=0) / recent.sum()
            usual = kept + (1 - kept.sum()) * usual
            levels.append(usual)
        return torch.stack(levels).mean(0)

    def signals(self, items: Tensor) -> Tensor:
        """Of shape (B, signals, C), for (B, C) items."""
        table = torch.cat([normalize(self.recent, p=1, dim=1), (self.ages / self.spans[-1])[None]]).sqrt()
        return table[:, items].transpose(0, 1)
