"""Fitting a ranker: its evidence in closed form, and its mixer on held-out clicks."""

from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._base.arguments import check_count
from .._base.modules import rewiring
from .._base.warnings import FitWarning, warn
from .._factors.prepare import generator, solver_context
from .._problem.checks import check_data, check_graph
from .._training.progress import Bar, progress_bar
from .._training.result import FitResult
from ..data._features import read_features
from ..data._graph import Graph
from ..data._labels import Labels
from ..data._matching import by_mode
from ..data._observations import Observations
from ..optim._base import StopReason
from .closed_form import Sources, compute
from .evidence import Evidence
from .histories import Histories
from .log import histories_of, shuffled, without_latest
from .mixer import Mixer
from .ranker import SHORTLIST, Ranker, RankerParts, ban_history

_LISTS, _FEWER_LISTS = 11_000, 6000  # held-out lists to learn from, and where each is a long pass
_LONG_PASS = 100_000  # items
_MOST_FOLDS, _FOLD_CLICKS = 8, 500_000  # a log of few users is split several times, within this work
_STRANGERS = 5  # one in so many lists is made without its user's friends
_LEADERS, _DRAWN = 32, 32  # the items of a shortlist that are always learned from, and those drawn
_STEPS, _EPOCHS, _BATCH = 900, 8, 64
_RATE, _WEIGHT_DECAY = 0.02, 0.1


class _Lists(NamedTuple):
    """B shortlists of C items."""

    signals: Tensor  # (B, signals, C)
    clicked: Tensor  # whether anyone had clicked the item
    shifts: Tensor  # of the scores: the log of the number of items that each stands for
    targets: Tensor  # the weights of the held-out clicks


