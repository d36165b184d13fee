"""The closed forms of a log: singular vectors, and each item's strongest links."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, normalize, pad

from .._base.precision import wide
from .._kernels.links import strongest_links
from .._training.context import normal
from ..data._graph import Graph
from .evidence import Evidence, Links
from .histories import Histories

_ITERATIONS, _SPARE, _COLUMNS, _ROWS = 5, 32, 32, 1 << 14
_NEGLIGIBLE = 1e-6  # of the largest fourth power of a singular value
_NEIGHBOURS, _FEW_NEIGHBOURS = 192, 48
_WINDOW = 256  # clicks of a user that count as together, so that the work follows the clicks
_STEPS, _STEP_DECAY = 8, 0.7
_MEMORIES = (1.0, 0.8, 0.3)
_FREE_NUMBERS, _NUMBERS_PER_CLICK = 1 << 24, 6  # a table with a row for each item is narrowed to fit in these


@dataclass
class Sources:
    """What a fit knows beside the clicks, on the evidence's device."""

    shape: tuple[int, ...]
    rank: int
    timed: bool
    item_features: Tensor | None = None
    user_features: Tensor | None = None
    friendships: Graph | None = None
    item_graph: Graph | None = None


def compute(evidence: Evidence, sources: Sources, random: torch.Generator) -> None:
    """Fill the closed forms from the evidence's log. Those of a source that is not given stay as they are."""
    log, size = evidence.log, sources.shape[1]
    counts = torch.bincount(log.items, minlength=size)
    clicks = ByItem(log, torch.ones_like(counts, dtype=torch.bool), counts)
    room = max(_FREE_NUMBERS, _NUMBERS_PER_CLICK * len(log.items)) // size
    scales = counts.clamp(min=1).to(evidence.vectors.dtype).rsqrt()
    rank = min(sources.rank, max(room, 8), size)
    vectors, spectrum = _singular_vectors(log, clicks, scales, rank, random)
    evidence.store(counts=counts, solved=torch.tensor([len(log.items)]))
    evidence.store(memories=torch.tensor(_MEMORIES if sources.timed else _MEMORIES[:1]))
    evidence.clickers.fill(counts, clicks.users)
    if sources.item_features is not None:
        _predict_unclicked(vectors, sources.item_features, counts > 0)
        evidence.store(content=normalize(sources.item_features))
    evidence.store(vectors=vectors, spectrum=spectrum)
    if sources.user_features is not None:
        evidence.profiles.regress(sources.user_features, log.lengths > 0, evidence.clickers)

    for links in (evidence.together, evidence.after, evidence.before)[: 3 if sources.timed else 1]:
        width = min(_NEIGHBOURS if links is evidence.together else _FEW_NEIGHBOURS, max(room // 2, 8), size)
        items, strengths = linked(evidence, links, clicks, width)
        links.store(items=items, strengths=strengths)
    if sources.item_graph is not None:
        each = Histories.of(torch.ones_like(counts), torch.arange(size, device=counts.device))
        _through_graph(evidence.linked, sources.item_graph, each, torch.ones_like(scales))
    if sources.friendships is not None:
        _through_graph(evidence.friends, sources.friendships, log, scales)


class ByItem:
    """The clicks on some items, the most active users' first: where each lies in the log, and whose it is."""

    def __init__(self, log: Histories, chosen: Tensor, counts: Tensor) -> None:
        self.items = chosen.nonzero()[:, 0]
        self.starts = pad(counts[self.items].cumsum(0), (1, 0))
        places = chosen[log.items].nonzero()[:, 0].int()
        users = torch.searchsorted(log.starts.int(), places, right=True, out_int32=True) - 1
        order = (log.items[places].long() << 32).sub_(log.lengths[users]).argsort(stable=True)
        self.places = places[order]
        self.users = users[order]


def linked(evidence: Evidence, links: Links, clicks: ByItem, width: int) -> tuple[Tensor, Tensor]:
    """The rows of the chosen items in one of the tables `together`, `after` and `before`."""
    log, places = evidence.log, clicks.places
    first, end = log.starts.int()[clicks.users], log.starts.int()[clicks.users + 1]
    sequence: Tensor = log.items
    total = len(sequence)
    if links is evidence.together:
        start = (places - _WINDOW // 2).minimum(end - _WINDOW).maximum(first)
        end, shares, decay = end.minimum(start + _WINDOW), 1 / (end - first).float(), 1.0
    else:
        if links is evidence.before:
            sequence, places, end = sequence.flip(0), total - 1 - places, total - first
        start = places + 1
        end, shares = (
            end.minimum(start + _STEPS),
            torch.full_like(start, 1 - _STEP_DECAY, dtype=torch.float32),
        )
        decay = _STEP_DECAY
    scales = evidence.counts.clamp(min=1).float().rsqrt()
    items, sums = strongest_links(  # chosen before the scaling, which favours rare items
        clicks.starts, torch.stack([start, end], 1), shares, sequence, torch.ones_like(scales), decay, width
    )
    return items, sums.mul_(scales[clicks.items, None]).mul_(scales[items])


def _singular_vectors(
    log: Histories, clicks: ByItem, scales: Tensor, rank: int, random: torch.Generator
) -> tuple[Tensor, Tensor]:
    """The leading eigenvectors and eigenvalues of X'X, by subspace iteration in the space of one basis.

    X has 1 / sqrt(the user's clicks x the item's clicks) for each click.
    """
    shares, by_user, by_item = 1 / log.lengths.clamp(min=1), log.starts[:-1].int(), clicks.starts[:-1].int()
    basis = normal((len(scales), min(rank + _SPARE, len(scales))), random, scales)
    basis.diagonal().add_(3 * basis.shape[1] ** 0.5)  # a square random matrix is all but singular
    for _ in range(_ITERATIONS):
        for columns in basis.split(_COLUMNS, dim=1):
            users = embedding_bag(log.items, columns * scales[:, None], by_user, mode="sum")
            items = embedding_bag(clicks.users, users.mul_(shares[:, None]), by_item, mode="sum")
            torch.mul(items, scales[:, None], out=columns)
        gram = sum(wide(rows.T @ rows) for rows in basis.split(_ROWS))
        squares, axes = (each.flip(-1) for each in torch.linalg.eigh(gram))
        squares = squares.where(squares > _NEGLIGIBLE * squares[0], 0)
        turn = (axes * squares.rsqrt().nan_to_num(posinf=0)).to(basis.dtype)
        for rows in basis.split(_ROWS):
            rows.copy_(rows @ turn)
    return basis[:, :rank].contiguous(), squares[:rank].sqrt()


def _predict_unclicked(vectors: Tensor, features: Tensor, clicked: Tensor) -> None:
    """Give the items without clicks the vectors of a ridge regression on the features of the others."""
    design = pad(features, (0, 1), value=1.0)
    gram = (design.T * clicked) @ design
    gram.diagonal().add_(10)  # as many items of average features as it takes to outweigh the prior
    vectors[~clicked] = design[~clicked] @ torch.linalg.solve(gram, design.T @ vectors)


def _through_graph(links: Links, graph: Graph, log: Histories, scales: Tensor) -> None:
    """Link each node to the latest items of its neighbours, each of whom counts by their edge's weight."""
    used = (graph.edges[:, 0] != graph.edges[:, 1]) & (graph.weights > 0)
    ends, weights = graph.edges[used], (graph.weights[used] / graph.weights.max()).float().repeat(2)
    nodes, order = ends.T.flatten().sort(stable=True)
    others, weights = ends.flip(1).T.flatten()[order], weights[order]
    end = log.starts[others + 1]
    start = log.starts[others].maximum(end - _WINDOW)
    shares = weights / torch.bincount(nodes, weights, graph.size)[nodes] / (end - start).clamp(min=1).sqrt()
    starts = torch.searchsorted(nodes, torch.arange(graph.size + 1, device=nodes.device))
    width = min(_FEW_NEIGHBOURS, len(scales))
    items, sums = strongest_links(
        starts, torch.stack([start, end], 1), shares.clamp(min=1e-20), log.items, scales, 1.0, width
    )
    links.store(items=items, strengths=sums)
