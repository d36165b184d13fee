"""A ranker that has taken in further clicks. Its mixer and its network stay as they are."""

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from .._training.context import generator
from .closed_form import ByItem, Sources, compute, linked
from .evidence import Evidence, Links
from .histories import Events, Histories, ranges
from .log import Log

# An item's closed forms are computed again whenever its clicks have grown by this factor, and all of them
# when the log has. So the work for a click does not grow with the log, on average.
_GROWTH = 1.2
_OFFERED, _TAKEN = 48, 8  # of such an item's links, and the most of those that one neighbour takes
_STRAY = 0.02  # the share of the latest times that may be those of wrong clocks, and so do not end the log
_OTHER_UNIT = 500  # a ratio of times, as of milliseconds to seconds


def take_in(evidence: Evidence, new: Log, shape: tuple[int, ...], rank: int) -> None:
    """Change the evidence, whose users and items grow to this shape."""
    timed = len(evidence.memories) > 1
    if timed and new.times is None:
        raise ValueError("the Ranker was fitted with times; give those of the new clicks too, as times=")
    if evidence.events.has_clock:
        _advance_trends(evidence, new, shape[1])
    else:
        new = new._replace(times=None)
    solved = int(evidence.solved[0]) if len(evidence.solved) else len(evidence.log.items)
    evidence.store(solved=torch.tensor([solved]))
    _grow(evidence, shape)
    before = evidence.counts
    users, items = (each.to(before.device) for each in _merge(evidence, new, shape)[:2])
    evidence.store(counts=before + torch.bincount(items, minlength=shape[1]))
    if evidence.profiles.exist:
        evidence.profiles.add(users, items, shape)
    if len(evidence.log.items) > _GROWTH * solved:
        features = evidence.content if evidence.content.numel() else None
        compute(evidence, Sources(shape, rank, timed, features), generator(0))
    else:
        _add_clickers(evidence.clickers, users, items, shape[1])
        _refresh(evidence, _level(evidence.counts) > _level(before))
    if evidence.network.exists:
        touched = items.unique()
        evidence.network.place(touched, *evidence.together.of(touched, _OFFERED), evidence.counts)


def _level(counts: Tensor) -> Tensor:
    return (counts.float().log1p() / torch.tensor(_GROWTH).log().item()).floor()


def _advance_trends(evidence: Evidence, new: Log, items: int) -> None:
    """Clicks that are known, or that come from well before the log's end, are no news."""
    assert new.times is not None
    times = evidence.events.times
    end = times.kthvalue(len(times) - int(_STRAY * len(times))).values
    if new.times.max() < times.min():
        raise ValueError(
            "all new clicks are earlier than the Ranker's first; give times in the units of its fit"
        )
    if new.times.median() > _OTHER_UNIT * end > 0:
        raise ValueError(
            f"the new times are near {new.times.median():.3g}, and the Ranker's end at {end:.3g}; give times "
            "in the units of its fit"
        )
    news = (new.times >= end) & ~new.among(_clicks_of(evidence.events, new.users.unique()))
    evidence.trends.grow(items)
    evidence.trends.advance(new.items[news], new.times[news])


def _grow(evidence: Evidence, shape: tuple[int, ...]) -> None:
    def grown(table: Tensor, rows: int) -> Tensor:
        return pad(table, (0, 0, 0, rows - len(table))) if 0 < len(table) < rows else table

    users, items = shape
    evidence.store(counts=pad(evidence.counts, (0, items - len(evidence.counts))))
    evidence.store(vectors=grown(evidence.vectors, items), content=grown(evidence.content, items))
    for links in (evidence.together, evidence.after, evidence.before, evidence.linked, evidence.friends):
        rows = users if links is evidence.friends else items
        links.store(items=grown(links.items, rows), strengths=grown(links.strengths, rows))


def _merge(evidence: Evidence, new: Log, shape: tuple[int, ...]) -> Log:
    """Put the new clicks into their users' histories, and return the pairs that had none before."""
    rows, source = new.users.unique(), evidence.histories
    old = _clicks_of(source, rows)
    both = old.followed_by(new)
    both = both if both.times is None else both.in_order()
    distinct = both.distinct()
    evidence.log.replace(rows, distinct.lengths(shape[0])[rows], distinct.items, shape[0])
    if isinstance(source, Events):
        both = both if source.has_repeats else distinct
        order = source.replace(rows, both.lengths(shape[0])[rows], both.items, shape[0])
        if both.times is not None:
            stamps = torch.cat([source.stamps, both.times.view(torch.int64).to(order.device)])
            gaps = torch.cat([source.gaps, both.gaps().to(source.gaps)])
            source.store(stamps=stamps[order], gaps=gaps[order])
    cells = [each.users * shape[1] + each.items for each in (distinct, old)]
    return distinct.chosen(~torch.isin(*cells))