def fit_ranker(
    ranker: Ranker,
    data: Any,
    *,
    times: Any = None,
    graphs: Mapping[Any, Graph] | None = None,
    features: Mapping[Any, Any] | None = None,
    validation: Observations | None = None,
    max_iter: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> FitResult:
    """Fit in place. An error leaves the ranker as it was."""
    check_data(data)
    if data.shape != ranker.shape:
        raise ValueError(
            f"the ranker has shape {ranker.shape} and the data {data.shape}; build it with data.shape"
        )
    if validation is not None:
        check_data(validation)
        if validation.shape != data.shape or validation.labels not in (None, data.labels):
            raise ValueError(
                "validation must have the shape and labels of data; split one Observations into both"
            )
    if type(ranker).forward is not Ranker.forward or rewiring(ranker):
        warn(
            "fit trains the Ranker's own scores. Your forward or hook then changes them in every list, but "
            "is not trained; train it on ranker(histories, items) in a loop of your own",
            FitWarning,
        )
    steps = None if max_iter is None else check_count(max_iter, "max_iter", 0)
    parts, random, cpu = RankerParts(ranker), generator(seed), torch.device("cpu")
    on_cpu = nullcontext() if torch.get_default_device() == cpu else cpu  # which slows every call
    with solver_context(cpu), on_cpu, progress_bar(progress, "holding out") as bar:
        sources = _sources(ranker, data, times is not None, features, graphs)
        log = histories_of(data, times, "data")
        evidence, mixer = Evidence().float(), Mixer().float()
        lists: list[_Lists] = []
        if validation is None:
            for held in _folds(evidence, log, sources, random):
                lists += _lists(evidence, held, sources.timed, random, bar)
        compute(evidence, log if sources.timed else shuffled(log, random), sources, random)
        if validation is not None:
            held = histories_of(validation, None, "validation")
            lists += _lists(evidence, held, False, random, bar)
        # With no list to learn from, any that shows the signals' units will do.
        lists = lists or list(_lists(evidence, log, False, random, bar))
        bar.set_description("mixing")
        losses = _train(mixer, _Lists(*map(torch.cat, zip(*lists))), steps, random, bar)
        for own, fitted in ((parts.evidence, evidence), (parts.mixer, mixer)):
            own.load_state_dict(fitted.state_dict())
    ranker.labels = data.labels or ranker.labels
    value = sum(last := losses[-20:]) / max(len(last), 1)
    reason = StopReason.FUNCTION_TOLERANCE if steps is None else StopReason.MAX_ITERATIONS
    loss = nn.CrossEntropyLoss()
    return FitResult(reason, losses, len(losses), "adamw", loss, {"ridge": 0.0}, [], [value], [])


def _sources(ranker: Any, data: Observations, timed: bool, features: Any, graphs: Any) -> Sources:
    labels, size = data.labels or Labels([None, None]), data.shape[1]
    features, graphs = by_mode(features, labels, "features"), by_mode(graphs, labels, "graphs")
    if 0 in features:
        raise ValueError(
            "a Ranker knows a user by their history and friends alone; give features of the items"
        )
    for mode, graph in graphs.items():
        check_graph(ranker, mode, graph)
    content = read_features(features[1], labels, 1, size)[0] if features else None
    friendships, item_graph = (graphs[mode].to("cpu") if mode in graphs else None for mode in (0, 1))
    return Sources(size, ranker.rank, timed, content, friendships, item_graph)


def _folds(
    evidence: Evidence, log: Histories, sources: Sources, random: torch.Generator
) -> Iterator[Histories]:
    """Clicks that are held out, while the evidence is that of the others."""
    if not (users := int((log.lengths > 1).sum())):
        return
    for _ in range(max(min(round(_LISTS / users), _MOST_FOLDS, _FOLD_CLICKS // len(log.items)), 1)):
        rest, held = without_latest(log if sources.timed else shuffled(log, random), _LISTS, random)
        compute(evidence, rest, sources, random)
        yield held


def _lists(
    evidence: Evidence, held: Histories, timed: bool, random: torch.Generator, bar: Bar
) -> Iterator[_Lists]:
    """The shortlists of users who have held-out clicks. In time, the next click weighs most."""
    users = ((held.lengths > 0) & (evidence.log.lengths > 0)).nonzero()[:, 0]
    most = _LISTS if len(evidence.counts) < _LONG_PASS else _FEWER_LISTS
    users = users[torch.randperm(len(users), generator=random)[:most]]
    for places, histories in evidence.log.batches(users, evidence.numbers_each(_LEADERS + _DRAWN)):
        known = users[places].where(places % _STRANGERS > 0, -1)
        ban_history(rough := evidence.rough(histories, known), histories)
        scores, items = rough.topk(min(SHORTLIST, rough.shape[1]))
        later = held.padded(users[places], int(held.lengths[users[places]].max()))
        weights = (later >= 0) / ((later >= 0).cumsum(1).clamp(min=1) if timed else 1)
        weights = (weights / weights.sum(1, keepdim=True) ** 0.5).float()
        targets = rough.zero_().scatter_add_(1, later.clamp(min=0), weights).gather(1, items)
        targets, shifts = targets * scores.isfinite(), torch.where(scores.isfinite(), 0.0, -1e9)
        kept = targets.any(1)
        kept[0] = True
        items, shifts, targets = _thinned(items[kept], shifts[kept], targets[kept], random)
        signals = evidence.signals(histories[kept], known[kept], items)
        yield _Lists(signals, evidence.counts[items] > 0, shifts, targets)
        bar.update()


def _thinned(items: Tensor, shifts: Tensor, targets: Tensor, random: torch.Generator) -> list[Tensor]:
    """The leaders of sorted lists, their held-out clicks, and some others, which stand in for the rest."""
    certain = (targets > 0) | (torch.arange(items.shape[1]) < _LEADERS)
    keys = certain + torch.rand(items.shape, generator=random)
    chosen = keys.topk(min(_LEADERS + _DRAWN, items.shape[1])).indices
    odds = (~certain).sum(1, keepdim=True) / (~certain).gather(1, chosen).sum(1, keepdim=True).clamp(min=1)
    return [
        each.gather(1, chosen) for each in (items, shifts + odds.float().where(~certain, 1).log(), targets)
    ]


def _train(mixer: Mixer, lists: _Lists, steps: int | None, random: torch.Generator, bar: Bar) -> list[float]:
    """Minimise the cross-entropy of the held-out clicks within their shortlists."""
    mixer.reset(lists.signals[torch.randperm(len(lists.signals), generator=random)[:512]], random)
    for signals in lists.signals.split(_BATCH):
        signals.copy_(mixer.standardised(signals))
    useful = lists.targets.any(1).nonzero()[:, 0]
    if steps is None or len(useful) == 0:
        steps = min(_STEPS, _EPOCHS * len(useful) // _BATCH)
    optimizer = torch.optim.AdamW(mixer.parameters(), _RATE, weight_decay=_WEIGHT_DECAY, fused=True)
    losses = []
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = _RATE * min(10 * (step + 1) / steps, 1 - step / steps)
        batch = useful[torch.randint(len(useful), (_BATCH,), generator=random)]
        signals, clicked, shifts, targets = (each[batch] for each in lists)
        with torch.enable_grad():
            logs = (mixer(signals, clicked) + shifts).log_softmax(1)
            (loss := -(logs * targets).sum() / targets.sum()).backward()
        optimizer.step()
        optimizer.zero_grad()
        losses.append(loss.item())
        bar.update()
    return losses
