"""The outer loop that the closed-form solvers share: a sweep, a safeguard, and the decision to stop."""

import math
from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor

from .._base.arguments import check_flag, check_number
from .._base.capture import Graphs, can_capture
from .._base.modules import rewiring
from .._base.precision import wide, widest
from .._base.warnings import FitWarning, warn
from .._problem.conjugate import conjugate_steps
from .._problem.problem import Problem
from .._problem.rows import RowSystems
from ..losses._base import is_builtin
from ..models._parts import project
from ..objective import Objective, problem_of
from ._base import Solver, StopReason

_SAME = 1e-5  # the share by which rounding may set a closure's value apart from the objective's
# Beyond these, a sweep on a GPU takes longer than its launches do, and a graph would only hold memory.
_MOST_REPLAYED_WORK = 1 << 31  # entries x rank
_MOST_REPLAYED_NUMBERS = 1 << 25  # of the factors
_SLOW = 0.25  # momentum starts once a sweep gains more than this share of what the last one gained


def serving_solver(problem: Problem) -> str:
    """The simplest solver that can minimise this objective."""
    if problem.autograd_reason:
        return "lbfgs"
    return max(map(_serving_one_tensor, problem.parts), key=("als", "mm", "admm", "lbfgs").index)


def _serving_one_tensor(problem: Problem) -> str:
    if problem.traits.absent_counts:
        return "lbfgs" if problem.graphs else "mm"
    if not (problem.data_term.is_least_squares or (is_builtin(problem.loss) and problem.traits.majorised)):
        return "lbfgs"
    return "admm" if problem.graphs else "als" if problem.data_term.is_least_squares else "mm"


class SweepSolver(Solver):
    """A solver that takes an `Objective`, and whose step visits each mode of its model in turn."""

    def __init__(self, objective: Objective, defaults: dict[str, Any]) -> None:
        name = type(self).__name__
        if not isinstance(objective, Objective):
            raise TypeError(
                f"{name} takes an Objective, as in {name}(Objective(model, data)), not parameters"
            )
        problem = problem_of(objective)
        self.objective = objective
        self._check_served()
        if problem.entries.squares.values.dtype not in (torch.float32, torch.float64):
            raise TypeError(f"{name} needs float32 or float64 for its Gram matrices; call model.float()")
        super().__init__(objective.model.parameters(), defaults)

    def _check_served(self) -> None:
        problem, name, kind = self._problem, type(self).__name__, type(self.objective)
        if kind.forward is not Objective.forward or rewiring(self.objective):
            raise ValueError(f"{name} cannot serve an Objective with a hook or its own forward; use LBFGS")
        if cause := problem.autograd_reason:
            raise ValueError(
                f'{name} cannot serve {cause}: there is no closed-form update; use LBFGS (solver="lbfgs")'
            )
        if (obstacle := self._obstacle(problem)) is not None:
            needed = serving_solver(problem)
            raise ValueError(f'{name} cannot serve {obstacle}; use {needed.upper()} (solver="{needed}")')

    def step(self, closure: Callable[[], Any] | None = None) -> Tensor:  # type: ignore[override]
        """Make one sweep over the modes, and return the objective after it.

        A closure is not needed. One that is given is called once, as Lightning requires. The sweep
        cannot follow it, so there is a warning if it returns anything but the objective, zero or None.
        """
        if closure is not None:
            with torch.enable_grad():
                self._check_closure(closure())
        self._check_served()  # a hook may have come since
        like = self._problem.entries.squares.values
        with torch.no_grad(), torch.autocast(like.device.type, enabled=False):
            self._memory["reason"] = self._iterate()
        self._memory["iterations"] = self.iterations + 1
        return like.new_full((), self._memory["value"], dtype=widest(like))

    @torch.no_grad()
    def _check_closure(self, returned: Any) -> None:
        if returned is None or not (theirs := float(returned)):
            return
        if math.isfinite(ours := float(self._problem.value())) and abs(theirs - ours) > _SAME * abs(ours):
            warn(
                f"{type(self).__name__} minimises its Objective alone, and the closure (under Lightning, "
                "training_step) returns something else. What it adds is ignored; to train on it, use LBFGS "
                '(solver="lbfgs") or a PyTorch optimizer',
                FitWarning,
            )

    @property
    def _problem(self) -> Problem:
        return problem_of(self.objective)

    def _evaluate(self, *others: Tensor) -> list[float]:
        """The objective and any other numbers, for which the host waits only once."""
        self._memory["evaluations"] = self.evaluations + 1
        return torch.stack([self.objective(precise=True), *map(wide, others)]).tolist()

    def _obstacle(self, problem: Problem) -> str | None:
        """What keeps this solver from the problem, or None."""
        raise NotImplementedError

    def _iterate(self) -> StopReason | None:
        raise NotImplementedError


