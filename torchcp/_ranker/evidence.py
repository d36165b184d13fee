"""What is known of an item, given a history: low rank, neighbours, order, trends, features and friends."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import embedding, normalize, pad

from .._base.records import Record
from .histories import Events, Histories, Padded, without_repeats
from .next_item import NextItem
from .profiles import Profiles
from .sized import SizedByFit
from .trends import Trends

SHORTLIST = 128
_NOMINATED = 4  # each source that the rough score lacks adds one item to a shortlist for so many
_POPULARITY = 0.3  # the rough score grows with an item's clicks to this power
_ROUGH_RANK, ROUGH_SHARE = 64, 0.3  # the components in the rough score, and their weight beside the links
_BANDS = (8, 32, 96)  # the numbers of leading components that also score an item by themselves
_NEAR = 48  # neighbours of an item whose own evidence counts for it
_PEERS, _REACH = 64, 64  # the users most like a history, and the most clicks read of one item or user
_SESSION = 4  # usual gaps, after which a click counts half in the memory that follows the clock
_SINCE_FORMAT_7 = ("solved", "events", "trends", "profiles", "network")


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


class Query(NamedTuple):
    """B histories of length L, under W rates of forgetting."""

    items: Tensor  # (B, L), with 0 for padding
    present: Tensor  # (B, L)
    recency: Tensor  # (B, W, L), 1 for the latest click and 0 for padding
    weights: Tensor  # (B, W, L), of unit norm and lower for popular items
    rows: Tensor  # (B, L, R), the items' vectors
    clicks: Tensor  # (B, L), the items with their repeats
    habits: Tensor  # (B, W, L), the recency of those
    next_item: Tensor  # (B, items), the network's log chances; (B, 0) without one


class Evidence(SizedByFit):
    """All that a fit computes before it trains the mixer. A source that it lacked is empty.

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
        solved: The number of clicks from which all closed forms were last computed.
        events: The histories with their repeats and times, if there is something to learn from those.
    """

    def __init__(self) -> None:
        super().__init__()
        self.log, self.clickers = Histories(), Histories()
        self.counts = nn.Buffer(torch.zeros(0, dtype=torch.int64))
        self.vectors, self.content = nn.Buffer(torch.zeros(0, 0)), nn.Buffer(torch.zeros(0, 0))
        self.spectrum, self.memories = nn.Buffer(torch.zeros(0)), nn.Buffer(torch.zeros(0))
        self.together, self.after, self.before, self.linked, self.friends = (Links() for _ in range(5))
        self.solved = nn.Buffer(torch.zeros(0, dtype=torch.int64))
        self.events = Events()
        self.trends = Trends()
        self.profiles = Profiles()
        self.network = NextItem()

    def __setstate__(self, state: Record) -> None:
        super().__setstate__(state)
        blank = _blank_like(self.vectors)
        for name in _SINCE_FORMAT_7:
            if not hasattr(self, name):
                setattr(self, name, getattr(blank, name))

    def _load_from_state_dict(self, state_dict: Record, prefix: str, *others: Any) -> None:
        if prefix + "vectors" in state_dict and prefix + "solved" not in state_dict:
            blank = _blank_like(state_dict[prefix + "vectors"]).state_dict()
            state_dict.update(
                {prefix + name: blank[name] for name in blank if name.startswith(_SINCE_FORMAT_7)}
            )
        super()._load_from_state_dict(state_dict, prefix, *others)

    @property
    def histories(self) -> Histories:
        """The fullest that it has of its users."""
        return self.events if self.events.has_clock or self.events.has_repeats else self.log

    def numbers_each(self, candidates: int) -> int:
        """About how many numbers one history needs, beside those for its own items."""
        return max(len(self.counts), len(self.log.starts)) + candidates * self.vectors.shape[1]

    def directions(self) -> Tensor:
        """Unit vectors with the angles between the items' columns in the low-rank part of the clicks."""
        return normalize(self.vectors * self.spectrum.sqrt())

    def prior(self, users: Tensor, items: Tensor) -> Tensor:
        """The log chances of (B, C) items for users without clicks: by all, by friends and by features."""
        counts = self.counts.to(self.vectors.dtype) + 0.5
        common = counts / counts.sum()
        if self.trends.exist:
            common = self.trends.agreed(common)
        chances = common[items]
        if self.friends.exist:
            theirs, strengths = self._of_friends(users)
            shares = normalize(strengths * counts[theirs].sqrt(), p=1)
            chances = chances + self._blank(users).scatter_add_(1, theirs, shares).gather(1, items)
        if self.profiles.exist:
            chances = chances * (self.profiles.expected(users, counts) / counts).gather(1, items)
        return chances.log()

    def query(self, histories: Padded) -> Query:
        clicks, distinct = histories.items, without_repeats(histories.items)
        items, present = distinct.clamp(min=0), distinct >= 0
        recency = self._recency(histories, present)
        habits = self._recency(histories, clicks >= 0) if self.events.has_repeats else recency
        weights = normalize(recency * self._counts(self.counts[items]).rsqrt()[:, None], dim=2)
        next_item = self.network.log_chances(clicks) if self.network.exists else weights[:, 0, :0]
        rows = embedding(items, self.vectors)
        return Query(items, present, recency, weights, rows, clicks.clamp(min=0), habits, next_item)

    def shortlist(
        self, query: Query, users: Tensor, ban: Callable[[Tensor], object], count: int
    ) -> list[Tensor]:
        """The best items of each further source, and then `count` others by the rough score. -1 is none.

        `ban` sets those of the (B, items) scores that must not be listed to -inf.
        """
        rough = self.rough(query, users)
        ban(rough)
        groups = []
        for scores in self._nominating(query, users):
            scores = torch.where(rough > -math.inf, scores, -math.inf)
            best, items = scores.topk(min(count // _NOMINATED, rough.shape[1]))
            rough.scatter_add_(1, items, torch.zeros_like(best).masked_fill(best > -math.inf, -math.inf))
            groups.append(items.masked_fill(best == -math.inf, -1))
        best, items = rough.topk(min(count, rough.shape[1]))
        return [*groups, items.masked_fill(best == -math.inf, -1)]

    def rough(self, query: Query, users: Tensor) -> Tensor:
        """Cheap (B, items) scores, by which to make a shortlist. Popularity breaks their ties."""
        weights = query.weights.mean(1, keepdim=True)
        taste = (ROUGH_SHARE * (weights @ query.rows)[:, 0] * self.spectrum)[:, :_ROUGH_RANK]
        scores = torch.addmm(taste.new_full((), 1e-9), taste, self.vectors[:, :_ROUGH_RANK].T)
        for links in self._neighbours():
            _spread(scores, *links.of(query.items), weights[:, 0])
        if self.friends.exist:
            items, strengths = self._of_friends(users)
            scores.scatter_add_(1, items, strengths)
        return scores.mul_(self._counts(self.counts) ** _POPULARITY)

    def signals(self, query: Query, users: Tensor, items: Tensor) -> Tensor:
        """What is known of (B, C) items for each history, of shape (B, signals, C). The first is rough."""
        vectors = embedding(items, self.vectors)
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
        return torch.cat([own, shared, *signals, *self._further_signals(query, users, items)], dim=1)

    def _nominating(self, query: Query, users: Tensor) -> Iterator[Tensor]:
        """Scores that broadcast to (B, items), from each source that has no part in the rough score."""
        if self.events.has_repeats:
            yield self._blank(users).scatter_add_(1, query.clicks, query.habits.mean(1)).log()
        if self.network.exists:
            yield query.next_item
        if self.trends.exist:
            yield self.trends.chances().log()
        if self.profiles.exist:
            yield self.profiles.expected(users, self._counts(self.counts))

    def _further_signals(self, query: Query, users: Tensor, items: Tensor) -> Iterator[Tensor]:
        """The signals of those sources."""
        if self.events.has_repeats:
            own = [self._blank(users).scatter_add_(1, query.clicks, each) for each in query.habits.unbind(1)]
            sums = torch.stack([each.gather(1, items) for each in own], dim=1)
            totals = query.habits.sum(2, keepdim=True).clamp(min=1)
            repeating = 1 - query.present.sum(1)[:, None, None] / totals[:, :1]
            yield from (sums, sums / totals, sums[:, :1].sign(), sums[:, :1].sign() * repeating)
        if self.network.exists:
            logs = query.next_item.gather(1, items)
            entropy = -(query.next_item.exp() * query.next_item).sum(1, keepdim=True)
            yield torch.stack([logs.exp(), (logs / 4).exp(), logs, entropy.expand_as(logs)], dim=1)
        if self.trends.exist:
            yield self.trends.signals(items)
        if self.profiles.exist:
            counts = self._counts(self.counts)
            expected = self.profiles.expected(users, counts).gather(1, items)
            yield torch.stack([expected, expected / counts[items]], dim=1)

    def _recency(self, histories: Padded, counted: Tensor) -> Tensor:
        """The (B, W, L) weights of some clicks. Under a clock, those of one time weigh the same."""
        if self.events.has_clock:
            tempo = self.events.tempo
            gaps = (tempo if histories.gaps is None else histories.gaps.to(tempo)) * (histories.items >= 0)
            by_moments = self.memories[:, None] ** _sums_after((gaps > 0).long())[:, None]
            by_clock = 1 / (1 + _sums_after(gaps) / (_SESSION * tempo))
            recency = torch.cat([by_moments, by_clock[:, None]], dim=1)
        else:
            recency = self.memories[:, None] ** _sums_after(counted.long())[:, None]
        # Products of smaller ones would be denormal, and slow.
        return recency * (counted[:, None] & (recency > 1e-6))

    def _low_rank(self, query: Query, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """The rough score's part, and the scores under several weightings of the components."""
        tastes, order = query.weights @ query.rows, torch.arange(len(self.spectrum), device=vectors.device)
        filters = torch.stack([*(order < band for band in _BANDS), order >= 0, self.spectrum])
        filtered = normalize((tastes[:, :, None] * filters).flatten(1, 2), dim=2)
        scores = torch.cat([tastes.mean(1, keepdim=True) * self.spectrum, filtered], 1) @ vectors.mT
        return ROUGH_SHARE * scores[:, 0], scores[:, 1:]

    def _linked(self, query: Query, links: Links, items: Tensor) -> tuple[Tensor, Tensor]:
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

    def _around(self, query: Query, items: Tensor, spread: Tensor) -> list[Tensor]:
        """What the items' own neighbours say: how close they are, in the history, or linked from it."""
        near, strengths = self.together.of(items, _NEAR)
        own = self._blank(items).scatter_add_(1, query.items, query.weights.mean(1))
        linked, held = (each.gather(1, near.flatten(1)).view_as(near) * strengths for each in (spread, own))
        total = strengths.sum(2)
        share = (held.sign() * strengths).sum(2) / total.clamp(min=1e-12)
        return [linked.sum(2), held.sum(2), share, total, strengths[..., :2].sum(2)]

    def _of_peers(self, query: Query, items: Tensor) -> Tensor:
        """The clicks on the items by the users most like the history, under two weightings of those users."""
        scales, users = (
            self._counts(self.log.lengths).rsqrt(),
            self.clickers.padded(query.items, _REACH).items,
        )
        likeness = scales.new_zeros(items.shape[0], len(scales))
        _spread(likeness, users.clamp(min=0), users >= 0, query.weights.mean(1))
        likeness, peers = likeness.mul_(scales).topk(min(_PEERS, len(scales)), sorted=False)
        theirs, signals = self.log.padded(peers, _REACH).items, []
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


def ban_history(scores: Tensor, histories: Tensor) -> None:
    """Set the (B, items) scores of the items in padded histories to -inf."""
    bans = torch.zeros_like(histories, dtype=scores.dtype).masked_fill_(histories >= 0, -math.inf)
    scores.scatter_add_(1, histories.clamp(min=0), bans)


def _blank_like(like: Tensor) -> Evidence:
    with torch.device(like.device):
        return Evidence().to(like.dtype)


def _sums_after(steps: Tensor) -> Tensor:
    return pad(steps, (0, 1))[:, 1:].flip(1).cumsum(1).flip(1)


def _spread(scores: Tensor, linked: Tensor, strengths: Tensor, weights: Tensor) -> Tensor:
    """Add the (B, L, K) links of the histories' items, under (B, L) weights, to (B, items) scores."""
    return scores.scatter_add_(1, linked.flatten(1), (strengths * weights[..., None]).flatten(1))


def _nearest(query: Query, rows: Tensor, vectors: Tensor) -> Tensor:
    """How near each item lies to the history's: means of powers of the cosines, and the largest."""
    cosines = normalize(rows, dim=2) @ vectors.mT / vectors.norm(dim=2).clamp(min=1e-12)[:, None]
    shares, powers = normalize(query.recency, p=1, dim=2), cosines.clamp(min=0.01)
    means = [shares @ cosines]
    for _ in range(3):
        powers = powers * powers
        means.append(shares @ powers)
    return torch.cat([*means, (cosines * query.present[..., None]).amax(1, keepdim=True)], dim=1)
