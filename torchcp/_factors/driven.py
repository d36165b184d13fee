"""The solver or optimizer that the options ask for, also where a driver brings the batches."""

import torch
from torch.optim import Optimizer

from .._problem.problem import Problem
from .._training.feed import Feed
from .._training.options import USUAL_RATE, FitOptions, SolverChoice
from ..models._parts import bounded_parameters
from ..optim._base import Solver
from .minibatch import check_sparse, relative_adam
from .solvers import check_optimizer, is_stepwise, make_solver

# The gradients of factors shrink by orders of magnitude in a short run. Under Adam's usual 0.999 the early
# ones go on damping the steps, and the last components are not found before the run ends.
_FACTORS_MEMORY = 0.99


def chosen_solver(options: FitOptions, feed: Feed) -> SolverChoice | None:
    """The solver that the start should reckon with; None for gradient steps on the driver's batches."""
    solver = options.solver
    optimizer = options.optimizer
    check_optimizer(solver, optimizer)
    if feed.driven_by is None:
        if optimizer is None:
            return solver
        return lambda objective: optimizer([each for each in objective.parameters() if each.requires_grad])
    steps = solver == "adam" or (solver == "auto" and (feed.batched or optimizer is not None))
    if not (steps or feed.own_optimizer):
        _check_exact(feed)
        return solver
    if options.l1:
        raise ValueError(
            'gradient steps never reach the exact zeros of l1; use solver="auto" without batch_size'
        )
    return None


def driven_optimizer(
    problem: Problem, solver: SolverChoice | None, options: FitOptions, feed: Feed, *, sparse: bool
) -> Optimizer:
    if solver is not None and not is_stepwise(solver, problem):
        return make_solver(solver, problem, options.tol, seed=options.seed)
    if feed.batched:
        problem.entries.squares.release()  # only the start had a use for sorted entries
    if sparse:
        check_sparse(problem)
    if options.optimizer is None:
        fused = feed.inexact is None  # Lightning cannot clip for a fused optimizer under mixed precision
        rate = options.learning_rate or USUAL_RATE
        if problem.autograd_reason:
            return relative_adam(problem, rate, sparse=False, fused=fused)
        return relative_adam(problem, rate, sparse=sparse, fused=fused, memory=_FACTORS_MEMORY)
    optimizer = options.optimizer(problem.trainable())
    if isinstance(optimizer, Solver | torch.optim.LBFGS):
        _check_exact(feed)
        if bounded_parameters(problem.model):
            raise ValueError('a line search must know the bounds of this model; use solver="lbfgs"')
    return optimizer


def _check_exact(feed: Feed) -> None:
    setting = feed.inexact or ("batch_size" if feed.batched else None)
    if setting is not None:
        raise ValueError(
            f"{setting} does not suit this solver: a line search or a closed-form sweep needs the exact "
            "objective over all entries, and no mixed precision or mini-batch gives that; "
            'leave the setting out, or use solver="adam"'
        )
