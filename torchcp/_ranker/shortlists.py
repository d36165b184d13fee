"""Shortlists with held-out clicks, from which the mixer learns."""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .evidence import SHORTLIST, Evidence, Query, ban_history
from .held_out import HeldOut
from .histories import Events, Padded

_LONG_PASS = 100_000  # items, from which a list costs so much that only a share of them is made
_LONG_PASS_SHARE = 0.55
_STRANGERS = 5  # one in so many lists is made without its user's friends and features
_LEADERS = 32  # the best by the rough score, which are always learned from; half as many of each nomination
_DRAWN = 32  # and those that stand in for the rest
_MOMENTS = 32  # at which the trends are taken


class Shortlists(NamedTuple):
    """B shortlists of C items."""

    signals: Tensor  # (B, signals, C)
    clicked: Tensor  # whether anyone had clicked the item
    shifts: Tensor  # of the scores: the log of the number of items that each stands for
    targets: Tensor  # the weights of the held-out clicks


def shortlists(
    evidence: Evidence, held: HeldOut, whole: Events, random: torch.Generator
) -> Iterator[Shortlists]:
    """A shortlist at each cut of the `whole` histories. In time, the next click weighs most."""
    device = evidence.counts.device
    cuts = held.cuts[torch.randperm(len(held.cuts), generator=random)]
    if len(evidence.counts) >= _LONG_PASS:
        cuts = cuts[: math.ceil(_LONG_PASS_SHARE * len(cuts))]
    for part in _in_their_time(evidence, held, cuts):
        users, part = held.log.users[part].to(device), part.to(device)
        for places, histories in whole.batches(users, evidence.numbers_each(_LEADERS + _DRAWN), part):
            known = users[places].where(places % _STRANGERS > 0, -1)
            query = evidence.query(histories)
            ban = partial(_ban, evidence, histories.items, places % 2 == 0)
            groups = evidence.shortlist(query, known, ban, SHORTLIST)
            items = torch.cat(groups, 1)
            firsts, ends = part[places], whole.starts[users[places] + 1]
            later = whole.between(firsts, ends, int((ends - firsts).max()))
            targets = _targets(later, items, len(evidence.counts), ordered=held.ordered)
            kept = targets.any(1)
            kept[0] = True
            items, shifts, targets = _thinned(items[kept], _leading(groups), targets[kept], random)
            query = Query(*(each[kept] for each in query))
            signals = evidence.signals(query, known[kept], items)
            yield Shortlists(signals, evidence.counts[items] > 0, shifts, targets)


def _in_their_time(evidence: Evidence, held: HeldOut, cuts: Tensor) -> Iterator[Tensor]:
    """Groups of cuts, for each of which the trends are those just before its first."""
    log = held.log
    if log.times is None or len(cuts) == 0:
        yield cuts
        return
    times, order = log.times.sort(stable=True)
    cuts = cuts[log.times[cuts].argsort(stable=True)]
    evidence.trends.reset(len(evidence.counts), len(times))
    done = 0
    for part in cuts.tensor_split(min(_MOMENTS, math.ceil(len(cuts) / _MOMENTS))):
        end = int(torch.searchsorted(times, log.times[part[0]]))
        evidence.trends.advance(log.items[order[done:end]], times[done:end])
        done = end
        yield part


def _ban(evidence: Evidence, histories: Tensor, only_new: Tensor, scores: Tensor) -> None:
    """Where users repeat themselves, some lists may hold what they have. None holds an item of the future."""
    ban_history(scores, histories.where(only_new[:, None], -1) if evidence.events.has_repeats else histories)
    if evidence.trends.exist and evidence.trends.ages.any():
        scores.masked_fill_((evidence.trends.ages == 0) & (evidence.counts > 0), -math.inf)


def _targets(later: Padded, items: Tensor, size: int, *, ordered: bool) -> Tensor:
    """The weights of (B, C) items. Those of the n-th later moment count 1 / n^2."""
    present = later.items >= 0
    weights = present.float()
    if ordered:
        opens = present if later.gaps is None else present & ((later.gaps > 0) | (present.cumsum(1) == 1))
        weights /= opens.cumsum(1).clamp(min=1).square()
    weights /= weights.sum(1, keepdim=True).sqrt()
    table = weights.new_zeros(len(items), size).scatter_add_(1, later.items.clamp(min=0), weights)
    return table.gather(1, items.clamp(min=0)) * (items >= 0)


def _leading(groups: list[Tensor]) -> Tensor:
    """Which places of the groups, side by side, are always learned from."""
    counts = [_LEADERS // 2] * (len(groups) - 1) + [_LEADERS]
    return torch.cat([torch.arange(group.shape[1]) < count for group, count in zip(groups, counts)])


def _thinned(items: Tensor, leading: Tensor, targets: Tensor, random: torch.Generator) -> list[Tensor]:
    """The leaders of lists, their held-out clicks, and some others, which stand in for the rest."""
    certain = (targets > 0) | leading.to(items.device)
    keys = certain + torch.rand(items.shape, generator=random).to(items.device)
    chosen = keys.topk(min(int(leading.sum()) + _DRAWN, items.shape[1])).indices
    odds = (~certain).sum(1, keepdim=True) / (~certain).gather(1, chosen).sum(1, keepdim=True).clamp(min=1)
    shifts = odds.float().where(~certain, 1).log().masked_fill(items < 0, -1e9)
    return [each.gather(1, chosen) for each in (items.clamp(min=0), shifts, targets)]
