"""Lists from a model that only its own `forward` can tell."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._base.modules import first_parameter, uncompiled
from .._base.precision import widened
from ..data._observations import Observations
from ..models._plain import domain, predicted
from .groups import ItemsOfQueries
from .lister import Lister, Queries, best_of_block

_CELLS = 1 << 20  # scores held at once


class Network(Lister):
    """Any module over indices, with the shape and the labels that a `CP` would have."""

    def __init__(self, module: nn.Module, data: object) -> None:
        shape, self.labels = domain(module)
        shape = shape or getattr(module, "shape", None)
        if shape is None and isinstance(data, Observations):
            shape, self.labels = data.shape, data.labels
        if not isinstance(shape, Sequence):
            raise TypeError(
                f"the number of items of this {type(uncompiled(module)).__name__} is not known; give it an "
                "attribute shape with the size of each mode"
            )
        self.module, self.shape, self.parameters = module, tuple(shape), module.parameters

    def largest(
        self, queries: Queries, seen: ItemsOfQueries | None, offered: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """From the module's output for every pair of a query and an offered item."""
        indices, mode, averaged, k = queries
        size, like = self.shape[mode], widened(first_parameter(self.module).new_empty(0))
        items = torch.arange(size, device=like.device) if offered is None else offered.nonzero()[:, 0]
        scores, found = like.new_empty(len(indices), k), indices.new_empty(len(indices), k)
        height = max(_CELLS // size, 1)
        for top in range(0, len(indices), height):
            batch = slice(top, top + height)
            block = like.new_full((len(indices[batch]), size), -math.inf)
            block[:, items] = self._scores(indices[batch], mode, items, averaged).to(block.dtype)
            if seen is not None:
                block[seen.pairs(batch)] = -math.inf
            scores[batch], found[batch] = block.topk(k)
        return scores, found.masked_fill_(scores == -math.inf, -1)

    def largest_in_graph(self, queries: Queries, barred: Tensor) -> tuple[Tensor, Tensor]:
        items = torch.arange(self.shape[queries.mode], device=queries.indices.device)
        block = self._scores(queries.indices, queries.mode, items, queries.averaged)
        return best_of_block(block, barred, queries.k)

    def _scores(self, queries: Tensor, mode: int, items: Tensor, averaged: Sequence[int]) -> Tensor:
        """The module's output for each query and item, as a mean over the averaged modes."""
        cells = queries[:, None].repeat(1, len(items), 1)
        cells[:, :, mode] = items
        total: Any = 0
        for context in itertools.product(*(range(self.shape[other]) for other in averaged)):
            cells[:, :, averaged] = cells.new_tensor(context)
            total = total + widened(predicted(self.module, cells.flatten(0, 1)))
        if not torch.compiler.is_compiling() and total.isnan().any():
            raise FloatingPointError(
                "the model's forward gives NaN for some items; check it, or fit it again"
            )
        return total.view(cells.shape[:2]) / math.prod(self.shape[other] for other in averaged)
