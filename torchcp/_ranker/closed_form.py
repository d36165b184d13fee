"""The evidence of a log: singular vectors, and each item's strongest links."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, normalize, pad

from .._kernels.links import strongest_links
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
    """What a fit knows beside the clicks, on the CPU."""

    size: int
    rank: int
    timed: bool
    features: Tensor | None
    friendships: Graph | None
    item_graph: Graph | None


def compute(evidence: Evidence, log: Histories, sources: Sources, random: torch.Generator) -> None:
    """Fill the evidence from a log on the CPU."""
    clicks, size = _ByItem(log, sources.size), sources.size
    room = max(_FREE_NUMBERS, _NUMBERS_PER_CLICK * len(log.items)) // size
    scales = clicks.counts.clamp(min=1).float().rsqrt()
    rank = min(sources.rank, max(room, 8), size)
    vectors, spectrum = _singular_vectors(log, clicks, scales, rank, random)
    content = torch.zeros(0, 0)
    if sources.features is not None:
        _predict_unclicked(vectors, sources.features, clicks.counts > 0)
        content = normalize(sources.features)
    memories = torch.tensor(_MEMORIES if sources.timed else _MEMORIES[:1])
    evidence.store(
        counts=clicks.counts, vectors=vectors, spectrum=spectrum, content=content, memories=memories
    )

    evidence.log.take(log)
    evidence.clickers.take(Histories.of(clicks.counts, clicks.users))

    def link(links: Links, runs: tuple[Tensor, Tensor], weights: Tensor, decay: float, width: int) -> None:
        sequence = log.items.flip(0) if links is evidence.before else log.items
        width = min(width, max(room // 2, 8), size)
        items, sums = strongest_links(  # chosen before the scaling, which favours rare items
            clicks.starts, torch.stack(runs, 1), weights, sequence, torch.ones(size), decay, width
        )
        links.store(items=items, strengths=sums.mul_(scales[:, None]).mul_(scales[items]))

    places, first, end = clicks.places, log.starts.int()[clicks.users], log.starts.int()[clicks.users + 1]
    start = (places - _WINDOW // 2).minimum(end - _WINDOW).maximum(first)
    shares = 1 / (end - first).float()
    link(evidence.together, (start, end.minimum(start + _WINDOW)), shares, 1.0, _NEIGHBOURS)
    if sources.timed:
        shares = torch.full_like(shares, 1 - _STEP_DECAY)
        for links, last in ((evidence.after, end), (evidence.before, len(places) - first)):
            start = places + 1 if links is evidence.after else len(places) - places
            link(links, (start, last.minimum(start + _STEPS)), shares, _STEP_DECAY, _FEW_NEIGHBOURS)
    if sources.item_graph is not None:
        each = Histories.of(torch.ones(size, dtype=torch.int64), torch.arange(size))
        _through_graph(evidence.linked, sources.item_graph, each, torch.ones(size))
    if sources.friendships is not None:
        _through_graph(evidence.friends, sources.friendships, log, scales)


class _ByItem:
    """The clicks by item, the most active users' first: where each lies in the log, and whose it is."""

    def __init__(self, log: Histories, size: int) -> None:
        self.counts = torch.bincount(log.items, minlength=size)
        self.starts = pad(self.counts.cumsum(0), (1, 0))
        users = torch.repeat_interleave(log.lengths.int())
        self.places = (log.items.long() << 32).sub_(log.lengths[users]).argsort(stable=True).int()
        self.users = users[self.places]


def _singular_vectors(
    log: Histories, clicks: _ByItem, scales: Tensor, rank: int, random: torch.Generator
) -> tuple[Tensor, Tensor]:
    """The leading eigenvectors and eigenvalues of X'X, by subspace iteration in the space of one basis.

    X has 1 / sqrt(the user's clicks x the item's clicks) for each click.
    """
    shares, by_user, by_item = 1 / log.lengths.clamp(min=1), log.starts[:-1].int(), clicks.starts[:-1].int()
    basis = torch.randn(len(scales), min(rank + _SPARE, len(scales)), generator=random)
    basis.diagonal().add_(3 * basis.shape[1] ** 0.5)  # a square random matrix is all but singular
    for _ in range(_ITERATIONS):
        for columns in basis.split(_COLUMNS, dim=1):
            users = embedding_bag(log.items, columns * scales[:, None], by_user, mode="sum")
            items = embedding_bag(clicks.users, users.mul_(shares[:, None]), by_item, mode="sum")
            torch.mul(items, scales[:, None], out=columns)
        gram = sum((rows.T @ rows).double() for rows in basis.split(_ROWS))
        squares, axes = (each.flip(-1) for each in torch.linalg.eigh(gram))
        squares = squares.where(squares > _NEGLIGIBLE * squares[0], 0)
        turn = (axes * squares.rsqrt().nan_to_num(posinf=0)).float()
        for rows in basis.split(_ROWS):
            rows.copy_(rows @ turn)
    return basis[:, :rank].contiguous(), squares[:rank].sqrt()


def _predict_unclicked(vectors: Tensor, features: Tensor, clicked: Tensor) -> None:
    """Give the items without clicks the vectors of a ridge regression on the features of the others."""
    design = pad(features, (0, 1), value=1.0)
    gram = (design.T * clicked) @ design
    ridge = 10 * torch.eye(len(gram))  # as many items of average features as it takes to outweigh the prior
    vectors[~clicked] = design[~clicked] @ torch.linalg.solve(gram + ridge, design.T @ vectors)


def _through_graph(links: Links, graph: Graph, log: Histories, scales: Tensor) -> None:
    """Link each node to the latest items of its neighbours, each of whom counts by their edge's weight."""
    used = (graph.edges[:, 0] != graph.edges[:, 1]) & (graph.weights > 0)
    ends, weights = graph.edges[used], (graph.weights[used] / graph.weights.max()).float().repeat(2)
    nodes, order = ends.T.flatten().sort(stable=True)
    others, weights = ends.flip(1).T.flatten()[order], weights[order]
    end = log.starts[others + 1]
    start = log.starts[others].maximum(end - _WINDOW)
    shares = weights / torch.bincount(nodes, weights, graph.size)[nodes] / (end - start).clamp(min=1).sqrt()
    starts = torch.searchsorted(nodes, torch.arange(graph.size + 1))
    width = min(_FEW_NEIGHBOURS, len(scales))
    items, sums = strongest_links(
        starts, torch.stack([start, end], 1), shares.clamp(min=1e-20), log.items, scales, 1.0, width
    )
    links.store(items=items, strengths=sums)
