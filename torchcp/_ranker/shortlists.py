"""Shortlists with held-out clicks, from which the mixer learns."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .closed_form import Sources, compute
from .evidence import Evidence
from .histories import Histories
from .log import shuffled, without_latest
from .ranker import SHORTLIST, ban_history

_LISTS = 11_000  # to learn from
_FEWER_LISTS = 6000  # where each is a pass over as many items as the next says
_LONG_PASS = 100_000
_MOST_FOLDS = 8  # a log of few users is split several times, within the next number of clicks
_FOLD_CLICKS = 500_000
_STRANGERS = 5  # one in so many lists is made without its user's friends
_LEADERS = 32  # the items of a shortlist that are always learned from
_DRAWN = 32  # and those that stand in for the rest


class Shortlists(NamedTuple):
    """B shortlists of C items."""

    signals: Tensor  # (B, signals, C)
    clicked: Tensor  # whether anyone had clicked the item
    shifts: Tensor  # of the scores: the log of the number of items that each stands for
    targets: Tensor  # the weights of the held-out clicks


def folds(
    evidence: Evidence, log: Histories, sources: Sources, random: torch.Generator
) -> Iterator[Histories]:
    """Clicks that are held out, while the evidence is that of the others."""
    users = int((log.lengths > 1).sum())
    if not users:
        return
    for _ in range(max(min(round(_LISTS / users), _MOST_FOLDS, _FOLD_CLICKS // len(log.items)), 1)):
        rest, held = without_latest(log if sources.timed else shuffled(log, random), _LISTS, random)
        compute(evidence, rest, sources, random)
        yield held


def shortlists(
    evidence: Evidence, held: Histories, timed: bool, random: torch.Generator
) -> Iterator[Shortlists]:
    """The shortlists of users who have held-out clicks. In time, the next click weighs most."""
    users = ((held.lengths > 0) & (evidence.log.lengths > 0)).nonzero()[:, 0]
    most = _LISTS if len(evidence.counts) < _LONG_PASS else _FEWER_LISTS
    users = users[torch.randperm(len(users), generator=random)[:most]]
    for places, histories in evidence.log.batches(users, evidence.numbers_each(_LEADERS + _DRAWN)):
        known = users[places].where(places % _STRANGERS > 0, -1)
        rough = evidence.rough(histories, known)
        ban_history(rough, histories)
        scores, items = rough.topk(min(SHORTLIST, rough.shape[1]))
        later = held.padded(users[places], int(held.lengths[users[places]].max()))
        weights = (later >= 0) / ((later >= 0).cumsum(1).clamp(min=1) if timed else 1)
        weights = (weights / weights.sum(1, keepdim=True) ** 0.5).float()
        targets = rough.zero_().scatter_add_(1, later.clamp(min=0), weights).gather(1, items)
        targets = targets * scores.isfinite()
        shifts = torch.where(scores.isfinite(), 0.0, -1e9)
        kept = targets.any(1)
        kept[0] = True
        items, shifts, targets = _thinned(items[kept], shifts[kept], targets[kept], random)
        signals = evidence.signals(histories[kept], known[kept], items)
        yield Shortlists(signals, evidence.counts[items] > 0, shifts, targets)


def _thinned(items: Tensor, shifts: Tensor, targets: Tensor, random: torch.Generator) -> list[Tensor]:
    """The leaders of sorted lists, their held-out clicks, and some others, which stand in for the rest."""
    certain = (targets > 0) | (torch.arange(items.shape[1]) < _LEADERS)
    keys = certain + torch.rand(items.shape, generator=random)
    chosen = keys.topk(min(_LEADERS + _DRAWN, items.shape[1])).indices
    odds = (~certain).sum(1, keepdim=True) / (~certain).gather(1, chosen).sum(1, keepdim=True).clamp(min=1)
    return [
        each.gather(1, chosen) for each in (items, shifts + odds.float().where(~certain, 1).log(), targets)
    ]
