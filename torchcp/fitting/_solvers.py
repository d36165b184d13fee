"""Solvers by name, and the loop that runs one."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from .._arguments import check_choice, check_number
from ..objective import Objective
from ..optim import ADMM, ALS, LBFGS, MM, NCG
from ..optim._base import Solver
from ..optim._blocks import BlockSolver, serving_solver

SOLVERS = ("auto", "ncg", "lbfgs", "als", "mm", "admm")
_PAPER_EVALUATIONS = 10_000

SolverChoice = str | Callable[[Objective], Solver]


def make_solver(choice: SolverChoice, objective: Objective, tol: float | None = None) -> Solver:
    """The named solver for the objective's model, with its own default tolerance if `tol` is None."""
    if callable(choice):
        solver = choice(objective)
        if not isinstance(solver, Solver):
            raise TypeError(f"solver must return a solver from torchcp.optim, got {type(solver).__name__}")
        return solver
    check_choice(choice, "solver", SOLVERS)
    name = serving_solver(objective) if choice == "auto" else choice
    options: dict[str, Any] = {} if tol is None else {"tol": check_number(tol, "tol")}
    if name in ("als", "mm", "admm"):
        return {"als": ALS, "mm": MM, "admm": ADMM}[name](objective, **options)
    bounded = {id(parameter) for parameter in objective.model._bounded_parameters()}
    groups = [
        {"params": members, "nonnegative": nonnegative}
        for nonnegative in (True, False)
        if (members := [p for p in objective.model.parameters() if (id(p) in bounded) == nonnegative])
    ]
    return {"ncg": NCG, "lbfgs": LBFGS}[name](groups, max_evaluations=_PAPER_EVALUATIONS, **options)


def iterate(solver: Solver, objective: Objective, max_iter: int) -> Iterator[float]:
    """Step until the solver stops or `max_iter` steps are made, and yield the objective after each."""

    def closure() -> Tensor:
        solver.zero_grad()
        value = objective(precise=True)
        value.backward(inputs=[p for p in objective.model.parameters() if p.requires_grad])
        return value

    step = solver.step if isinstance(solver, BlockSolver) else functools.partial(solver.step, closure)
    for _ in range(max_iter):
        step()
        assert solver.value is not None
        yield solver.value
        if solver.reason is not None:
            break
    solver.zero_grad()


def polish(objective: Objective, sweeps: int, tol: float = 1e-4) -> float:
    """Improve the model for about that many sweeps' work, and return the objective reached."""
    name = serving_solver(objective)
    tolerance = {"admm": tol**0.5 / 3, "lbfgs": tol / 10}.get(name, tol)
    solver = make_solver(name, objective, tolerance)
    return list(iterate(solver, objective, sweeps * (4 if name == "lbfgs" else 1)))[-1]


@torch.no_grad()
def value_of(objective: Objective) -> float:
    return float(objective(precise=True))
