"""The training of a ranker: its evidence, and then its mixer on held-out clicks."""

import dataclasses
import math
from typing import cast

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from .._base.arguments import check_choice, check_range
from .._base.modules import rewiring
from .._base.records import Record
from .._base.warnings import FitWarning, warn
from .._problem.checks import check_data, check_graph
from .._problem.softmax import masses_of
from .._training.batches import as_batch, indices_of
from .._training.context import generator, on_the_host, solver_context
from .._training.feed import Feed
from .._training.loop import Run
from .._training.options import FitOptions
from .._training.result import FitResult
from .._training.steps import FallingRate
from .._training.task import Score, Task
from ..data._features import read_features
from ..data._labels import Labels
from ..data._matching import by_mode
from ..data._observations import Observations
from ..models._plain import innermost
from ..optim._base import StopReason
from .closed_form import Sources
from .effort import BUDGETS
from .evidence import Evidence
from .lessons import Lessons
from .log import Log, log_of
from .mixer import Mixer
from .ranker import Ranker

_EPOCHS = 8
_BATCH = 64  # shortlists
_RATE = 0.02
_WEIGHT_DECAY = 0.1
_EXAMPLES = 512  # shortlists, from which the signals' units are taken
_LAST_STEPS = 20  # whose mean loss is the fit's value


