"""The training of `NextItem`, which goes on only while held-out clicks show a gain."""

import math

import torch
from torch import Tensor
from torch.nn.functional import embedding, normalize, pad, softplus
from torch.optim import Optimizer

from .._base.modules import snapshot
from .._base.records import Record
from .._training.loop import Run
from .._training.steps import FallingRate, Steps
from ..optim._base import StopReason
from ..optim._muon import Muon
from .effort import NetworkSize
from .evidence import Evidence, ban_history
from .histories import Events, Histories, Padded
from .next_item import NextItem

_FEWEST_CLICKS = 20_000  # with fewer, it learns nothing that the closed forms lack
_STEP_CLICKS = 1536
_ROWS_A_CLICK = 12  # an optimizer updates so many rows in the time that one click takes
_GROUPS = 8  # of channels, whose kernels start with memories from a third of a click to 33 clicks
_RATE, _MATRIX_RATE = 0.01, 0.02  # at a width of 64
_WEIGHT_DECAY = 0.05
_VERDICTS = 10
_ASKED = 1000  # held-out clicks, by which it is judged
_PROMISING = 0.85  # of the closed forms' score, which it must have at its first verdict
_PATIENCE = 3  # verdicts


def train_network(
    evidence: Evidence,
    known: Histories,
    whole: Events,
    users: Tensor,
    cuts: Tensor,
    size: NetworkSize,
    random: torch.Generator,
) -> None:
    """Give the evidence a network of the `known` clicks, if it helps with those at some cuts of `whole`."""
    if len(known.items) < _FEWEST_CLICKS or len(cuts) == 0:
        return
    asked = torch.randperm(len(cuts), generator=random)[:_ASKED].to(cuts.device)
    batches = whole.batches(users[asked], evidence.numbers_each(0), cuts[asked])
    held = [(histories, whole.items[cuts[asked][places]].long()) for places, histories in batches]
    steps = _NextItemSteps(evidence, known, held, size, random)
    Run(steps, steps.optimizer()).train()
    if steps.best is not None:
        evidence.network.load_state_dict(steps.best)