class BlockSolver(SweepSolver):
    """A solver that minimises over each mode in turn.

    A sweep that raises the objective is undone. Where progress is slow, sweeps start from a point
    further along the last move, with Nesterov's weights and a restart after any that is undone.
    """

    _SERVES: tuple[str, ...]
    _SERVES_COUNTS = False
    _REPLAYABLE = True

    def __init__(self, objective: Objective, tol: float, accelerate: bool) -> None:
        super().__init__(
            objective, {"tol": check_number(tol, "tol"), "accelerate": check_flag(accelerate, "accelerate")}
        )
        self._graphs: Graphs[Tensor] = Graphs()

    def _obstacle(self, problem: Problem) -> str | None:
        for part in problem.parts:
            needed = _serving_one_tensor(part)
            if part.traits.absent_counts and not (needed == "mm" and self._SERVES_COUNTS):
                return "counts whose zeros are not listed"
            if needed not in self._SERVES:
                loss = type(part.loss).__name__
                causes = {"lbfgs": f"{loss} on this model, which has no closed-form update", "admm": "graphs"}
                return causes.get(needed, loss)
        return None

    def _iterate(self) -> StopReason | None:
        memory, settings = self._memory, self.param_groups[0]
        if not self._undisturbed():
            project(self._problem.model)
            memory.update(value=self._evaluate()[0], gain=math.inf, run=0, before=None)
            self._restart()
            memory["after"] = _copies(self._variables())
        start, value = memory["after"], memory["value"]
        if not math.isfinite(value):
            return StopReason.NOT_FINITE

        pushed = memory["run"] > 0
        if pushed:
            self._push(memory["before"], memory["run"] / (memory["run"] + 3))
        while not (reached := (measures := self._attempt(start))[0]) <= value:
            for variable, saved in zip(self._variables(), start):
                variable.copy_(saved)
            if not pushed and not self._retreat():
                memory.update(run=0, after=start)
                return StopReason.PRECISION if math.isfinite(reached) else StopReason.NOT_FINITE
            self._restart()
            pushed, memory["run"] = False, 0

        gain = value - reached
        slow = settings["accelerate"] and (pushed or gain > _SLOW * memory["gain"])
        memory.update(value=reached, gain=gain, run=memory["run"] + 1 if slow else 0)
        memory.update(before=start, after=_copies(self._variables(), spare=memory["before"]))
        reason = self._converged(gain / reached if reached else 0.0, measures[1:])
        if reason and pushed:  # momentum can overshoot to an equal value: let a plain sweep confirm
            memory["run"] = 0
            return None
        return reason

    def _push(self, earlier: list[Tensor], weight: float) -> None:
        """Go on along the last move, by this share of it."""
        for variable, before in zip(self._variables(), earlier):
            variable.lerp_(before, -weight)
        self._problem.project()

    def _undisturbed(self) -> bool:
        """Whether the parameters and the objective are those that the last step left."""
        after, signature = self._memory.get("after"), repr((self._problem.settings(), self._problem.loss))
        same, self._memory["signature"] = self._memory.get("signature") == signature, signature
        parameters = self.param_groups[0]["params"]
        pairs = list(zip(after or [], parameters))
        if not (same and pairs and all((a.dtype, a.device) == (p.dtype, p.device) for a, p in pairs)):
            return False
        if parameters[0].is_cpu:  # where a wait costs nothing, and this is faster
            return all(a.equal(p) for a, p in pairs)
        return not any(torch.stack([(a != p).any() for a, p in pairs]).tolist())

    def _attempt(self, start: list[Tensor]) -> list[float]:
        """The objective after a sweep, followed by the `_measures`."""
        key = self._graph_key()
        if key is None:
            self._balanced_sweep()
            return self._evaluate(*self._measures(start))

        def work() -> Tensor:
            self._balanced_sweep()
            return self.objective(precise=True)

        self._memory["evaluations"] = self.evaluations + 1
        return [float(self._graphs(key, work, start[0].device))]

    def _balanced_sweep(self) -> None:
        if self.iterations and self.param_groups[0]["accelerate"]:
            self._balance()
        self._sweep()

    def _graph_key(self) -> Hashable | None:
        """All that a sweep's launches depend on, if those are worth replaying and never wait."""
        problem, parameters = self._problem, self.param_groups[0]["params"]
        if (
            not (self._REPLAYABLE and can_capture(parameters[0].device))
            or problem.coupled
            or problem.core is None
        ):
            return None
        entries, model = problem.entries, problem.model
        width = model.rank + len(model.shape) * model.bias
        large = (
            entries.count * width > _MOST_REPLAYED_WORK or sum(model.shape) * width > _MOST_REPLAYED_NUMBERS
        )
        if large or entries.shards.active or problem.penalty.smooth or problem.penalty.l1:
            return None
        if entries.squares.multiplies(width) or problem.traits.absent_counts:  # whose sweeps wait
            return None
        accelerate = self.param_groups[0]["accelerate"]
        inexact = accelerate and all(conjugate_steps(rows, width, entries) for rows in model.shape)
        widest_system = getattr(entries.kernels, "WIDEST_SYSTEM", 0)
        if not widest_system or not (inexact or width <= widest_system):
            return None
        layouts = map(entries.squares.layout, range(len(model.shape)))
        places = ((each.data_ptr(), each.requires_grad) for each in parameters)
        return self._memory["signature"], accelerate, model.nonnegative, entries, *layouts, *places

    def _measures(self, start: list[Tensor]) -> list[Tensor]:
        """What `_converged` needs to know of a sweep from these variables."""
        return []

    def _variables(self) -> list[Tensor]:
        """All that a sweep changes, the parameters first."""
        return self.param_groups[0]["params"]

    def _sweep(self) -> None:
        self._problem.sweep(self._update)

    def _update(self, systems: RowSystems) -> None:
        if self.param_groups[0]["accelerate"]:
            systems.improve()
        else:
            systems.solve()

    def _balance(self) -> None:
        self._problem.balance()

    def _restart(self) -> None:
        """Derive any further variables from the parameters."""

    def _retreat(self) -> bool:
        """Make the sweep more careful after it went uphill, or return False if it cannot be."""
        return False

    def _converged(self, relative_gain: float, measures: list[float]) -> StopReason | None:
        return StopReason.FUNCTION_TOLERANCE if relative_gain <= self.param_groups[0]["tol"] else None


def _copies(tensors: list[Tensor], spare: list[Tensor] | None = None) -> list[Tensor]:
    """Earlier copies may be given to write over, since fresh pages cost more than the copying."""
    if spare is None:
        return [tensor.detach().clone() for tensor in tensors]
    return [room.copy_(tensor) for room, tensor in zip(spare, tensors)]
