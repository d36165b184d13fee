"""All that a fit does before the mixer's steps: the evidence of a log, and the lists to learn from."""

import math

import torch

from .closed_form import Sources, compute
from .effort import Budget
from .evidence import Evidence
from .held_out import HeldOut, given, latest
from .log import Log, describe_events
from .next_item_steps import train_network
from .shortlists import Shortlists, shortlists

_MOST_FOLDS = 8  # a log of few users is split several times, within the next number of clicks
_FOLD_CLICKS = 500_000
_LONG_HISTORY = 40  # clicks; a list of a longer one costs more, and counts for that
_ENOUGH_USERS = 1400  # with fewer, further lists would only repeat them


class Lessons:
    """It fills the evidence, first from parts of the log and at last from all of it."""

    def __init__(self, evidence: Evidence, sources: Sources, budget: Budget, random: torch.Generator) -> None:
        self._evidence = evidence
        self._sources = sources
        self._budget = budget
        self._random = random

    def lists(self, log: Log, validation: Log | None) -> Shortlists:
        evidence, (users, items) = self._evidence, self._sources.shape
        log = log if log.has_clock() else log._replace(times=None)
        describe_events(evidence.events, log)
        log = log if evidence.events.has_repeats else log.distinct()
        lists = self._of_folds(log) if validation is None else []
        log = self._mixed(log)
        self._compute(log)
        if validation is not None:
            lists = self._of(given(log, validation, users, self._budget.lists, self._random), first=True)
        # With no list to learn from, any that shows the signals' units will do.
        lists = lists or self._of(given(log, log._replace(times=None), users, 1, self._random), first=False)
        if log.times is not None:
            evidence.trends.reset(items, len(log.items))
            evidence.trends.advance(log.items, log.times)
        if evidence.events.has_clock or evidence.events.has_repeats:
            own = log.events(users)
            evidence.events.fill(own.lengths, own.items)
            evidence.events.store(stamps=own.stamps, gaps=own.gaps)
        return Shortlists(*map(torch.cat, zip(*lists)))

    def _of_folds(self, log: Log) -> list[Shortlists]:
        """A network must not have learned the held-out clicks, so with one there is no further fold."""
        timed = self._sources.timed
        users = int((log.lengths(self._sources.shape[0]) > 1).sum())
        wanted = math.ceil(self._budget.lists * min(max(users, 1) / _ENOUGH_USERS, 1))
        cost = max(len(log.items) / max(users, 1) / _LONG_HISTORY, 1)
        lists: list[Shortlists] = []
        for fold in range(max(min(_MOST_FOLDS, _FOLD_CLICKS // len(log.items)), 1)):
            held = latest(self._mixed(log), self._sources.shape[0], wanted, self._random, ordered=timed)
            if len(held.cuts) == 0:
                break
            self._compute(held.log.chosen(held.known))
            lists += self._of(held, first=fold == 0)
            if self._evidence.network.exists or fold + 1 >= round(wanted / len(held.cuts) / cost):
                break
        return lists

    def _of(self, held: HeldOut, *, first: bool) -> list[Shortlists]:
        evidence, users, size = self._evidence, self._sources.shape[0], self._budget.network
        device = evidence.counts.device
        whole = held.log.events(users).to(device)
        if first and self._sources.timed and size is not None:
            known = held.log.chosen(held.known).histories(users).to(device)
            owners, cuts = held.log.users[held.cuts].to(device), held.cuts.to(device)
            train_network(evidence, known, whole, owners, cuts, size, self._random)
        return list(shortlists(evidence, held, whole, self._random))

    def _mixed(self, log: Log) -> Log:
        return log if self._sources.timed else log.shuffled(self._random)

    def _compute(self, log: Log) -> None:
        histories = log.distinct().histories(self._sources.shape[0])
        self._evidence.log.fill(histories.lengths, histories.items)
        compute(self._evidence, self._sources, self._random)
