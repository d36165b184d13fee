"""The training of a layer, under a falling learning rate, to a running average of its weights."""

import contextlib
import copy
import dataclasses
from collections.abc import Iterator, Sequence
from statistics import fmean
from typing import cast

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from .._base.modules import rewiring, seeded, snapshot, uncompiled
from .._base.records import Record
from .._base.samples import known_values
from .._training.feed import Feed
from .._training.gradients import in_units
from .._training.loop import Run
from .._training.options import USUAL_RATE, FitOptions
from .._training.result import FitResult
from .._training.steps import FallingRate
from .._training.task import Score, Task
from ..models._parts import project
from ..models._plain import innermost
from ..optim._base import StopReason
from ..optim._muon import Muon
from .batches import samples_of
from .filler import Filler
from .held_out import HeldOut
from .hiding import hide
from .layer import CompletionLayer
from .samples import Samples

_RATE = 0.015  # Muon's, at the usual `learning_rate`
_WEIGHT_DECAY = 0.05
_STEPS = 2000
_AVERAGED = 50  # steps
_CHECK_EVERY = 50  # steps between held-out errors
_PATIENCE = 8  # a fit stops when so many of those have not gained the next, in the channels' units
_LEAST_GAIN = 2e-4
_COMPARED = 4  # errors at each end of that span
_COLUMNS_AT_ONCE = 1 << 20


