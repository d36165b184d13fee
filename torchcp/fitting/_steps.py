"""The steps around a solver's iterations, for one tensor or for coupled tables."""

from collections.abc import Mapping
from typing import Any

import torch

from .._problem import CoupledProblem, Problem, check_model, default_loss, openness
from ..losses import TableLosses
from ..models import CoupledCP, core_of
from ..optim import StopReason
from . import _advice, _coupled, _finish, _open, _prepare
from ._options import Init


def prepare(model: Any, data: Any, graphs: Any = None, loss: Any = None, **options: Any) -> Problem:
    check_model(model)
    if not isinstance(core_of(model), CoupledCP):
        loss = default_loss(model) if loss is None else loss
        start: Any = _open.prepare_open if openness(model, loss) else _prepare.prepare
        return start(model, data, graphs, loss, **options)
    if cause := openness(model, TableLosses(loss) if isinstance(loss, Mapping) else loss):
        raise ValueError(
            f"coupled tables are fitted by sweeps, which cannot serve {cause}; train it in a loop of your own"
        )
    return _coupled.prepare_coupled(model, data, graphs, loss, **options)


def resume(
    model: Any, data: Any, graphs: Any, loss: Any, settings: Mapping[str, Any], **options: Any
) -> Problem:
    if isinstance(model, CoupledCP):
        return CoupledProblem(
            model, data, loss, graphs, settings["tables"], distributed=options["distributed"]
        )
    return _prepare.resume(model, data, graphs, loss, settings, **options)


def restart(problem: Problem, init: Init, random: torch.Generator) -> None:
    if isinstance(problem, CoupledProblem):
        _coupled.draw_factors(problem, random)
    else:
        _prepare.restart(problem, init, random)


def finish(problem: Problem, *, canonical: bool = True, draw: Mapping[str, Any] | None = None) -> None:
    if isinstance(problem, CoupledProblem):
        _coupled.finish_coupled(problem, canonical=canonical)
    else:
        _finish.finish(problem, canonical=canonical, draw=draw)


def after_fit(problem: Problem, reason: StopReason, history: list[float]) -> None:
    for part in problem.tables.values() if isinstance(problem, CoupledProblem) else [problem]:
        _advice.after_fit(part, reason, history)
        history = []  # which is of the whole fit, and is told once
