"""The tasks of a single tensor: for plain factors, and for any module that only autograd can train."""

import dataclasses
from collections.abc import Mapping

import torch
from torch import nn

from .._base.modules import first_parameter
from .._base.records import Record
from .._kernels.dispatch import size_of
from .._problem.checks import autograd_reason
from .._problem.problem import Problem
from .._training.context import solver_context
from .._training.feed import Feed
from .._training.options import FitOptions
from ..data._graph import Graph
from ..data._observations import Observations
from ..losses._base import is_builtin
from ..models._fitted_loss import known_loss
from ..models._plain import core_of, is_stored
from .auto import auto_start
from .entry_task import EntryTask
from .modules.start import prepare_module
from .options import StartOptions, checked_choices
from .prepare import prepare_plain
from .relabel import coded_as, in_the_models_indices, rows_by_label
from .side.given import given_side
from .side.pilot import draw_start, regressed
from .sparsity import with_sparsity
from .starts import draw_scores, random_start

_SMALL = 1 << 21  # entries x rank
_LEAST_WIDTH = 16  # a lower rank costs a CPU no less


class _TensorTask(EntryTask):
    def start(self, feed: Feed) -> None:
        data = feed.train
        if isinstance(data, Observations):
            data = data.to(first_parameter(self.model).device)  # once, for all hold-outs and samples
            # Graphs and smoothness go by the data's indices. With them, `rows_by_label` refuses.
            if not (feed.as_given or feed.graphs or self.options.smooth is not None):
                data = in_the_models_indices(self.model, data, self.options.init)
            held = coded_as(feed.validation, data.shape, data.labels, "validation", "Leave those entries out")
            feed = dataclasses.replace(feed, train=data, validation=held)
        super().start(feed)


class FactorTask(_TensorTask):
    """A plain `CP`, `CPAL1` or `CGTF`, which kernels and sweeps serve."""

    @classmethod
    def serves(cls, model: nn.Module, options: FitOptions) -> bool:
        loss = known_loss(model) if options.loss is None and options.init == "keep" else options.loss
        return autograd_reason(model, loss) is None

    def suits_the_host(self, feed: Feed) -> bool:
        options, model = self.options, core_of(self.model)
        own_code = (
            callable(options.solver)
            or options.optimizer
            or not (options.loss is None or is_builtin(options.loss))
        )
        if own_code or feed.distributed or not isinstance(feed.train, Observations):
            return False
        graphs = feed.graphs.values() if isinstance(feed.graphs, Mapping) else ()
        edges = sum(len(graph.edges) for graph in graphs if isinstance(graph, Graph))
        return size_of(model.shape, len(feed.train) + edges) * max(model.rank, _LEAST_WIDTH) <= _SMALL

    def _prepared(self, data: Observations, options: StartOptions) -> Problem:
        choices = checked_choices(self.model, data, options)
        with rows_by_label(self.model, data, choices.init):
            return prepare_plain(core_of(self.model), data, choices)

    def _rebuilt(self, data: Observations, options: StartOptions, settled: Record) -> Problem:
        side, graphs = given_side(core_of(self.model), data, options.features, options.graphs)
        problem = _problem_of(self.model, data, dataclasses.replace(options, graphs=graphs), settled)
        problem.side = side
        samples = callable(options.solver) or options.solver in ("auto", "gibbs")
        if "pilot_seed" in settled and samples and not options.minimise:
            with solver_context(first_parameter(self.model).device):
                problem.side = regressed(problem, settled["pilot_seed"])[0].side
            problem.regressed = True
        return problem

    def _restart(self, problem: Problem, random: torch.Generator) -> None:
        """Another search after "auto", or else a random start as in the papers."""
        if problem.regressed:
            draw_start(problem, int(torch.randint(2**31, (), generator=random, device="cpu")))
        elif self.options.init == "auto":
            auto_start(with_sparsity(problem, {}), problem.loss, random, validate=True)
        else:
            random_start(problem, random)


class ModuleTask(_TensorTask):
    """Any other module over indices, or any model under a loss that kernels cannot stand in for."""

    def _prepared(self, data: Observations, options: StartOptions) -> Problem:
        core = core_of(self.model)
        if self.options.starts > 1 and (core is None or not is_stored(core)):
            raise ValueError(
                "starts draws the factors anew, which this model does not store; fit several copies of it"
            )
        choices = checked_choices(self.model, data, options)
        with rows_by_label(self.model, data, choices.init):
            return prepare_module(self.model, data, choices)

    def _rebuilt(self, data: Observations, options: StartOptions, settled: Record) -> Problem:
        return _problem_of(self.model, data, options, settled)

    def _restart(self, problem: Problem, random: torch.Generator) -> None:
        if problem.traits.competing:
            draw_scores(problem, random)
        else:
            random_start(problem.variant(problem.core), random)


def _problem_of(model: nn.Module, data: Observations, options: StartOptions, settled: Record) -> Problem:
    return Problem(
        model,
        data,
        options.loss,
        graphs=options.graphs,
        distributed=options.distributed,
        **settled["settings"],
    )
