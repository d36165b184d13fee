"""The largest inner products of many queries with many items, exactly and in bounded memory."""

import itertools
import math

import torch
from torch import Tensor

from .._kernels.dispatch import backend
from .groups import ItemsOfQueries

_TILE = 1 << 21  # scores held at once: they stay in a CPU's last-level cache
_DEVICE_TILE = 1 << 25  # an accelerator needs more work for each launch
_WIDTH = 1 << 14  # items of a tile, unless there are few queries or k is large
_RUN = 64  # neighbouring items that are passed over together


def largest_products(
    queries: Tensor, items: Tensor, shifts: Tensor | None, k: int, seen: ItemsOfQueries | None
) -> tuple[Tensor, Tensor]:
    """The k largest of `queries @ items.T + shifts` in each row, and their columns, best first.

    An item that the query has seen, or whose shift is -inf, is passed over. A row that runs out of items
    ends in scores of -inf and columns of -1.
    """
    kernel = getattr(backend(items), "best_products", None) if items.is_cuda else None
    if kernel is not None and items.dtype == torch.float32 and len(items) >= 4 * k * _RUN and len(queries):
        step = max(_DEVICE_TILE // max(len(items) // _RUN, 3 * k * _RUN), 1)
        batches = [slice(top, top + step) for top in range(0, len(queries), step)]
        parts = [
            kernel(queries[at], items, shifts, k, None if seen is None else seen.pairs(at)) for at in batches
        ]
        return (
            parts[0]
            if len(parts) == 1
            else (torch.cat([p[0] for p in parts]), torch.cat([p[1] for p in parts]))
        )
    return _by_tiles(queries, items, shifts, k, seen)


def _by_tiles(
    queries: Tensor, items: Tensor, shifts: Tensor | None, k: int, seen: ItemsOfQueries | None
) -> tuple[Tensor, Tensor]:
    tile = _TILE if items.is_cpu else _DEVICE_TILE
    spans = _spans(len(items), max(_WIDTH, 16 * k, tile // max(len(queries), 1)))
    width = max(right - left for left, right in spans)
    height = max(min(tile // width, len(queries)), 1)
    room = items.new_empty(height * width)
    scores, columns = items.new_empty(len(queries), k), items.new_empty(len(queries), k, dtype=torch.int64)
    for top in range(0, len(queries), height):
        batch = slice(top, top + height)
        vectors, banned = queries[batch], None if seen is None else seen.pairs(batch)
        leaders, places = [], []
        for left, right in spans:
            block = room[: len(vectors) * (right - left)].view(len(vectors), -1)
            if shifts is None:
                torch.mm(vectors, items[left:right].T, out=block)
            else:
                torch.addmm(shifts[left:right], vectors, items[left:right].T, out=block)
            if banned is not None:
                rows, known = banned
                inside = (known >= left) & (known < right)
                block[rows[inside], known[inside] - left] = -math.inf
            best, place = _row_largest(block, k)
            leaders.append(best)
            places.append(place + left)
        scores[batch], order = torch.cat(leaders, dim=1).topk(k)
        columns[batch] = torch.cat(places, dim=1).gather(1, order)
    return scores, columns.masked_fill_(scores == -math.inf, -1)


def _spans(count: int, width: int) -> list[tuple[int, int]]:
    """Even ranges of about this width that hold whole runs, and one more for any items left over."""
    runs, parts = count // _RUN, max(round(count / width), 1)
    cuts = {_RUN * (runs * part // parts) for part in range(parts + 1)}
    return list(itertools.pairwise(sorted({*cuts, count})))


def _row_largest(block: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Like `block.topk(k, sorted=False)`, with all columns if there are fewer.

    The k largest lie in the k runs with the largest maxima, and those cost a fraction of what `topk` does.
    """
    height, width = block.shape
    if width < 4 * k * _RUN:
        return block.topk(min(k, width), sorted=False)
    runs = block.view(height, -1, _RUN).amax(2).topk(k, sorted=False).indices
    starts = torch.arange(height, device=block.device)[:, None] * (width // _RUN)
    contenders = block.view(-1, _RUN).index_select(0, (starts + runs).flatten())
    best, order = contenders.view(height, -1).topk(k, sorted=False)
    return best, runs.gather(1, order // _RUN) * _RUN + order % _RUN
