"""`Ranker`: closed-form evidence about a history's next items, and a small network that mixes it."""

from .evidence import Evidence, Links
from .given import offered_items
from .histories import Histories
from .mixer import Mixer
from .ranker import SHORTLIST, Ranker, RankerParts, ban_history

__all__ = [
    "SHORTLIST",
    "Evidence",
    "Histories",
    "Links",
    "Mixer",
    "Ranker",
    "RankerParts",
    "ban_history",
    "offered_items",
]
