"""The training of a layer, under a falling learning rate, to a running average of its weights."""

import contextlib
import copy
import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any, cast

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
from .._training.steps import FallingRate, Tensors
from .._training.task import Score, Task
from ..models._parts import project
from ..models._plain import innermost
from ..optim._base import StopReason
from ..optim._muon import Muon
from .batches import samples_of, start_of
from .best import Best, assign
from .filler import Filler
from .forecaster import Forecaster
from .held_out import HeldOut
from .hiding import hide
from .layer import CompletionLayer
from .lessons import Lessons, learn_cycles
from .outlook import Outlook
from .samples import Samples

_RATE = 0.015  # Muon's, at the usual `learning_rate`
_WEIGHT_DECAY = 0.05
_STEPS = 2000
_AVERAGED = 50  # steps
_CHECK_EVERY = 50  # steps between held-out errors
_FORECASTS = 1024  # cells in a batch
_FORECASTERS_DECAY = 0.5
_SPAN_BATCHES = 8
_KEYS = {"filler": "", "forecaster": "forecast_"}  # what each part's keys in a checkpoint begin with
_COLUMNS_AT_ONCE = 1 << 20


class LayerTask(Task):
    """The average is far less noisy than the weights themselves.

    Given all samples, the task settles the units, holds out values, and trains on random windows until the
    average's error on those values stalls. The layer is left with the best average and calibrated scales.
    On a driver's batches the units go on learning, and the layer is left with the last average.

    Attributes:
        lessons: Those of a layer with a horizon, given all samples.
    """

    takes = frozenset({"validation", "max_iter", "learning_rate", "optimizer"})
    takes_entries = False
    smaller = "lower the layer's width or rank, or feed CompletionModule from a DataLoader"
    rate: FallingRate | None = FallingRate()

    def __init__(self, model: nn.Module, options: FitOptions) -> None:
        super().__init__(model, options)
        self._layer = _layer_in(model)
        self._held: HeldOut | None = None
        self.lessons: Lessons | None = None
        self._parts: dict[str, Best] = {}
        learns = any(parameter.requires_grad for parameter in self._layer.filler.parameters())
        self._fills = learns or self._layer.forecaster is None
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
        for part in self._parts.values():
            part.judge(layer)

    def _hold_out(self, feed: Feed) -> None:
        layer = self._layer
        device = layer.units.centre.device
        with seeded(self.options.seed, device):  # a loader draws too, which must not move the hold-out
            self._samples = samples = Samples(feed.train, layer.form, "data", device)
            others = (
                None
                if feed.validation is None
                else Samples(feed.validation, layer.form, "validation", device)
            )
        with seeded(self.options.seed, device):
            _settle_units(layer, samples)
            self._whole = samples.table.clone() if layer.cycles is not None else samples.table
            if layer.forecaster is None:
                learn_cycles(layer, samples.table, samples.steps)
            else:
                self.lessons = lessons = Lessons(layer, samples, others)
                self._parts["forecaster"] = Best(lessons.error, forecasts=True)
            if self._fills:
                self._held = HeldOut(layer, others or samples, replayable=self.replayable)
                self._parts["filler"] = Best(self._held.error, forecasts=False)

    def optimizer(self) -> Optimizer:
        trained = [parameter for parameter in self.model.parameters() if parameter.requires_grad]
        if self.options.optimizer is not None:
            return self.options.optimizer(trained)
        parts = [each for each in self.model.modules() if isinstance(each, Filler | Forecaster)]
        matrices = {matrix for part in parts for matrix in part.matrices()}
        forecasting = {each for part in parts if isinstance(part, Forecaster) for each in part.parameters()}
        groups = []
        for forecasts, orthogonal in itertools.product((False, True), (True, False)):
            own = [
                each for each in trained if (each in forecasting, each in matrices) == (forecasts, orthogonal)
            ]
            decay = _FORECASTERS_DECAY if forecasts else _WEIGHT_DECAY
            if own:
                groups.append(
                    {
                        "params": own,
                        "orthogonal": orthogonal,
                        "weight_decay": decay,
                        "unit": _RATE / USUAL_RATE,
                    }
                )
        return in_units(Muon(groups, self.options.learning_rate or USUAL_RATE, _WEIGHT_DECAY))

    def batch(self, step: int) -> Tensors:
        """Windows to fill, and then the cells to forecast."""
        samples = self._samples
        columns = samples.draw(samples.batch_size if self._fills else 1)
        windows = self._layer.form.outward(samples.table[:, columns]), None, samples.starts(columns)
        return (*windows, *(self.lessons.batch(_FORECASTS) if self.lessons else ()))

    def given_batch(self, step: int, batch: object) -> Tensors:
        x, mask = samples_of(batch)
        if not (isinstance(x, Tensor) and (mask is None or isinstance(mask, Tensor))):
            x, mask = known_values(x, mask)
        return x, mask, self._layer.form.starts(start_of(batch), x)

    def loss(self, batch: Any) -> Tensor:
        layer, (x, mask, start, *cells) = self._layer, batch
        if not cells:
            return layer.loss(x, mask, **layer.timing(start))
        assert layer.forecaster is not None
        loss = layer.forecaster.cost(Outlook(*cells[1:]), cells[0])
        return loss + layer.fill_loss(*known_values(x), start) if self._fills else loss

    @torch.no_grad()
    def after_step(self) -> None:
        if uncompiled(self.model) is not self._layer:
            project(self.model)
        if self._average is not None:
            self._updates += 1
            share = max(1 / _AVERAGED, 10 / (self._updates + 9))
            torch._foreach_lerp_(list(self._average.parameters()), list(self._layer.parameters()), share)

    def verdict(self, losses: list[float], optimizer: Optimizer) -> StopReason | None:
        assert self._average is not None
        self._losses += losses
        for part in self._parts.values():
            part.judge(self._average)
        return StopReason.FUNCTION_TOLERANCE if all(each.stalled for each in self._parts.values()) else None

    def state_dict(self) -> Record:
        average = [] if self._average is None else [each.detach() for each in self._average.parameters()]
        state = {"average": average, "updates": self._updates, "best": [], "errors": []}
        for name, part in self._parts.items():
            state |= {_KEYS[name] + "best": part.weights, _KEYS[name] + "errors": list(part.errors)}
        return state

    def load_state_dict(self, state: Record) -> None:
        if self._average is not None and state["average"]:
            assign(self._average.parameters(), state["average"])
            self._updates = state["updates"]
        for name, part in self._parts.items():
            if state.get(_KEYS[name] + "errors"):
                part.weights = state[_KEYS[name] + "best"]
                part.errors = list(state[_KEYS[name] + "errors"])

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
        if not self._parts:
            if self._average is not None and self._updates:
                assign(layer.parameters(), self._average.parameters())
            return
        for part in self._parts.values():
            part.restore(layer)
        if self._held is not None:
            self._held.calibrate(layer, self.options.seed)
        if self.lessons is not None:
            self.lessons.error(layer)
            if self.lessons.has_many_cycles:
                learn_cycles(layer, self._whole, self._samples.steps)

    def result(self, run: Run) -> FitResult:
        errors = list(self._parts.values())[-1].errors
        return dataclasses.replace(
            super().result(run),
            history=self._losses,
            loss=nn.L1Loss(),
            validation_history=errors,
            start_values=[min(errors)],
        )

    def score(self, model: nn.Module, batch: object, number: int) -> Score:
        """Of the fills of known values that are hidden, and are the same ones in each epoch."""
        layer = _layer_in(model)
        (values, known), timing = known_values(*samples_of(batch)), layer.timing(start_of(batch))
        with seeded(self.options.seed + number, values.device):
            loss = layer.loss(values, known, **timing)
            hidden = layer.form.outward(hide(layer.form.inward(known)))
        fills = model(values.where(known & ~hidden, torch.nan), **timing)
        return Score(len(values), loss * len(values), fills[hidden], values[hidden])

    def predict(self, batch: object) -> Tensor:
        values, known = known_values(*samples_of(batch))
        return self.model(values.where(known, torch.nan), **self._layer.timing(start_of(batch)))


def _layer_in(model: nn.Module) -> CompletionLayer:
    return cast(CompletionLayer, innermost(model))


def _settle_units(layer: CompletionLayer, samples: Samples) -> None:
    for columns in samples.table.split(_COLUMNS_AT_ONCE, dim=1):
        layer.units.learn(columns.nan_to_num(), ~columns.isnan())
    for _ in range(_SPAN_BATCHES if layer.ordered else 0):
        windows = samples.table[:, samples.draw(samples.batch_size)].flatten(2)
        layer.units.learn_spans(windows.nan_to_num(), ~windows.isnan())
    layer.units.settle()
