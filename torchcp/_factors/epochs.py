"""A PyTorch optimizer on mini-batches, as a solver that knows when to stop."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._problem.problem import Problem
from ..models._parts import clip_to_bounds
from ..optim._base import Solver, StopReason
from .minibatch import Entries, average_gradients, densify_gradients, estimate
from .probe import Probe

_LEAST_BATCH, _MOST_BATCH, _STEPS = 256, 8192, 32  # an epoch has about so many steps, within these sizes
_WINDOW = 96  # the fewest steps over whose mean the objective is judged
_STALLS = 5
_NEGLIGIBLE = 1e-5  # of the cost of missing by the data's spread


class Epochs(Solver):
    """A step is one pass over the entries in random order, and `value` is the objective's mean over it.

    A stall is a window of steps that lowers the objective by at most `tol` of itself. With `anneal`, each
    one halves the learning rates. The fifth ends the run.
    """

    def __init__(
        self, problem: Problem, optimizer: Optimizer, *, seed: int, anneal: bool, tol: float = 3e-3
    ) -> None:
        super().__init__(problem.trainable(), {"tol": tol})
        self.problem, self.optimizer, self._anneal = problem, optimizer, anneal
        self._random = torch.Generator("cpu").manual_seed(seed)
        self._floor = _NEGLIGIBLE * Probe(problem).cost * problem.entries.count / problem.divisor
        most = int(problem.entries.shards.largest(len(problem.entries.squares.values)))
        size = min(max(most // _STEPS, _LEAST_BATCH), _MOST_BATCH)
        self._batches = 1 if isinstance(optimizer, torch.optim.LBFGS) else math.ceil(most / size)
        self._window: list[float] = []
        self._lowest, self._stalls = math.inf, 0

    def step(self, closure: Callable[[], Any] | None = None) -> None:  # type: ignore[override]
        squares, memory = self.problem.entries.squares, self._memory
        order = torch.randperm(len(squares.values), generator=self._random, device="cpu")
        values: list[Tensor] = []
        for rows in order.to(squares.values.device).tensor_split(self._batches):
            weights = None if squares.weights is None else squares.weights[rows]
            batch, seen = (squares.indices[rows].long(), squares.values[rows], weights), list[Tensor]()
            evaluate: Any = functools.partial(self._evaluate, batch, seen)
            self.optimizer.step(evaluate)
            clip_to_bounds(self.problem.model)
            values.append(seen[0])
        shards = squares.shards
        for buffer in self.problem.modules.buffers() if shards.active else ():  # running statistics
            if buffer.is_floating_point():
                buffer.copy_(shards.sum(buffer) / shards.processes)
        value = shards.total(torch.stack(values).mean()) / shards.processes
        memory.update(value=value, iterations=self.iterations + 1, reason=self._judge(value))

    @torch.enable_grad()
    def _evaluate(self, batch: Entries, seen: list[Tensor]) -> Tensor:
        shards, parameters = self.problem.entries.shards, self.param_groups[0]["params"]
        self.zero_grad()
        value = estimate(self.problem, batch, self._batches * shards.processes)
        value.backward(inputs=parameters)
        average_gradients(parameters, shards)
        if isinstance(self.optimizer, torch.optim.Adam):
            densify_gradients(parameters)
        self._memory["evaluations"] = self.evaluations + 1
        seen.append(value.detach())
        return shards.sum(value.detach()) / shards.processes

    def _judge(self, value: float) -> StopReason | None:
        if not math.isfinite(value):
            return StopReason.NOT_FINITE
        self._window.append(value)
        if len(self._window) * self._batches < _WINDOW and not isinstance(self.optimizer, torch.optim.LBFGS):
            return None
        mean, self._window = sum(self._window) / len(self._window), []
        if self._lowest - mean <= self.param_groups[0]["tol"] * abs(mean) + self._floor:
            self._stalls += 1
            for group in self.optimizer.param_groups if self._anneal else ():
                group["lr"] /= 2
        self._lowest = min(self._lowest, mean)
        return StopReason.FUNCTION_TOLERANCE if self._stalls >= _STALLS else None