class _NextItemSteps(Steps):
    """A sampled softmax of each click in random windows of the histories.

    Attributes:
        best: The weights with the lowest held-out loss, or None if the network shows no promise.
    """

    model: NextItem
    rate = FallingRate(warm_steps=20)
    replayable = True

    def __init__(
        self,
        evidence: Evidence,
        known: Histories,
        held: list[tuple[Padded, Tensor]],
        size: NetworkSize,
        random: torch.Generator,
    ) -> None:
        self._evidence = evidence
        self._known = known
        self._held = held
        self._size = size
        self._firsts = known.starts[:-1].repeat_interleave(known.lengths)
        counts = torch.bincount(known.items, minlength=len(evidence.counts)).float()
        self._odds = (counts + 1).sqrt()
        usual = int(known.lengths.repeat_interleave(known.lengths).median())
        self.model = _started(evidence, counts, size, min(size.length, max(usual, 2)), random)
        self.seed = int(torch.randint(2**31, (), generator=random))
        by_work = size.clicks / (_STEP_CLICKS + len(counts) / _ROWS_A_CLICK)
        self.epoch = math.ceil(min(size.epochs * len(known.items) / _STEP_CLICKS, by_work) / _VERDICTS)
        self.steps = self.epoch * _VERDICTS
        self.best: dict[str, Tensor] | None = None
        self._losses: list[float] = []

    def optimizer(self) -> Optimizer:
        model, scale = self.model, 64 / self._size.width
        groups: list[Record] = [
            {
                "params": [model.inner, model.outer, model.last],
                "orthogonal": True,
                "lr": _MATRIX_RATE * scale,
            },
            {"params": [model.rows, model.shifts, model.kernels]},
            {"params": [model.biases], "weight_decay": 0.0},
        ]
        return Muon(groups, _RATE * scale, _WEIGHT_DECAY / scale)

    def batch(self, step: int) -> tuple[Tensor, ...]:
        length, size, device = self.model.length, self._size, self._odds.device
        count = _STEP_CLICKS // length
        lasts = torch.randint(len(self._firsts), (count,), device=device)
        windows = self._known.between(self._firsts[lasts], lasts + 1, length + 1).items
        windows = pad(windows, (length + 1 - windows.shape[1], 0), value=-1).T.contiguous()
        points = torch.rand(size.negatives, device=device) * self._odds.sum()
        negatives = torch.searchsorted(self._odds.cumsum(0)[:-1], points)
        kept = (torch.rand(count, size.width, device=device) >= size.dropout) / (1 - size.dropout)
        return windows, negatives, kept

    def loss(self, batch: tuple[Tensor, ...]) -> Tensor:
        windows, negatives, kept = batch
        model, targets, live = self.model, windows[1:].flatten().clamp(min=0), windows[:-1].flatten() >= 0
        states = model(windows[:-1], kept).flatten(0, 1)
        shifts = model.biases - self._odds.log()
        own = (states * embedding(targets, model.rows)).sum(1) + shifts.index_select(0, targets)
        others = torch.addmm(shifts.index_select(0, negatives), states, embedding(negatives, model.rows).T)
        return (softplus(others.logsumexp(1) - own) * live).sum() / live.sum().clamp(min=1)

    @torch.no_grad()
    def verdict(self, losses: list[float], optimizer: Optimizer) -> StopReason | None:
        loss, own, closed = 0.0, 0.0, 0.0
        for histories, targets in self._held:
            logs = self.model.log_chances(histories.items)
            loss -= float(logs.gather(1, targets[:, None]).sum())
            if not self._losses:
                query = self._evidence.query(histories)
                own += self._gain(logs, histories, targets)
                closed += self._gain(
                    self._evidence.rough(query, torch.full_like(targets, -1)), histories, targets
                )
        if own < _PROMISING * closed:
            return StopReason.NOTHING_FOUND
        if loss < min(self._losses, default=math.inf):
            self.best = snapshot(self.model)
        self._losses.append(loss)
        stalled = min(self._losses[-_PATIENCE:]) > min(self._losses)
        return StopReason.FUNCTION_TOLERANCE if stalled else None

    def _gain(self, scores: Tensor, histories: Padded, targets: Tensor) -> float:
        """The sum of the targets' reciprocal ranks, with the first ten counting about alike."""
        if not self._evidence.events.has_repeats:
            ban_history(scores, histories.items)
        return float((1 / (10 + (scores >= scores.gather(1, targets[:, None])).sum(1))).sum())


def _started(
    evidence: Evidence, counts: Tensor, size: NetworkSize, length: int, random: torch.Generator
) -> NextItem:
    """Its rows begin near the singular vectors, of which the first only tells an item's popularity."""
    width, blocks = size.width, size.blocks

    def drawn(rows: int, columns: int) -> Tensor:
        return torch.randn(rows, columns, generator=random).to(counts) / (3 * columns) ** 0.5

    vectors = normalize((evidence.vectors * evidence.spectrum.sqrt())[:, 1 : width + 1])
    vectors = pad(vectors, (0, width - vectors.shape[1])) * (counts / (counts + 10)).sqrt()[:, None]
    kernels = normalize((-torch.arange(length) / torch.linspace(-1, 3.5, _GROUPS).exp()[:, None]).exp())
    network = NextItem(trainable=True).to(counts)
    network.store(
        rows=0.8 * vectors + 0.15 * drawn(len(counts), width),
        biases=(counts + 1).log(),
        learned=counts > 0,
        inner=drawn(blocks * 4 * width, width),
        shifts=torch.zeros(blocks, 4 * width),
        kernels=(kernels * (kernels > 1e-6)).repeat(blocks, 1, 1),
        outer=drawn(blocks * width, 2 * width) / 2,
        last=drawn(width, width),
    )
    return network
