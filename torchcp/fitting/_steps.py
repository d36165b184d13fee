"""The steps around a solver's iterations, for a plain model, for any other, and for coupled tables."""

from collections.abc import Mapping
from typing import Any

import torch

from .._problem import CoupledProblem, Problem, check_model, openness
from ..losses import SoftmaxLoss, TableLosses
from ..models import CoupledCP, core_of
from ..optim import StopReason
from . import _advice, _coupled, _finish
from ._auto import auto_start
from ._open import prepare_open
from ._options import FitOptions, Init, checked_choices
from ._prepare import prepare_plain, solver_context
from ._side import draw_start, given_side, regressed
from ._sparsity import with_sparsity
from ._starts import draw_scores, random_start


def prepare(model: Any, data: Any, options: FitOptions) -> Problem:
    """Check the problem, settle all that is "auto", and start the model. An error leaves it as it was."""
    check_model(model)
    if not isinstance(core_of(model), CoupledCP):
        choices = checked_choices(model, data, options)
        return (prepare_open if openness(model, choices.loss) else prepare_plain)(model, data, choices)
    loss = options.loss
    if cause := openness(model, TableLosses(loss) if isinstance(loss, Mapping) else loss):
        raise ValueError(
            f"coupled tables are fitted by sweeps, which cannot serve {cause}; train it in a loop of your own"
        )
    return _coupled.prepare_coupled(model, data, options)


def resume(
    model: Any, data: Any, options: FitOptions, settings: Mapping[str, Any], pilot_seed: int | None
) -> Problem:
    """The problem that `prepare` came to, from its loss and settings. A regressed one has a `pilot_seed`."""
    loss, graphs, distributed = options.loss, options.graphs, options.distributed
    if isinstance(model, CoupledCP):
        return CoupledProblem(model, data, loss, graphs, settings["tables"], distributed=distributed)
    side, graphs = (
        ({}, graphs) if openness(model, loss) else given_side(model, data, options.features, graphs)
    )
    problem = Problem(model, data, loss, graphs=graphs, distributed=distributed, **settings)
    problem.side = side
    if pilot_seed is not None:
        with solver_context(next(model.parameters()).device):
            problem.side, problem.regressed = regressed(problem, pilot_seed)[0].side, True
    return problem


def restart(problem: Problem, init: Init, random: torch.Generator) -> None:
    """Give the model a further start: another search after "auto", or else a random one as in the papers."""
    if isinstance(problem, CoupledProblem):
        _coupled.draw_factors(problem, random)
    elif isinstance(problem.loss, SoftmaxLoss):
        draw_scores(problem, random)
    elif problem.regressed:
        draw_start(problem, int(torch.randint(2**31, (), generator=random, device="cpu")))
    elif init == "auto" and not problem.openness:
        auto_start(with_sparsity(problem, {}), problem.loss, random, validate=True)
    else:
        random_start(problem.variant(problem.core), random)


def finish(problem: Problem, *, canonical: bool = True, draw: Mapping[str, Any] | None = None) -> None:
    if isinstance(problem, CoupledProblem):
        _coupled.finish_coupled(problem, canonical=canonical)
    else:
        _finish.finish(problem, canonical=canonical, draw=draw)


def after_fit(problem: Problem, reason: StopReason, history: list[float]) -> None:
    for part in problem.tables.values() if isinstance(problem, CoupledProblem) else [problem]:
        _advice.after_fit(part, reason, history)
        history = []  # which is of the whole fit, and is told once
