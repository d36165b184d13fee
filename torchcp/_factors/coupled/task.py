"""The task of coupled tables. Scores, lists and predictions are of the first."""

from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch import nn
from torch.optim import Optimizer

from ..._base.records import Record
from ..._problem.checks import autograd_reason
from ..._problem.coupled import CoupledProblem
from ..._problem.problem import Problem
from ..._training.feed import Feed
from ...data._labels import Labels
from ...data._observations import Observations
from ...losses._by_table import TableLosses, tables_of
from ...models._plain import core_of
from ...models._sharing import Sharing
from ...optim._base import StopReason
from ..entry_task import EntryTask
from ..options import StartOptions
from ..verdict import explains_nothing
from .finish import finish_coupled
from .prepare import held_by_table, prepare_coupled
from .start import draw_factors


class CoupledTask(EntryTask):
    problem: CoupledProblem

    def declare(self, labels: Labels | None, graphs: Collection[int | str]) -> None:
        Sharing(core_of(self.model)).expect_graphs(graphs)

    def _read(self, feed: Feed) -> tuple[Any, StartOptions]:
        if feed.loader is not None:
            raise TypeError("coupled tables come by name; pass datamodule=CompletionDataModule(tables)")
        if feed.batched or (feed.driven_by and self.options.solver == "adam"):
            raise ValueError('coupled tables are fitted whole; use solver="auto" without batch_size')
        first = next(iter(core_of(self.model).shape))
        if feed.as_given and isinstance(feed.train, Mapping) and next(iter(feed.train)) != first:
            raise ValueError(
                f"scores are of the model's first table, {first!r}; list it first in the data too"
            )
        return super()._read(feed)

    def _prepared(self, data: Mapping[str, Observations], options: StartOptions) -> CoupledProblem:
        tables = tables_of(options.loss)
        cause = autograd_reason(self.model, options.loss if tables is None else TableLosses(tables))
        if cause:
            raise ValueError(
                f"coupled tables are fitted by sweeps, which cannot serve {cause}; "
                "train it in a loop of your own"
            )
        return prepare_coupled(core_of(self.model), data, options)

    def _rebuilt(
        self, data: Mapping[str, Observations], options: StartOptions, settled: Record
    ) -> CoupledProblem:
        tables = settled["settings"]["tables"]
        model = core_of(self.model)
        return CoupledProblem(
            model, data, options.loss, options.graphs, tables, distributed=options.distributed
        )

    def _restart(self, problem: Any, random: torch.Generator) -> None:
        draw_factors(problem, random)

    def _finish(self, problem: Any, optimizer: Optimizer, *, canonical: bool) -> None:
        finish_coupled(problem, canonical=canonical)

    def _held(self, problem: Any, validation: Any) -> Problem:
        """On the first table that has validation entries."""
        name, held = next(iter(held_by_table(problem.model, next(iter(problem.tables)), validation).items()))
        loss = problem.tables[name].loss
        return Problem(problem.model[name], held, loss, distributed=problem.entries.shards.active)

    def _explains_nothing(self, reason: StopReason | None) -> bool:
        name, first = next(iter(self.problem.tables.items()))
        table = self.problem.model[name]
        plain = Problem(table, self.problem.data[name], first.loss, distributed=first.entries.shards.active)
        return explains_nothing(plain, refit=False)

    def _scored(self, model: nn.Module) -> tuple[nn.Module, Any]:
        core = core_of(model)
        name = next(iter(core.shape))
        tables = tables_of(self.options.loss)
        return core[name], self.options.loss if tables is None else tables.get(name, core.default_loss())
