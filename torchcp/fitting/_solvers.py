"""Solvers by name, and the loop that runs one."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from .._base import check_choice, check_number
from .._problem import Problem
from ..models import bounded_parameters
from ..objective import Objective, objective_of
from ..optim import ADMM, ALS, LBFGS, MM, NCG, Gibbs, Solver, SweepSolver, serving_solver

SOLVERS = ("auto", "ncg", "lbfgs", "als", "mm", "admm", "gibbs")
_PAPER_EVALUATIONS = 10_000
_RATING_SWEEPS, _RATING_BURN_IN = 72, 2  # after those of the pilot

SolverChoice = str | Callable[[Objective], Solver]


def make_solver(
    choice: SolverChoice,
    problem: Problem,
    tol: float | None = None,
    *,
    seed: int = 0,
    sweeps: int | None = None,
) -> Solver:
    """The named solver for the problem's model. None is a default; `seed` and `sweeps` are for Gibbs."""
    if callable(choice):
        solver = choice(objective_of(problem))
        if not isinstance(solver, Solver):
            raise TypeError(f"solver must return a solver from torchcp.optim, got {type(solver).__name__}")
        return solver
    check_choice(choice, "solver", SOLVERS)
    name = choice if choice != "auto" else "gibbs" if problem.regressed else serving_solver(problem)
    options: dict[str, Any] = {} if tol is None else {"tol": check_number(tol, "tol")}
    if name == "gibbs":
        if tol is not None:
            raise ValueError('solver="gibbs" has no tolerance; leave tol out, and set its sweeps by max_iter')
        if choice == "auto" or sweeps:
            options["sweeps"] = _RATING_SWEEPS if choice == "auto" else sweeps
        if problem.regressed:
            options["burn_in"] = min(_RATING_BURN_IN, options.get("sweeps", _RATING_SWEEPS) // 2)
        return Gibbs(objective_of(problem), seed=seed, **options)
    if name in ("als", "mm", "admm"):
        return {"als": ALS, "mm": MM, "admm": ADMM}[name](objective_of(problem), **options)
    check_smoothness(problem, name.upper())
    bounded = {id(parameter) for parameter in bounded_parameters(problem.model)}
    groups = [
        {"params": members, "nonnegative": nonnegative}
        for nonnegative in (True, False)
        if (members := [p for p in problem.model.parameters() if (id(p) in bounded) == nonnegative])
    ]
    return {"ncg": NCG, "lbfgs": LBFGS}[name](groups, max_evaluations=_PAPER_EVALUATIONS, **options)


def check_smoothness(problem: Problem, solver: str) -> None:
    """Refuse an L1 penalty that a gradient method would miss the zeros of."""
    if problem.has_kinks:
        needed = serving_solver(problem)
        remedy = "a loss that MM serves" if needed == "lbfgs" else f'{needed.upper()} (solver="{needed}")'
        raise ValueError(f"{solver} serves l1 only on non-negative modes; make those so, or use {remedy}")


def iterate(solver: Solver, problem: Problem, max_iter: int) -> Iterator[float]:
    """Step until the solver stops or `max_iter` steps are made, and yield the objective after each."""

    def closure() -> Tensor:
        solver.zero_grad()
        value = problem.value()
        value.backward(inputs=[p for p in problem.model.parameters() if p.requires_grad])
        return value

    step = solver.step if isinstance(solver, SweepSolver) else functools.partial(solver.step, closure)
    for _ in range(max_iter):
        step()
        assert solver.value is not None
        yield solver.value
        if solver.reason is not None:
            break
    solver.zero_grad()


def polish(problem: Problem, sweeps: int, tol: float = 1e-4) -> float:
    """Improve the model for about that many sweeps' work, and return the objective reached."""
    name = serving_solver(problem)
    tolerance = {"admm": tol**0.5 / 3, "lbfgs": tol / 10}.get(name, tol)
    solver = make_solver(name, problem, tolerance)
    return list(iterate(solver, problem, sweeps * (4 if name == "lbfgs" else 1)))[-1]


@torch.no_grad()
def value_of(problem: Problem) -> float:
    return float(problem.value())