def _clicks_of(histories: Histories, rows: Tensor) -> Log:
    """On the CPU. A row that it lacks has none."""
    starts = histories.starts.cpu()
    rows = rows[rows < len(starts) - 1]
    lengths = starts[rows + 1] - starts[rows]
    places = ranges(starts[rows], lengths)
    items = histories.items[places.to(histories.items.device)].cpu().long()
    timed = isinstance(histories, Events) and histories.has_clock
    return Log(rows.repeat_interleave(lengths), items, histories.times[places] if timed else None)  # type: ignore[index]


def _add_clickers(clickers: Histories, users: Tensor, items: Tensor, size: int) -> None:
    rows = items.cpu().unique()
    both = _clicks_of(clickers, rows).followed_by(Log(items.cpu(), users.cpu()))
    clickers.replace(rows, both.lengths(size)[rows], both.items, size)


def _refresh(evidence: Evidence, chosen: Tensor) -> None:
    """Compute the vectors and links of some items again, and show their neighbours the links."""
    if not chosen.any():
        return
    clicks = ByItem(evidence.log, chosen, evidence.counts)
    scales = evidence.counts.clamp(min=1).to(evidence.vectors.dtype).rsqrt()
    _move_vectors(evidence, clicks, scales)
    together, after, before = evidence.together, evidence.after, evidence.before
    for links, reverse in ((together, together), (after, before), (before, after)):
        if links.exist:
            items, strengths = linked(evidence, links, clicks, links.items.shape[1])
            strengths = strengths.to(links.strengths.dtype)
            links.items[clicks.items] = items
            links.strengths[clicks.items] = strengths
            items, strengths = items[:, :_OFFERED].long(), strengths[:, :_OFFERED]
            offered = (strengths > 0) & ~chosen[items]
            sources = clicks.items[:, None].expand_as(items)
            _offer(reverse, items[offered], sources[offered], strengths[offered], scales)


def _move_vectors(evidence: Evidence, clicks: ByItem, scales: Tensor) -> None:
    """A damped Jacobi step on the chosen rows of X'X V = V diag(spectrum), with X as in the fit."""
    log, vectors, items = evidence.log, evidence.vectors, clicks.items
    users, slots = clicks.users.long().unique(return_inverse=True)
    lengths = log.lengths[users]
    theirs = log.items[ranges(log.starts[users], lengths)].long()
    tastes = embedding_bag(
        theirs, vectors, lengths.cumsum(0) - lengths, mode="sum", per_sample_weights=scales[theirs]
    )
    tastes = pad(tastes, (0, 1), value=1.0) / lengths[:, None]
    sums = embedding_bag(slots, tastes, clicks.starts[:-1], mode="sum") * scales[items, None]
    diagonal = sums[:, -1:] * scales[items, None]
    vectors[items] += (sums[:, :-1] - evidence.spectrum * vectors[items]) / (evidence.spectrum + diagonal)


def _offer(links: Links, rows: Tensor, items: Tensor, strengths: Tensor, scales: Tensor) -> None:
    """Put single links into their rows, in the place of weaker ones or of older ones to the same items."""
    order = strengths.argsort(descending=True, stable=True)
    order = order[rows[order].argsort(stable=True)]
    rows, slots, counts = rows[order].unique_consecutive(return_inverse=True, return_counts=True)
    places = ranges(torch.zeros_like(counts), counts)
    taken = places < _TAKEN
    cells, order = (slots[taken], places[taken]), order[taken]
    new_items = links.items.new_full((len(rows), _TAKEN), -1).index_put_(cells, items[order].int())
    new = strengths.new_zeros(len(rows), _TAKEN).index_put_(cells, strengths[order])
    old_items, old = links.items[rows], links.strengths[rows]
    for column in new_items.unbind(1):
        old.masked_fill_(old_items == column[:, None], 0)
    both_items, both = torch.cat([old_items, new_items.clamp(min=0)], 1), torch.cat([old, new], 1)
    best = (both / scales[both_items]).topk(old.shape[1]).indices  # as in the fit, before the scaling
    links.items[rows] = both_items.gather(1, best)
    links.strengths[rows] = both.gather(1, best)