class LayerTask(Task):
    """The average is far less noisy than the weights themselves.

    Given all samples, the task settles the units, holds out values, and trains on random windows until the
    average's error on those values stalls. The layer is left with the best average and calibrated scales.
    On a driver's batches the units go on learning, and the layer is left with the last average.
    """

    takes = frozenset({"validation", "max_iter", "learning_rate", "optimizer"})
    takes_entries = False
    smaller = "lower the layer's width or rank, or feed CompletionModule from a DataLoader"
    rate: FallingRate | None = FallingRate()

    def __init__(self, model: nn.Module, options: FitOptions) -> None:
        super().__init__(model, options)
        self._layer = _layer_in(model)
        self._held: HeldOut | None = None
        self._best: list[Tensor] = []
        self._errors: list[float] = []
        self._losses: list[float] = []
        self._updates = 0
        self.seed = options.seed
        self.steps = _STEPS if options.max_iter is None else options.max_iter
        self.epoch = _CHECK_EVERY

    def start(self, feed: Feed) -> None:
        layer = self._layer
        if not any(parameter.requires_grad for parameter in self.model.parameters()):
            raise ValueError("the layer has nothing to train; call requires_grad_() on it")
        if uncompiled(self.model) is not layer and not feed.own_loss:
            raise ValueError(
                "training minimises the layer's own loss, which knows nothing of this module's forward, "
                "hooks or further parameters; write a training_step that uses them"
            )
        self.replayable = type(layer) is CompletionLayer and not any(map(rewiring, layer.modules()))
        self.finishes_apart = not (feed.own_loss or feed.averaged)
        if self.options.optimizer is not None:
            self.rate = None
        self._before = snapshot(layer)
        if feed.driven_by is None:
            with self._undone_by_errors():
                self._hold_out(feed)
        self._average = copy.deepcopy(layer).requires_grad_(False) if self.finishes_apart else None
        if self._held is not None:
            self._errors = [self._held.error(layer)]
            self._best = [parameter.detach().clone() for parameter in layer.parameters()]

    def _hold_out(self, feed: Feed) -> None:
        layer = self._layer
        device = layer.units.centre.device
        with seeded(self.options.seed, device):  # a loader draws too, which must not move the hold-out
            self._samples = Samples(feed.train, layer.form, "data", device)
            others = (
                None
                if feed.validation is None
                else Samples(feed.validation, layer.form, "validation", device)
            )
        for columns in self._samples.table.split(_COLUMNS_AT_ONCE, dim=1):
            layer.units.learn(columns.nan_to_num(), ~columns.isnan())
        layer.units.settle()
        with seeded(self.options.seed, device):
            self._held = HeldOut(layer, others or self._samples, replayable=self.replayable)

    def optimizer(self) -> Optimizer:
        trained = [parameter for parameter in self.model.parameters() if parameter.requires_grad]
        if self.options.optimizer is not None:
            return self.options.optimizer(trained)
        fillers = [each for each in self.model.modules() if isinstance(each, Filler)]
        matrices = {matrix for filler in fillers for matrix in filler.matrices()}
        groups = [
            {"params": [each for each in trained if each in matrices], "orthogonal": True},
            {"params": [each for each in trained if each not in matrices], "orthogonal": False},
        ]
        groups = [group | {"unit": _RATE / USUAL_RATE} for group in groups if group["params"]]
        return in_units(Muon(groups, self.options.learning_rate or USUAL_RATE, _WEIGHT_DECAY))

    def batch(self, step: int) -> tuple[Tensor, None]:
        samples = self._samples
        return self._layer.form.outward(samples.table[:, samples.draw(samples.batch_size)]), None

    def given_batch(self, step: int, batch: object) -> tuple[Tensor, Tensor | None]:
        x, mask = samples_of(batch)
        if isinstance(x, Tensor) and (mask is None or isinstance(mask, Tensor)):
            return x, mask
        return known_values(x, mask)

    def loss(self, batch: tuple[Tensor, Tensor | None]) -> Tensor:
        return self._layer.loss(*batch)

    @torch.no_grad()
    def after_step(self) -> None:
        if uncompiled(self.model) is not self._layer:
            project(self.model)
        if self._average is not None:
            self._updates += 1
            share = max(1 / _AVERAGED, 10 / (self._updates + 9))
            torch._foreach_lerp_(list(self._average.parameters()), list(self._layer.parameters()), share)

    def verdict(self, losses: list[float], optimizer: Optimizer) -> StopReason | None:
        assert self._held is not None and self._average is not None
        self._losses += losses
        errors = self._errors
        errors.append(self._held.error(self._average))
        if errors[-1] <= min(errors):
            self._best = [parameter.clone() for parameter in self._average.parameters()]
        # Means, because one lucky error would end the run while its rate is still high.
        earlier = errors[-_PATIENCE - _COMPARED : -_PATIENCE]
        stalled = bool(earlier) and fmean(errors[-_COMPARED:]) > fmean(earlier) - _LEAST_GAIN
        return StopReason.FUNCTION_TOLERANCE if stalled else None

    def state_dict(self) -> Record:
        average = [] if self._average is None else [each.detach() for each in self._average.parameters()]
        return {
            "average": average,
            "updates": self._updates,
            "best": self._best,
            "errors": list(self._errors),
        }

    def load_state_dict(self, state: Record) -> None:
        if self._average is not None and state["average"]:
            _assign(self._average, state["average"])
            self._updates = state["updates"]
        if self._held is not None and state["errors"]:
            self._best = state["best"]
            self._errors = list(state["errors"])

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        with self._undone_by_errors(), super().running():
            yield

    @contextlib.contextmanager
    def _undone_by_errors(self) -> Iterator[None]:
        try:
            yield
        except Exception:
            self._layer.load_state_dict(self._before)
            raise

    def finish(self, model: nn.Module, optimizer: Optimizer) -> None:
        layer = _layer_in(model)
        if self._held is not None:
            _assign(layer, self._best)
            self._held.calibrate(layer)
        elif self._average is not None and self._updates:
            _assign(layer, list(self._average.parameters()))

    def result(self, run: Run) -> FitResult:
        return dataclasses.replace(
            super().result(run),
            history=self._losses,
            loss=nn.L1Loss(),
            validation_history=self._errors,
            start_values=[min(self._errors)],
        )

    def score(self, model: nn.Module, batch: object, number: int) -> Score:
        """Of the fills of known values that are hidden, and are the same ones in each epoch."""
        layer = _layer_in(model)
        values, known = known_values(*samples_of(batch))
        with seeded(self.options.seed + number, values.device):
            loss = layer.loss(values, known)
            hidden = layer.form.outward(hide(layer.form.inward(known)))
        fills = model(values.where(known & ~hidden, torch.nan))
        return Score(len(values), loss * len(values), fills[hidden], values[hidden])

    def predict(self, batch: object) -> Tensor:
        values, known = known_values(*samples_of(batch))
        return self.model(values.where(known, torch.nan))


def _layer_in(model: nn.Module) -> CompletionLayer:
    return cast(CompletionLayer, innermost(model))


def _assign(module: nn.Module, weights: Sequence[Tensor]) -> None:
    for parameter, each in zip(module.parameters(), weights):
        parameter.detach().copy_(each)
