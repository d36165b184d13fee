"""What the search for lists needs of any model."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from torch import Tensor, nn

from .._base.deferred import require
from .._base.records import Record
from ..data._labels import Labels
from .groups import ItemsOfQueries


class Queries(NamedTuple):
    """Which lists are asked for.

    Attributes:
        indices: Shape (B, N), with -1 for an id never seen. Those of `mode` and of `averaged` are ignored.
        mode: That of the items.
        averaged: Modes over whose slices the score is averaged.
    """

    indices: Tensor
    mode: int
    averaged: Sequence[int]
    k: int


class Lister:
    """Finds the best items of a model. A model with a search of its own is one itself.

    Attributes:
        strangers: What becomes of queries with an id never seen, as in "they ..."; None if they are refused.
        self_links: What a fit under `SoftmaxLoss` has found of them, if two modes hold the same entities.
    """

    shape: tuple[int, ...]
    labels: Labels | None
    parameters: Callable[..., Iterator[nn.Parameter]]
    strangers: str | None = None
    self_links: Record | None = None

    def largest(
        self, queries: Queries, seen: ItemsOfQueries | None, offered: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """The (B, k) scores and items, in bounded memory. A list that runs out ends in -inf and -1."""
        raise NotImplementedError

    def largest_in_graph(self, queries: Queries, barred: Tensor) -> tuple[Tensor, Tensor]:
        """The same from one block of scores, as a traced graph needs them. `barred` broadcasts to it."""
        raise NotImplementedError

    def slice_directions(self, mode: int) -> Tensor:
        """Unit vectors, or zeros, with the same angles between them as the mode's slices."""
        raise NotImplementedError


def best_of_block(block: Tensor, barred: Tensor, k: int) -> tuple[Tensor, Tensor]:
    require((block < math.inf).all(), "the model's scores are NaN or infinite; fit it again")
    scores, found = block.masked_fill(barred, -math.inf).topk(k)
    return scores, found.masked_fill(scores == -math.inf, -1)