class RankerTask(Task):
    """It trains parts of its own, so the ranker stays as it was until the finish."""

    takes = frozenset({"validation", "max_iter", "times", "graphs", "features", "top_k", "effort"})
    finishes_apart = True
    rate = FallingRate(warm_share=0.1)
    replayable = True

    def __init__(self, model: nn.Module, options: FitOptions) -> None:
        super().__init__(model, options)
        self._ranker = _ranker_in(model)
        self._losses: list[float] = []
        check_choice(options.effort, "effort", BUDGETS)
        self._budget = BUDGETS[options.effort]
        self.seed = options.seed

    def start(self, feed: Feed) -> None:
        self._check(feed)
        self.seen = feed.train
        if feed.as_given:  # the driver's scores would flatter a mixer that had learned from their clicks
            feed = dataclasses.replace(feed, validation=None)
        device = self._ranker.evidence.counts.device
        with solver_context(device), on_the_host():
            random = generator(self.options.seed)
            log = log_of(feed.train, feed.train.times if feed.times is None else feed.times, "data")
            validation = None if feed.validation is None else log_of(feed.validation, None, "validation")
            self._evidence = Evidence().to(device, torch.float32)
            lessons = Lessons(self._evidence, _sources(self._ranker, feed, log), self._budget, random)
            self._lists = lists = lessons.lists(log, validation)
            self._mixer = Mixer().to(device, torch.float32)
            examples = torch.randperm(len(lists.signals), generator=random)[:_EXAMPLES]
            self._mixer.reset(lists.signals[examples.to(device)], random)
            for signals in lists.signals.split(_EXAMPLES):
                signals.copy_(self._mixer.standardised(signals))
            useful = lists.targets.any(1).nonzero()[:, 0]
        self._useful = useful if len(useful) else useful.new_zeros(1)
        usual = min(self._budget.steps, _EPOCHS * len(useful) // _BATCH)
        self.steps = usual if self.options.max_iter is None or not len(useful) else self.options.max_iter
        self.epoch = max(math.ceil(usual / _EPOCHS), 1)

    def _check(self, feed: Feed) -> None:
        ranker, data, validation = self._ranker, feed.train, feed.validation
        if feed.driven_by is not None or feed.distributed:
            raise ValueError(
                "a Ranker takes all clicks in one process, and makes its own batches; give it "
                f"CompletionDataModule(clicks), without {feed.driven_by or 'further ranks'}"
            )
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
                "fit trains the Ranker's own scores. Your forward or hook then changes them in every list, "
                "but is not trained; train it on ranker(histories, items) in a loop of your own",
                FitWarning,
            )

    @property
    def trained(self) -> nn.Module:
        return self._mixer

    def optimizer(self) -> Optimizer:
        return torch.optim.AdamW(self._mixer.parameters(), _RATE, weight_decay=_WEIGHT_DECAY, fused=True)

    def batch(self, step: int) -> tuple[Tensor, ...]:
        rows = self._useful[torch.randint(len(self._useful), (_BATCH,), device=self._useful.device)]
        return tuple(part[rows] for part in self._lists)

    def loss(self, batch: tuple[Tensor, ...]) -> Tensor:
        """The cross-entropy of the held-out clicks within their shortlists."""
        signals, clicked, shifts, targets = batch
        logs = (self._mixer(signals, clicked) + shifts).log_softmax(1)
        return -(logs * targets).sum() / targets.sum().clamp(min=1e-12)

    def verdict(self, losses: list[float], optimizer: Optimizer) -> None:
        self._losses += losses

    def state_dict(self) -> Record:
        return {"mixer": dict(self._mixer.state_dict()), "losses": list(self._losses)}

    def load_state_dict(self, state: Record) -> None:
        self._mixer.load_state_dict(state["mixer"])
        self._losses = list(state["losses"])

    def finish(self, model: nn.Module, optimizer: Optimizer) -> None:
        assert self.seen is not None
        ranker = _ranker_in(model)
        ranker.evidence.load_state_dict(self._evidence.state_dict())
        ranker.mixer.load_state_dict(self._mixer.state_dict())
        ranker.labels = self.seen.labels or ranker.labels

    def review(self, reason: StopReason | None, history: list[float]) -> StopReason | None:
        """Its usual steps are all that it needs."""
        complete = self.options.max_iter is None and len(self._losses) >= self.steps
        return StopReason.FUNCTION_TOLERANCE if complete else reason

    def result(self, run: Run) -> FitResult:
        last = self._losses[-_LAST_STEPS:]
        value = sum(last) / max(len(last), 1)
        return dataclasses.replace(
            super().result(run), history=self._losses, loss=nn.CrossEntropyLoss(), start_values=[value]
        )

    @property
    def ranks(self) -> bool:
        return True

    def listing(self, model: nn.Module, like: Observations) -> tuple[nn.Module, int]:
        return _ranker_in(model), 1

    def score(self, model: nn.Module, batch: object, number: int) -> Score:
        indices, values, weights = as_batch(batch)
        assert values is not None
        return Score(len(values), relevant=indices[masses_of(values, weights) > 0])

    def predict(self, batch: object) -> Tensor:
        """The scores of (user, item) pairs, from the users' histories in the fit."""
        ranker = self._ranker
        pairs = indices_of(batch).long()
        check_range(pairs.masked_fill(pairs == -1, 0), ranker.shape)
        evidence = ranker.evidence
        scores = evidence.vectors.new_empty(len(pairs))
        for places, histories in evidence.histories.batches(pairs[:, 0], evidence.numbers_each(1)):
            scores[places] = ranker.scores(histories, pairs[places, 1:], pairs[places, 0])[:, 0]
        return scores


def _ranker_in(model: nn.Module) -> Ranker:
    return cast(Ranker, innermost(model))


def _sources(ranker: Ranker, feed: Feed, log: Log) -> Sources:
    labels = feed.train.labels or Labels([None, None])
    device = ranker.evidence.counts.device
    features = {
        mode: read_features(each, labels, mode, ranker.shape[mode])[0].to(device, torch.float32)
        for mode, each in by_mode(feed.features, labels, "features").items()
    }
    graphs = by_mode(feed.graphs, labels, "graphs")
    for mode, graph in graphs.items():
        check_graph(ranker.shape, mode, graph)
        graphs[mode] = graph.to(device, torch.float32)
    timed = log.times is not None and bool(log.times.min() < log.times.max())
    return Sources(
        ranker.shape, ranker.rank, timed, features.get(1), features.get(0), graphs.get(0), graphs.get(1)
    )
