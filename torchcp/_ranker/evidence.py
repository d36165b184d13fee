"""What closed forms say of an item, given a history: low rank, neighbours, order, features and friends."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import embedding, normalize

from .histories import Histories
from .sized import SizedByFit

_POPULARITY = 0.3  # the rough score grows with an item's clicks to this power
_ROUGH_RANK, _ROUGH_SHARE = 64, 0.3  # the components in the rough score, and their weight beside the links
_BANDS = (8, 32, 96)  # the numbers of leading components that also score an item by themselves
_NEAR = 48  # neighbours of an item whose own evidence counts for it
_PEERS, _REACH = 64, 64  # the users most like a history, and the most clicks read of one item or user


class Links(SizedByFit):
    """For each item or user, its most strongly linked items. A spare place has strength 0."""

    def __init__(self) -> None:
        super().__init__()
        self.items = nn.Buffer(torch.zeros(0, 0, dtype=torch.int32))
        self.strengths = nn.Buffer(torch.zeros(0, 0))

    def of(self, sources: Tensor, width: int | None = None) -> tuple[Tensor, Tensor]:
        """The linked items and their strengths, of shape (*sources.shape, width)."""
        return embedding(sources, self.items[:, :width]).long(), embedding(sources, self.strengths[:, :width])

    @property
    def exist(self) -> bool:
        return self.items.numel() > 0


class _Query(NamedTuple):
    """B histories of length L, under W rates of forgetting."""

    items: Tensor  # (B, L), with 0 for padding
    present: Tensor  # (B, L)
    recency: Tensor  # (B, W, L), 1 for the latest click and 0 for padding
    weights: Tensor  # (B, W, L), of unit norm and lower for popular items
    rows: Tensor  # (B, L, R), the items' vectors


class Evidence(SizedByFit):
    """All that a fit computes in closed form. A source that it lacked is empty.

    Attributes:
        log, clickers: Each user's items, and each item's users, of whom the least active come last.
        counts: Each item's number of users.
        vectors, spectrum: The leading right singular vectors of the normalised clicks, and the squares of
            their singular values. An item without clicks has the vector that its features predict.
        content: The items' features, as unit vectors.
        memories: For each rate of forgetting, the share of a click's weight that outlasts the next click.
        together, after, before, linked: An item's neighbours: by shared users, by what came after it or
            before it, and by a graph.
        friends: The items of a user's friends.
    """

    def __init__(self) -> None:
        super().__init__()
        self.log, self.clickers = Histories.empty(), Histories.empty()
        self.counts = nn.Buffer(torch.zeros(0, dtype=torch.int64))
        self.vectors, self.content = nn.Buffer(torch.zeros(0, 0)), nn.Buffer(torch.zeros(0, 0))
        self.spectrum, self.memories = nn.Buffer(torch.zeros(0)), nn.Buffer(torch.zeros(0))
        self.together, self.after, self.before, self.linked, self.friends = (Links() for _ in range(5))

    def numbers_each(self, candidates: int) -> int:
        """About how many numbers one history needs, beside those for its own items."""
        return max(len(self.counts), len(self.log.starts)) + candidates * self.vectors.shape[1]

    def directions(self) -> Tensor:
        """Unit vectors with the angles between the items' columns in the low-rank part of the clicks."""
        return normalize(self.vectors * self.spectrum.sqrt())

    def prior(self, users: Tensor, items: Tensor) -> Tensor:
        """The log chances of (B, C) items for users without clicks: half by friends, half by all."""
        counts = self.counts.to(self.vectors.dtype) + 0.5
        chances = counts[items] / counts.sum()
        if self.friends.exist:
            theirs, strengths = self._of_friends(users)
            shares = normalize(strengths * counts[theirs].sqrt(), p=1)
            chances = chances + self._blank(users).scatter_add_(1, theirs, shares).gather(1, items)
        return chances.log()

    def rough(self, histories: Tensor, users: Tensor) -> Tensor:
        """Cheap (B, items) scores, by which to make a shortlist. Popularity breaks their ties."""
        query = self._query(histories)
        weights = query.weights.mean(1, keepdim=True)
        taste = (_ROUGH_SHARE * (weights @ query.rows)[:, 0] * self.spectrum)[:, :_ROUGH_RANK]
        scores = torch.addmm(taste.new_full((), 1e-9), taste, self.vectors[:, :_ROUGH_RANK].T)
        for links in self._neighbours():
            _spread(scores, *links.of(query.items), weights[:, 0])
        if self.friends.exist:
            items, strengths = self._of_friends(users)
            scores.scatter_add_(1, items, strengths)
        return scores.mul_(self._counts(self.counts) ** _POPULARITY)

    def signals(self, histories: Tensor, users: Tensor, items: Tensor) -> Tensor:
        """What is known of (B, C) items for each history, of shape (B, signals, C). The first is rough."""
        query, vectors = self._query(histories), embedding(items, self.vectors)
        rough, low_rank = self._low_rank(query, vectors)
        signals = [low_rank, _nearest(query, query.rows, vectors), self._of_peers(query, items)]
        if self.content.numel():
            signals.append(_nearest(query, *(embedding(each, self.content) for each in (query.items, items))))
        for links in self._neighbours():
            sums, own = self._linked(query, links, items)
            rough = rough + sums
            signals.append(own)
        if self.friends.exist:
            theirs, strengths = self._of_friends(users)
            shares = self._blank(users).scatter_add_(1, theirs, strengths).gather(1, items)
            taste = normalize(strengths[:, None] @ embedding(theirs, self.vectors), dim=2)
            rough = rough + shares
            signals += [shares[:, None], taste * self.spectrum @ vectors.mT]
        counts, length = self._counts(self.counts[items]), self._counts(query.present.sum(1))
        mainstream = (self._counts(self.counts[query.items]).log() * query.present).sum(1) / length
        focus = (query.weights[:, :1] @ query.rows).norm(dim=2)[:, 0]
        own = torch.stack([rough * counts**_POPULARITY, counts, vectors.norm(dim=2)], dim=1)
        shared = torch.stack([length, mainstream.exp(), focus], dim=1)[..., None].expand_as(own)
        return torch.cat([own, shared, *signals], dim=1)

    def _query(self, histories: Tensor) -> _Query:
        items, present = histories.clamp(min=0), histories >= 0
        later = present.sum(1, keepdim=True) - present.cumsum(1)
        recency = self.memories[:, None] ** later[:, None] * present[:, None]
        recency = recency * (recency > 1e-6)  # products of smaller ones would be denormal, and slow
        weights = normalize(recency * self._counts(self.counts[items]).rsqrt()[:, None], dim=2)
        return _Query(items, present, recency, weights, embedding(items, self.vectors))

    def _low_rank(self, query: _Query, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """The rough score's part, and the scores under several weightings of the components."""
        tastes, order = query.weights @ query.rows, torch.arange(len(self.spectrum), device=vectors.device)
        filters = torch.stack([*(order < band for band in _BANDS), order >= 0, self.spectrum])
        filtered = normalize((tastes[:, :, None] * filters).flatten(1, 2), dim=2)
        scores = torch.cat([tastes.mean(1, keepdim=True) * self.spectrum, filtered], 1) @ vectors.mT
        return _ROUGH_SHARE * scores[:, 0], scores[:, 1:]

    def _linked(self, query: _Query, links: Links, items: Tensor) -> tuple[Tensor, Tensor]:
        """The rough score's part, and the strength of the links from the history, under each memory."""
        linked, strengths = links.of(query.items)
        sums, signals = [], []
        for memory, weights in enumerate(query.weights.unbind(1)):
            spread = _spread(self._blank(items), linked, strengths, weights)
            sums.append(spread.gather(1, items))
            size = spread.norm(dim=1, keepdim=True).clamp(min=1e-12)
            signals.append(sums[-1] / size)
            if memory == 0 and links is self.together:
                signals += [sums[-1], *self._around(query, items, spread.div_(size))]
        return torch.stack(sums).mean(0), torch.stack(signals, dim=1)

    def _around(self, query: _Query, items: Tensor, spread: Tensor) -> list[Tensor]:
        """What the items' own neighbours say: how close they are, in the history, or linked from it."""
        near, strengths = self.together.of(items, _NEAR)
        own = self._blank(items).scatter_add_(1, query.items, query.weights.mean(1))
        linked, held = (each.gather(1, near.flatten(1)).view_as(near) * strengths for each in (spread, own))
        total = strengths.sum(2)
        share = (held.sign() * strengths).sum(2) / total.clamp(min=1e-12)
        return [linked.sum(2), held.sum(2), share, total, strengths[..., :2].sum(2)]

    def _of_peers(self, query: _Query, items: Tensor) -> Tensor:
        """The clicks on the items by the users most like the history, under two weightings of those users."""
        scales, users = self._counts(self.log.lengths).rsqrt(), self.clickers.padded(query.items, _REACH)
        likeness = scales.new_zeros(items.shape[0], len(scales))
        _spread(likeness, users.clamp(min=0), users >= 0, query.weights.mean(1))
        likeness, peers = likeness.mul_(scales).topk(min(_PEERS, len(scales)), sorted=False)
        theirs, signals = self.log.padded(peers, _REACH), []
        theirs, present = theirs.clamp(min=0), theirs >= 0
        for weights in (likeness.square(), likeness * scales[peers]):
            votes = _spread(self._blank(items), theirs, present, weights).gather(1, items)
            votes = votes * self._counts(self.counts[items]).rsqrt()
            others = weights.sum(1) - weights.amax(1)  # the likest peer of a known user is that user
            signals += [votes, votes / (others[:, None] + 1e-3)]
        return torch.stack(signals, dim=1)

    def _of_friends(self, users: Tensor) -> tuple[Tensor, Tensor]:
        items, strengths = self.friends.of(users.clamp(min=0))
        return items, strengths * (users >= 0)[:, None]

    def _neighbours(self) -> list[Links]:
        return [links for links in (self.together, self.after, self.before, self.linked) if links.exist]

    def _counts(self, counts: Tensor) -> Tensor:
        return counts.clamp(min=1).to(self.vectors.dtype)

    def _blank(self, batch: Tensor) -> Tensor:
        return self.vectors.new_zeros(batch.shape[0], len(self.counts))


def _spread(scores: Tensor, linked: Tensor, strengths: Tensor, weights: Tensor) -> Tensor:
    """Add the (B, L, K) links of the histories' items, under (B, L) weights, to (B, items) scores."""
    return scores.scatter_add_(1, linked.flatten(1), (strengths * weights[..., None]).flatten(1))


def _nearest(query: _Query, rows: Tensor, vectors: Tensor) -> Tensor:
    """How near each item lies to the history's: means of powers of the cosines, and the largest."""
    cosines = normalize(rows, dim=2) @ vectors.mT / vectors.norm(dim=2).clamp(min=1e-12)[:, None]
    shares, powers = normalize(query.recency, p=1, dim=2), cosines.clamp(min=0.01)
    means = [shares @ cosines]
    for _ in range(3):
        powers = powers * powers
        means.append(shares @ powers)
    return torch.cat([*means, (cosines * query.present[..., None]).amax(1, keepdim=True)], dim=1)
