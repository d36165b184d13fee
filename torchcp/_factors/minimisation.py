"""The steps that minimise a problem whose model is started: by a solver, or by mini-batches."""

import math

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._base.records import Record
from .._problem.problem import Problem
from .._training.batches import Columns
from .._training.loop import Run
from .._training.options import SolverChoice
from .._training.steps import Steps, Tensors
from ..models._parts import project
from ..optim._base import Solver, StopReason
from ..optim._blocks import SweepSolver, serving_solver
from ..optim._gibbs import Gibbs
from .minibatch import estimate, is_replayable
from .probe import Probe
from .solvers import make_solver

_PAPER_ITERATIONS = 500  # of a gradient method on a plain model
_ITERATIONS = 1000  # of any other, or epochs
_EPOCH_STEPS = 32  # about so many, within the next two sizes
_LEAST_BATCH = 256
_MOST_BATCH = 8192
_WINDOW = 96  # the fewest steps over whose mean the objective is judged
_STALLS = 5
_TOLERANCE = 3e-3
_NEGLIGIBLE = 1e-5  # of the cost of missing by the data's spread


class Minimisation(Steps):
    """Under a PyTorch optimizer, an epoch is one pass over the entries in random order.

    A stall is then a window of steps that lowers the objective by at most `tol` of itself. Under "adam" each
    one halves the learning rate. The fifth ends the run.
    """

    def __init__(
        self,
        problem: Problem,
        solver: SolverChoice = "auto",
        tol: float | None = None,
        *,
        seed: int = 0,
        max_iter: int | None = None,
        learning_rate: float | None = None,
    ) -> None:
        self.problem = problem
        self.model = problem.modules
        self.seed = seed if problem.autograd_reason else None
        self._solver = solver
        self._tol = tol
        self._order_seed = seed
        self._max_iter = max_iter
        self._learning_rate = learning_rate
        self._order: tuple[int, tuple[Tensor, ...]] | None = None  # an epoch's number and its batches' rows
        self._window: list[float] = []
        self._lowest = math.inf
        self._stalls = 0
        self._floor = 0.0

    def optimizer(self) -> Optimizer:
        optimizer = make_solver(
            self._solver,
            self.problem,
            self._tol,
            seed=self._order_seed,
            sweeps=self._max_iter,
            learning_rate=self._learning_rate,
        )
        self._plan(optimizer)
        return optimizer

    def _plan(self, optimizer: Optimizer) -> None:
        """Settle the batches and their number, as they suit the optimizer."""
        problem, entries = self.problem, self.problem.entries
        self.whole = isinstance(optimizer, Solver | torch.optim.LBFGS)
        if not self.whole:
            most = int(entries.shards.largest(len(entries.squares.values)))
            self.epoch = math.ceil(most / min(max(most // _EPOCH_STEPS, _LEAST_BATCH), _MOST_BATCH))
            self.replayable = is_replayable(problem)
        if not isinstance(optimizer, Solver):
            self._floor = _NEGLIGIBLE * Probe(problem).cost * entries.count / problem.divisor
        self.steps = self.epoch * (
            self._usual_iterations(optimizer) if self._max_iter is None else self._max_iter
        )

    def batch(self, step: int) -> Tensors:
        self.problem.draws.turn_to(self._order_seed, step)
        if self.whole:
            return ()
        squares = self.problem.entries.squares
        epoch, place = divmod(step, self.epoch)
        if self._order is None or self._order[0] != epoch:
            device = squares.values.device
            random = torch.Generator(device).manual_seed(self._order_seed * _ITERATIONS + epoch)
            order = torch.randperm(len(squares.values), generator=random, device=device)
            self._order = epoch, order.tensor_split(self.epoch)
        rows = self._order[1][place]
        weights = None if squares.weights is None else squares.weights[rows]
        return squares.indices[rows].long(), squares.values[rows], weights

    def loss(self, batch: Columns) -> Tensor:
        if self.whole:
            return self.problem.value()
        return estimate(self.problem, batch, self.epoch * self.problem.entries.shards.processes)

    def after_step(self) -> None:
        project(self.problem.model)

    def verdict(self, losses: list[float], optimizer: Optimizer) -> StopReason | None:
        shards = self.problem.entries.shards
        for buffer in self.model.buffers():  # running statistics
            if shards.active and buffer.is_floating_point():
                buffer.copy_(shards.sum(buffer) / shards.processes)
        self._window += losses
        if len(self._window) < _WINDOW and not self.whole:
            return None
        mean = sum(self._window) / len(self._window)
        self._window = []
        tol = _TOLERANCE if self._tol is None else self._tol
        if self._lowest - mean <= tol * abs(mean) + self._floor:
            self._stalls += 1
            if not callable(self._solver):
                for group in optimizer.param_groups:
                    group["lr"] /= 2
        self._lowest = min(self._lowest, mean)
        return StopReason.FUNCTION_TOLERANCE if self._stalls >= _STALLS else None

    def state_dict(self) -> Record:
        return {"window": list(self._window), "lowest": self._lowest, "stalls": self._stalls}

    def load_state_dict(self, state: Record) -> None:
        self._window = list(state["window"])
        self._lowest = state["lowest"]
        self._stalls = state["stalls"]

    def run(self) -> Run:
        """A new run, which has taken no step yet."""
        return Run(self, self.optimizer(), distributed=self.problem.entries.shards.active)

    def _usual_iterations(self, optimizer: Optimizer) -> int:
        if isinstance(optimizer, Gibbs):
            return optimizer.defaults["sweeps"]
        descends = isinstance(optimizer, Solver) and not isinstance(optimizer, SweepSolver)
        return _PAPER_ITERATIONS if descends and not self.problem.autograd_reason else _ITERATIONS


def polish(problem: Problem, sweeps: int, tol: float = 1e-4) -> float:
    """Improve the model for about that many sweeps' work, and return the objective reached."""
    name = serving_solver(problem)
    tolerance = {"admm": tol**0.5 / 3, "lbfgs": tol / 10}.get(name, tol)
    iterations = sweeps * (4 if name == "lbfgs" else 1)
    return Minimisation(problem, name, tolerance, max_iter=iterations).run().train().history[-1]
