"""The steps around a solver's iterations, for a plain model, for any other, and for coupled tables."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch

from .._base.warnings import DataWarning, warn
from .._problem.checks import check_model, openness
from .._problem.chosen_loss import chosen_loss
from .._problem.coupled import CoupledProblem
from .._problem.problem import Problem
from ..losses._by_table import TableLosses
from ..losses._described import describe_loss
from ..losses._softmax import SoftmaxLoss
from ..models._coupled import CoupledCP
from ..models._fitted_loss import note_loss
from ..models._plain import core_of
from ..optim._base import StopReason
from . import advice
from .auto import auto_start
from .coupled.finish import finish_coupled
from .coupled.prepare import prepare_coupled
from .coupled.start import draw_factors
from .finish import finish as finish_factors
from .modules.start import prepare_open
from .options import FitOptions, Init, checked_choices
from .prepare import prepare_plain, solver_context
from .relabel import rows_by_label
from .side.given import given_side
from .side.pilot import draw_start, regressed
from .sparsity import with_sparsity
from .starts import draw_scores, random_start
from .verdict import explains_nothing


def prepare(model: Any, data: Any, options: FitOptions) -> Problem:
    """Check the problem, settle all that is "auto", and start the model. An error leaves it as it was."""
    check_model(model)
    options = replace(options, loss=chosen_loss(model, options.loss, going_on=options.init == "keep"))
    if not isinstance(core_of(model), CoupledCP):
        choices = checked_choices(model, data, options)
        with rows_by_label(model, data, choices.init):
            return (prepare_open if openness(model, choices.loss) else prepare_plain)(model, data, choices)
    loss = options.loss
    if cause := openness(model, TableLosses(loss) if isinstance(loss, Mapping) else loss):
        raise ValueError(
            f"coupled tables are fitted by sweeps, which cannot serve {cause}; train it in a loop of your own"
        )
    return prepare_coupled(model, data, options)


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
        draw_factors(problem, random)
    elif isinstance(problem.loss, SoftmaxLoss):
        draw_scores(problem, random)
    elif problem.regressed:
        draw_start(problem, int(torch.randint(2**31, (), generator=random, device="cpu")))
    elif init == "auto" and not problem.openness:
        auto_start(with_sparsity(problem, {}), problem.loss, random, validate=True)
    else:
        random_start(problem.variant(problem.core), random)


def finish(problem: Problem, *, canonical: bool = True, draw: Mapping[str, Any] | None = None) -> None:
    note_loss(problem.model, describe_loss(problem.loss))
    if isinstance(problem, CoupledProblem):
        finish_coupled(problem, canonical=canonical)
    else:
        finish_factors(problem, canonical=canonical, draw=draw)


def found_nothing(problem: Problem, reason: StopReason | None) -> bool:
    """Whether a fit that has come to rest explains nothing, or nothing of its first table. It warns if so."""
    if isinstance(problem, CoupledProblem):
        name, first = next(iter(problem.tables.items()))
        table = problem.model[name]
        plain = Problem(table, problem.data[name], first.loss, distributed=first.entries.shards.active)
        nothing = explains_nothing(plain, refit=False)
    else:
        nothing = explains_nothing(problem, sampled=reason is StopReason.SAMPLED)
    if not nothing:
        return False
    warn(
        "the model predicts no better than a constant does, so do not use it or its factors. The entries "
        "are too few or too noisy for it, or the ridge is too high; give it more entries or a lower rank",
        DataWarning,
    )
    return True


def after_fit(problem: Problem, reason: StopReason, history: list[float]) -> None:
    for part in problem.tables.values() if isinstance(problem, CoupledProblem) else [problem]:
        advice.after_fit(part, reason, history)
        history = []  # which is of the whole fit, and is told once
