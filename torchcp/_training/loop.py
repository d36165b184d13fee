"""The one loop. `fit` calls `Run.train`, and `CompletionModule` calls the parts of a step from its hooks."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._base.capture import can_capture
from .._base.deferred import deferred_checks
from .._base.modules import seeded
from .._base.precision import wide
from .._base.records import Record
from .._base.shards import Shards
from ..optim._base import Solver, StopReason
from ..optim._blocks import SweepSolver
from .gradients import average_gradients, densify_gradients
from .progress import SILENT, Bar
from .replay import Replay
from .steps import Steps

_SAME_VALUE = 1e-6  # as far as the rounding of another thread count or device may move an objective
_SEEDS_APART = 1_000_003  # so that the steps of two seeds do not meet


class Run:
    """A task's steps under one optimizer.

    Args:
        steps: The most steps, in place of the task's own number.
        replay: Whether the driver leaves a step as it is, so that it may be captured.

    Attributes:
        solver: The optimizer, if it is one that takes the whole objective and knows when to stop.
        history: The objective after each epoch; under a PyTorch optimizer, its mean over the epoch.
        reason: Why the run is over, or None while it is not.
    """

    def __init__(
        self,
        task: Steps,
        optimizer: Optimizer,
        *,
        distributed: bool = False,
        steps: float | None = None,
        replay: bool = True,
    ) -> None:
        self.task = task
        self.optimizer = optimizer
        self.solver = optimizer if isinstance(optimizer, Solver) else None
        self.steps = task.steps if steps is None else steps
        self.history: list[float] = []
        self.reason: StopReason | None = None
        self._parameters = [each for group in optimizer.param_groups for each in group["params"]]
        self._device = self._parameters[0].device
        self._shards = Shards(distributed, self._device)
        self._losses: list[Tensor] = []
        self._evaluations = 0
        replayed = replay and task.replayable and not distributed and can_capture(self._device)
        self._replay = Replay(task, self._device) if replayed and self.solver is None else None

    @property
    def evaluations(self) -> int:
        return self._evaluations if self.solver is None else self.solver.evaluations

    @property
    def sweeps(self) -> bool:
        """Whether the optimizer evaluates the objective by itself, and needs no loss."""
        return isinstance(self.optimizer, SweepSolver)

    def train(self, bar: Bar = SILENT) -> "Run":
        for _ in self.epochs(bar):
            pass
        return self

    def epochs(self, bar: Bar = SILENT) -> Iterator[float]:
        """Take all steps on the task's own batches, and yield the objective after each epoch."""
        rate = self.task.rate
        scheduler = None if rate is None else rate.scheduler(self.optimizer, self.steps)
        step = 0
        while step < self.steps and self.reason is None:
            loss = self._step(step)
            if scheduler is not None:
                scheduler.step()
            value = self.record(step, loss)
            bar.update()
            if value is not None:
                bar.set_postfix_str(f"objective {value:.6g}", refresh=False)
                yield value
            step += 1
        self.reason = self.reason or StopReason.MAX_ITERATIONS

    def loss(self, step: int, batch: object = None) -> Tensor:
        """That of the driver's batch, or else of the task's own. On a device, nothing waits for it."""
        self._evaluations += 1
        with contextlib.ExitStack() as stack:
            if self.task.seed is not None:  # anew for each step, so that a resumed run draws alike
                number = self.task.seed * _SEEDS_APART + step
                stack.enter_context(
                    seeded(number * self._shards.processes + self._shards.process, self._device)
                )
            if self.solver is None:
                stack.enter_context(deferred_checks(self._device))
            tensors = self.task.batch(step) if batch is None else self.task.given_batch(step, batch)
            return (self._replay or self.task).loss(tensors)

    @property
    def is_replayed(self) -> bool:
        return self._replay is not None

    def backward(self, loss: Tensor) -> None:
        """Of the last `loss`, for parameters that have no gradients yet."""
        if self._replay is None:
            loss.backward(inputs=[each for each in self._parameters if each.requires_grad])
        else:
            self._replay.backward()

    def after_backward(self, *, average: bool) -> None:
        """Make the gradients ready for the optimizer: their mean over the ranks, and dense for Adam."""
        if average:
            average_gradients(self._parameters, self._shards)
        if isinstance(self.optimizer, torch.optim.Adam):
            densify_gradients(self._parameters)

    def record(self, step: int, loss: Tensor | None, *, own_batches: bool = True) -> float | None:
        """Note a step that has been taken. If it ends an epoch, return the objective."""
        if self.solver is not None:
            if self.solver.value is None:  # a driver may leave a step out
                return None
            self.reason = self.solver.reason
            self.history.append(self.solver.value)
            return self.solver.value
        if loss is not None:
            self._losses.append(loss.detach())
        last = step + 1 >= self.steps
        if not own_batches or not (last or (step + 1) % self.task.epoch == 0):
            return None
        losses = self._collected()
        if all(map(math.isfinite, losses)):
            self.reason = self.task.verdict(losses, self.optimizer)
        else:
            self.reason = StopReason.NOT_FINITE
        if last and self.reason is None:
            self.reason = StopReason.MAX_ITERATIONS
        return self.history[-1]

    def end_epoch(self) -> float | None:
        """End an epoch of the driver's batches, and return its mean loss if it had any."""
        if not self._losses:
            return None
        self._collected()
        return self.history[-1]

    def state_dict(self) -> Record:
        return {"losses": list(self._losses), "task": self.task.state_dict()}

    def load_state_dict(self, state: Record) -> None:
        self._losses = [loss.to(self._device) for loss in state["losses"]]
        self.task.load_state_dict(state["task"])

    def check_memory(self) -> None:
        """Have a restored solver forget what it remembers, if that is of another problem."""
        solver = self.solver
        if solver is None or solver.value is None:
            return
        if self.task.whole:
            with torch.no_grad():
                value = float(self.task.loss(()))
            if not math.isclose(value, solver.value, rel_tol=_SAME_VALUE):
                solver.state.clear()
        self.reason = solver.reason

    def _step(self, step: int) -> Tensor | None:
        """One step of the optimizer. The result is the loss before it."""
        if self.sweeps:
            self.optimizer.step()
            return None
        losses = []

        @torch.enable_grad()
        def closure() -> Any:
            self._clear_gradients()
            losses.append(self.loss(step))
            self.backward(losses[-1])
            self.after_backward(average=not self.task.whole)
            return losses[-1]

        self.optimizer.step(closure)
        self._clear_gradients()
        if self.solver is None:
            self.task.after_step()
        return losses[0] if losses else None

    def _clear_gradients(self) -> None:
        for parameter in self._parameters:
            parameter.grad = None

    def _collected(self) -> list[float]:
        """The losses since the last call, whose mean joins the history. It waits for the device."""
        losses = (self._shards.sum(wide(torch.stack(self._losses))) / self._shards.processes).tolist()
        self._losses = []
        self.history.append(sum(losses) / len(losses))
        return losses
