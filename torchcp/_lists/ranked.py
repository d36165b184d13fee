"""Lists from a `Ranker`, for the users that it was fitted to."""

import math

from torch import Tensor

from .._ranker.ranker import Ranker, RankerParts
from .groups import ItemsOfQueries


def ranker_lists(
    ranker: Ranker, users: Tensor, k: int, seen: ItemsOfQueries | None, offered: Tensor | None
) -> tuple[Tensor, Tensor]:
    """As `largest_products`, from the users' histories in the fit. User -1 has none."""

    def ban(scores: Tensor, places: Tensor, _: Tensor) -> None:
        if seen is not None:
            scores[seen.pairs(places)] = -math.inf
        if offered is not None:
            scores.masked_fill_(~offered, -math.inf)

    parts = RankerParts(ranker)
    return parts.lists(parts.log, users, users, k, ban)
