"""The tasks of the decompositions that have sweeps of their own."""

import dataclasses
from typing import Any, ClassVar

import torch
from torch import nn
from torch.optim import Optimizer

from ..._base.arguments import check_choice
from ..._base.modules import first_parameter, rewiring
from ..._base.records import Record
from ..._problem.problem import Problem
from ..._training.context import generator, solver_context
from ..._training.options import FitOptions
from ...data._observations import Observations
from ...losses._base import is_builtin, traits_of
from ...losses._squared import WeightedLSLoss
from ...models._parafac2 import PARAFAC2
from ...models._parts import model_copy
from ...models._plain import note_data
from ...models._tucker import Tucker
from ...optim._base import StopReason
from .. import advice
from ..auto import adopt
from ..modules.start import prepare_module
from ..options import Choices, StartOptions, checked_choices
from ..relabel import rows_by_label
from ..scales import variance
from ..task import ModuleTask
from ..verdict import NOTHING
from .parafac2 import Parafac2Problem
from .problem import SweptProblem
from .tucker import TuckerProblem


class _SweptTask(ModuleTask):
    """Least squares is solved by sweeps. A subclass says what becomes of any other request."""

    takes = ModuleTask.takes - {"graphs", "features", "smooth", "l1"}
    kind: ClassVar[type[SweptProblem]]

    def _sweeps(self, options: StartOptions) -> bool:
        squares = type(options.loss) is WeightedLSLoss and is_builtin(options.loss)
        return squares and options.solver in ("auto", "als") and self._sees_all and not options.distributed

    def _prepared(self, data: Observations, options: StartOptions) -> Problem:
        choices = checked_choices(self.model, data, options)
        check_choice(
            choices.init, f"for a {type(self.model).__name__}, init", ("auto", "nvecs", "random", "keep")
        )
        with rows_by_label(self.model, data, choices.init):
            problem = self._started(data, choices)
        note_data(self.model, data)
        return problem

    def _started(self, data: Observations, choices: Choices) -> Problem:
        with solver_context(first_parameter(self.model).device):
            trial = self.kind(model_copy(self.model), data, choices.loss, choices.ridge or 0.0)
            advice.check_trainable(trial)
            trial.advise()
            if choices.init != "keep":
                trial.start(choices.init, generator(choices.seed))
            start = model_copy(trial.model)
            if choices.ridge is None:
                trial = trial.settled()
            adopt(self.model, trial.model if choices.init == "auto" else start)
            return trial.variant(self.model)

    def _rebuilt(self, data: Observations, options: StartOptions, settled: Record) -> Problem:
        if not self._sweeps(options):
            return super()._rebuilt(data, options, settled)
        return self.kind(self.model, data, options.loss, settled["settings"]["ridge"])

    def _restart(self, problem: Any, random: torch.Generator) -> None:
        problem.restart(random)

    def _finish(self, problem: Problem, optimizer: Optimizer, *, canonical: bool) -> None:
        if isinstance(problem, SweptProblem):
            problem.finish(canonical=canonical)

    def _explains_nothing(self, reason: StopReason | None) -> bool:
        problem = self.problem
        if not isinstance(problem, SweptProblem):
            return super()._explains_nothing(reason)
        spread = variance(problem)
        varies = spread > torch.finfo(first_parameter(self.model).dtype).eps * problem.entries.mean_square
        return varies and 2 * float(problem.misfit()) > (1 - NOTHING) * spread * problem.entries.weight


class TuckerTask(_SweptTask):
    """Under another loss or solver, sweeps give the start, and autograd goes on from it."""

    kind = TuckerProblem

    @classmethod
    def serves(cls, model: nn.Module, options: FitOptions) -> bool:
        return _is_plain(model, Tucker)

    def _started(self, data: Observations, choices: Choices) -> Problem:
        if self._sweeps(choices):
            return super()._started(data, choices)
        if self.options.starts > 1:
            raise ValueError("starts is for a Tucker model under least squares; fit several copies of it")
        if choices.init != "keep" and self._sees_all and is_builtin(choices.loss) and not choices.distributed:
            linearised = data.with_values(traits_of(choices.loss).linearised(data.values))
            super()._started(linearised, dataclasses.replace(choices, loss=WeightedLSLoss(), ridge=None))
            _share_scale(self.model)
            choices = dataclasses.replace(choices, init="keep")
        return prepare_module(self.model, data, choices)


class Parafac2Task(_SweptTask):
    """Gradients would break the constraint, so there is no other way."""

    takes = _SweptTask.takes - {"distributed", "optimizer"}
    kind = Parafac2Problem

    def _started(self, data: Observations, choices: Choices) -> Problem:
        if not (self._sweeps(choices) and _is_plain(self.model, PARAFAC2)):
            raise ValueError(
                "PARAFAC2 is fitted by sweeps, under least squares, on all entries and in one process; "
                "leave out loss, solver, batch_size, hooks and frozen parameters, or use a loop of your own"
            )
        return super()._started(data, choices)


def _is_plain(model: nn.Module, kind: type[nn.Module]) -> bool:
    return (
        type(model) is kind and rewiring(model) is None and all(p.requires_grad for p in model.parameters())
    )


@torch.no_grad()
def _share_scale(model: Any) -> None:
    """Give the core and every factor the same norm, at which a weight decay on all of them is least."""
    parts = list(model.parameters())
    norms = torch.stack([part.norm() for part in parts])
    for part, scale in zip(parts, norms.log().mean().exp() / norms):
        part.mul_(scale.where(norms.all(), 1))
