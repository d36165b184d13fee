"""The entries that belong to each query: what it has seen, or what it should find."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..data._checks import cell_keys


def keys_of(indices: Tensor, modes: Sequence[int]) -> Tensor:
    """A number for each row, shared by those that agree in the given modes. An index may be -1."""
    if not modes or len(indices) == 0:
        return indices.new_zeros(len(indices))
    chosen = indices[:, list(modes)] + 1
    return cell_keys(chosen, (chosen.amax(0) + 1).tolist())


class ItemsOfQueries:
    """For each query, the distinct indices in `mode` of the entries that agree with it in the modes `by`.

    Attributes:
        counts: How many each query has.
    """

    def __init__(self, queries: Tensor, entries: Tensor, mode: int, by: Sequence[int], size: int) -> None:
        keys = keys_of(torch.cat([queries, entries]), by)
        asked, self._groups = keys[: len(queries)].unique(return_inverse=True)
        keys = keys[len(queries) :]
        # Entries that no query asks about are dropped before the sort, which is the dear part.
        group = torch.searchsorted(asked, keys)
        wanted = torch.cat([asked, asked.new_full((1,), -1)])[group] == keys
        self._size, self._pairs = size, (group[wanted] * size + entries[wanted, mode]).unique()
        self._starts = torch.searchsorted(self._pairs, self._groups * size)
        self.counts = torch.searchsorted(self._pairs, (self._groups + 1) * size) - self._starts

    def pairs(self, batch: slice | Tensor) -> tuple[Tensor, Tensor]:
        """The items of some queries, each with its query's place among those."""
        counts = self.counts[batch]
        rows = torch.repeat_interleave(counts)
        jumps = self._starts[batch] - (counts.cumsum(0) - counts)
        return rows, self._pairs[torch.arange(len(rows), device=rows.device) + jumps[rows]] % self._size

    def contains(self, items: Tensor) -> Tensor:
        """Which of the (queries, k) items belong to their query; -1 never does."""
        return torch.isin(self._groups[:, None] * self._size + items, self._pairs) & (items >= 0)
