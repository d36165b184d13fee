"""Solvers by name."""

import functools
import math

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._base.arguments import check_choice, check_number
from .._base.modules import uncompiled
from .._base.records import Record
from .._problem.problem import Problem
from .._training.options import SolverChoice
from ..models._parts import bounded_parameters
from ..objective import objective_of
from ..optim._admm import ADMM
from ..optim._als import ALS
from ..optim._base import Solver
from ..optim._blocks import SweepSolver, serving_solver
from ..optim._gibbs import Gibbs
from ..optim._lbfgs import LBFGS
from ..optim._mm import MM
from ..optim._ncg import NCG
from .minibatch import relative_adam
from .probe import Probe
from .scales import has_many_clicks

SOLVERS = ("auto", "ncg", "lbfgs", "als", "mm", "admm", "gibbs", "adam")
_PAPER_EVALUATIONS = 10_000
_RATING_SWEEPS = 72  # after those of the pilot
_RATING_BURN_IN = 2
_OPEN_TOLERANCE = 1e-4  # a network goes on gaining a little for ever
_LISTS_TOLERANCE = 1e-4  # lists settle long before the objective does
_ADAM_RATE = 0.02
_MOST_AT_ONCE = 1 << 18  # entries whose activations are held for one backward pass


def check_optimizer(solver: SolverChoice, optimizer: object) -> None:
    if optimizer is not None and solver != "auto":
        raise ValueError("optimizer takes the place of solver; pass only one of the two")
    if not (optimizer is None or callable(optimizer)):
        raise TypeError("optimizer must be a function of the parameters, such as torch.optim.Adam itself")
    kind = solver.func if isinstance(solver, functools.partial) else solver
    if isinstance(kind, type) and issubclass(kind, Optimizer) and not issubclass(kind, SweepSolver):
        raise TypeError(f"{kind.__name__} takes parameters, and not an objective; pass it as optimizer=")


def is_stepwise(choice: SolverChoice, problem: Problem) -> bool:
    """Whether the choice is Adam. "auto" is, for a softmax, dropout, batch statistics or a large network."""
    if choice != "auto" or not problem.autograd_reason:
        return choice == "adam"
    if problem.traits.competing or (problem.core is None and problem.entries.count > _MOST_AT_ONCE):
        return True
    probe = Probe(problem)
    return probe.is_random() or probe.has_statistics()


def make_solver(
    choice: SolverChoice,
    problem: Problem,
    tol: float | None = None,
    *,
    seed: int = 0,
    sweeps: int | None = None,
    learning_rate: float | None = None,
) -> Optimizer:
    """The named solver for the problem's model. None is a default; `sweeps` is for Gibbs."""
    options: Record = {} if tol is None else {"tol": check_number(tol, "tol")}
    if callable(choice):
        return _checked(choice(objective_of(problem)), problem)
    check_choice(choice, "solver", SOLVERS)
    if is_stepwise(choice, problem):
        _check_stepwise(problem, "Adam")
        return relative_adam(problem, learning_rate or _ADAM_RATE, sparse=False, fused=True)
    name = choice if choice != "auto" else "gibbs" if problem.regressed else serving_solver(problem)
    if name == "gibbs":
        if tol is not None:
            raise ValueError('solver="gibbs" has no tolerance; leave tol out, and set its sweeps by max_iter')
        if choice == "auto" or sweeps:
            options["sweeps"] = _RATING_SWEEPS if choice == "auto" else sweeps
        if problem.regressed:
            options["burn_in"] = min(_RATING_BURN_IN, options.get("sweeps", _RATING_SWEEPS) // 2)
        return Gibbs(objective_of(problem), seed=seed, **options)
    if name == "als" and not problem.coupled and has_many_clicks(problem):
        options = {"tol": _LISTS_TOLERANCE} | options
    if name in ("als", "mm", "admm"):
        return {"als": ALS, "mm": MM, "admm": ADMM}[name](objective_of(problem), **options)
    check_smoothness(problem, name.upper())
    bounded = {id(parameter) for parameter in bounded_parameters(problem.model)}
    if problem.autograd_reason:
        _check_repeatable(problem, name.upper())
        options = {"tol": _OPEN_TOLERANCE} | options
        groups = [
            {"params": [p], "nonnegative": id(p) in bounded, "unit": u} for p, u in _units(problem).items()
        ]
    else:
        groups = [
            {"params": members, "nonnegative": nonnegative}
            for nonnegative in (True, False)
            if (members := [p for p in problem.model.parameters() if (id(p) in bounded) == nonnegative])
        ]
    return {"ncg": NCG, "lbfgs": LBFGS}[name](groups, max_evaluations=_PAPER_EVALUATIONS, **options)


def _checked(optimizer: object, problem: Problem) -> Optimizer:
    """What a user's function has returned, if it serves the problem."""
    name = type(optimizer).__name__
    if not isinstance(optimizer, Optimizer):
        raise TypeError(f"solver must return a solver from torchcp.optim or a PyTorch optimizer, got {name}")
    if problem.autograd_reason and isinstance(optimizer, Solver | torch.optim.LBFGS):
        _check_repeatable(problem, name)
    if isinstance(optimizer, Solver):
        groups = (group for group in optimizer.param_groups if not group.get("nonnegative", True))
        if {p for group in groups for p in group["params"]} & set(bounded_parameters(problem.model)):
            raise ValueError('a line search must know the bounds of this model; use solver="lbfgs"')
        return optimizer
    _check_stepwise(problem, name)
    return optimizer


def _check_stepwise(problem: Problem, optimizer: str) -> None:
    if problem.coupled or any(problem.penalty.l1.values()):
        raise ValueError(f'{optimizer} serves neither coupled tables nor l1; use solver="auto"')


def _check_repeatable(problem: Problem, solver: str) -> None:
    term = problem.softmax_term
    if term is not None and term.is_sampled(problem.model):
        raise ValueError(
            f"{solver} compares values along a line, and SoftmaxLoss samples a mode this long; "
            'use solver="adam", or raise its samples to the length of the mode'
        )
    if Probe(problem).is_random():
        raise ValueError(
            f"{solver} compares values along a line, and this model's forward is random, as under dropout; "
            'use solver="adam", or to train without it, solver="lbfgs" after model.eval()'
        )


def _units(problem: Problem) -> dict[Tensor, float]:
    """For each parameter a power of two, in which the objective curves about alike in all of them."""
    probe, units = Probe(problem), {}
    named = dict(uncompiled(problem.model).named_parameters())
    decay = {named[name]: strength for name, strength in problem.penalty.decay.items()}
    for parameter, size in probe.sizes().items():
        curvature = problem.entries.count / size**2 / max(parameter.numel(), 1)
        curvature += (decay.get(parameter, 0.0) + problem.ridge * (parameter.ndim > 1)) / (2 * probe.cost)
        units[parameter] = 2.0 ** round(-math.log2(curvature) / 2)
    return units


def check_smoothness(problem: Problem, solver: str) -> None:
    """Refuse an L1 penalty that a gradient method would miss the zeros of."""
    if problem.has_kinks:
        needed = serving_solver(problem)
        remedy = "a loss that MM serves" if needed == "lbfgs" else f'{needed.upper()} (solver="{needed}")'
        raise ValueError(f"{solver} serves l1 only on non-negative modes; make those so, or use {remedy}")


@torch.no_grad()
def value_of(problem: Problem) -> float:
    return float(problem.value())
