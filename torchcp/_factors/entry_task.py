"""What the tasks of all models over indices share: a problem, and its minimisation."""

import contextlib
import dataclasses
import functools
import math
from abc import abstractmethod
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from .._base.modules import first_parameter, snapshot
from .._base.records import Record
from .._base.warnings import DataWarning, warn
from .._problem.chosen_loss import chosen_loss
from .._problem.problem import Problem
from .._problem.softmax import softmax_modes
from .._training.batches import Columns, as_batch, indices_of
from .._training.context import generator, solver_context
from .._training.feed import Feed
from .._training.hashes import hashed_sample
from .._training.holdout import mean_loss
from .._training.loop import Run
from .._training.options import FitOptions
from .._training.progress import Bar
from .._training.result import FitResult
from .._training.steps import Tensors
from .._training.task import Score, Task, check_finite
from ..data._dense import as_observations
from ..data._labels import Labels
from ..data._observations import Observations
from ..losses._base import traits_of
from ..losses._described import describe_loss
from ..metrics import factor_match_score
from ..models._fitted_loss import note_loss
from ..models._parts import name_modes, project
from ..models._plain import core_of, domain, predicted, set_domain
from ..optim._base import StopReason
from ..optim._blocks import SweepSolver
from ..optim._gibbs import last_draw
from . import advice
from .driven import chosen_solver, driven_optimizer
from .finish import finish
from .loaded import read_ahead
from .minibatch import estimate, is_replayable
from .minimisation import Minimisation
from .modules.start import running
from .options import StartOptions
from .scales import component_sizes
from .scores import entry_score
from .solvers import value_of
from .verdict import explains_nothing

_STEADY_ENTRIES = 8192


class _Start(NamedTuple):
    """Where one of several starts has ended."""

    run: Run
    value: float
    weights: Record
    factors: list[Tensor]
    validation_history: list[float]


class EntryTask(Task):
    """A subclass says how its problem is prepared, started again and finished.

    Attributes:
        problem: Set by the start.
    """

    takes = frozenset(
        [
            *(each.name for each in dataclasses.fields(FitOptions)),
            "validation",
            "graphs",
            "features",
            "distributed",
        ]
    )
    smaller = (
        'lower the rank, give init="random" and a ridge so that no entries are held out, use int32 indices, '
        "or "
        "train in mini-batches with CompletionDataModule(batch_size=...)"
    )
    problem: Problem

    @abstractmethod
    def _prepared(self, data: Any, options: StartOptions) -> Problem:
        """The problem with a started model and with its penalties."""

    @abstractmethod
    def _rebuilt(self, data: Any, options: StartOptions, settled: Record) -> Problem:
        """The problem that `_prepared` had come to."""

    @abstractmethod
    def _restart(self, problem: Problem, random: torch.Generator) -> None:
        """Give the model a further start."""

    def _finish(self, problem: Problem, optimizer: Optimizer, *, canonical: bool) -> None:
        finish(problem, canonical=canonical, draw=last_draw(optimizer))

    def _held(self, problem: Problem, validation: Any) -> Problem:
        """The problem on the validation entries."""
        return problem.scoring(validation)

    def _explains_nothing(self, reason: StopReason | None) -> bool:
        return explains_nothing(self.problem, sampled=reason is StopReason.SAMPLED)

    def _scored(self, model: nn.Module) -> tuple[nn.Module, Any]:
        """The model and the loss that scores and predictions are of."""
        return model, self.options.loss

    def accepted(self, data: Any) -> Any:
        if isinstance(data, Mapping):
            return {name: as_observations(table) for name, table in data.items()}
        return as_observations(data)

    def declare(self, labels: Labels | None, graphs: Collection[int | str]) -> None:
        core = core_of(self.model)
        if core is not None:
            name_modes(core, labels or core.labels)

    def start(self, feed: Feed) -> None:
        data, options = self._read(feed)
        known = domain(self.model)
        problem = self._prepared(data, options)
        if not self._sees_all and data.labels is None:  # the first batches need not reach the last slices
            set_domain(self.model, *known)
        self._begin(problem)

    def resume(self, feed: Feed, settled: Record) -> None:
        self._begin(self._rebuilt(*self._read(feed), settled))

    def settled(self) -> Record:
        settled: Record = {"loss": describe_loss(self.problem.loss), "settings": self.problem.settings()}
        if self.problem.regressed:
            settled["pilot_seed"] = self.options.seed
        return settled

    def _read(self, feed: Feed) -> tuple[Any, StartOptions]:
        """The entries, and the options of their start."""
        options = self.options
        self._feed = feed
        self._solver = chosen_solver(options, feed)
        self._sees_all = True
        data = feed.train
        init = options.init
        ridge = options.ridge
        is_network = core_of(self.model) is None
        if init == "auto" and is_network and (options.optimizer is not None or feed.own_optimizer):
            init = "keep"  # the user's learning rate is meant for the weights as they are
        if feed.loader is not None:
            penalised = ridge not in ("auto", 0)
            needs_all = penalised or self.ranks or not is_network
            data, self._sees_all = read_ahead(
                feed.loader, self.model, needs_all=needs_all, distributed=feed.distributed
            )
        if not self._sees_all:
            if ridge not in ("auto", 0) or options.smooth or traits_of(options.loss).ranks:
                raise ValueError(
                    "ridge, smooth, ImplicitLoss and SoftmaxLoss depend on all entries, and this loader has "
                    "no length; leave them out, and give the optimizer a weight_decay"
                )
            init = "random" if init == "auto" and not is_network else init
            ridge = 0.0
        return data, StartOptions(
            graphs=feed.graphs,
            loss=chosen_loss(self.model, options.loss, going_on=init == "keep"),
            features=feed.features,
            solver=self._solver,
            minimise=options.tol is not None or options.max_iter == 0,
            init=init,
            ridge=ridge,
            smooth=options.smooth,
            l1=options.l1,
            validation=feed.validation,
            seed=options.seed,
            distributed=feed.distributed,
            advise=self._sees_all,
        )

    def _begin(self, problem: Problem) -> None:
        self.problem = problem
        note_loss(self.model, describe_loss(problem.loss))
        self.finishes_apart = self._sees_all and not problem.autograd_reason
        self.seen = problem.data if self.ranks and self._sees_all else None
        self.seed = self.options.seed if problem.autograd_reason else None
        self._minimisation = self._minimising(problem, 0)
        if self._feed.driven_by is not None:
            self.whole = not self._feed.batched
            self.sparse = self._feed.batched and bool(getattr(problem.core, "sparse", ()))
            self.replayable = self._feed.batched and is_replayable(problem)

    def _minimising(self, problem: Problem, start: int) -> Minimisation:
        options = self.options
        return Minimisation(
            problem,
            self._solver or "adam",
            options.tol,
            seed=options.seed + start,
            max_iter=options.max_iter,
            learning_rate=options.learning_rate,
        )

    @property
    def trained(self) -> nn.Module:
        return self.problem.modules

    def optimizer(self) -> Optimizer:
        if self._feed.driven_by is not None:
            return driven_optimizer(self.problem, self._solver, self.options, self._feed, sparse=self.sparse)
        own = self._minimisation
        optimizer = own.optimizer()
        self.steps, self.epoch, self.whole, self.replayable = own.steps, own.epoch, own.whole, own.replayable
        return optimizer

    def batch(self, step: int) -> Tensors:
        return self._minimisation.batch(step)

    def given_batch(self, step: int, batch: object) -> Tensors:
        self.problem.draws.turn_to(self.options.seed, step)
        return () if self.whole else as_batch(batch)

    def loss(self, batch: Columns) -> Tensor:
        if self.whole:
            return self.problem.value()
        if self._feed.driven_by is None:
            return self._minimisation.loss(batch)
        return estimate(self.problem, batch, self._feed.batch_count())

    def steady_loss(self, batch: object) -> Tensor:
        self.problem.draws.turn_to(0, 0)
        return estimate(self.problem, self._steady_entries, None)

    @functools.cached_property
    def _steady_entries(self) -> Columns:
        return hashed_sample(self.problem.entries, _STEADY_ENTRIES)

    def after_step(self) -> None:
        project(self.model)

    def verdict(self, losses: list[float], optimizer: Optimizer) -> StopReason | None:
        return self._minimisation.verdict(losses, optimizer)

    def state_dict(self) -> Record:
        return self._minimisation.state_dict()

    def load_state_dict(self, state: Record) -> None:
        self._minimisation.load_state_dict(state)

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        with running(self.problem, self._solver, self.options.seed):
            yield

    def train(self, bar: Bar) -> Run:
        """Minimise from each start, and leave the model at the lowest end."""
        count = self.options.starts
        problem = self.problem
        validation = self._feed.validation
        held = None if validation is None else self._held(problem, validation)
        random = generator(self.options.seed + 1)
        self._starts: list[_Start] = []
        for number in range(count):
            if count > 1:
                bar.set_description(f"start {number + 1} of {count}")
            if number:
                self._restart(problem, random)
            run = self._minimising(problem, number).run()
            errors = [mean_loss(held) for _ in run.epochs(bar) if held is not None]
            value = run.history[-1] if run.history else value_of(problem)
            factors = [] if problem.core is None else [factor.clone() for factor in problem.core.factors]
            value = value if math.isfinite(value) else math.inf
            self._starts.append(_Start(run, value, snapshot(problem.modules), factors, errors))
        best = min(self._starts, key=lambda start: start.value)
        self.problem.modules.load_state_dict(best.weights)
        check_finite(best.value)
        others = [each.factors for each in self._starts if each is not best and each.value < math.inf]
        comparable = bool(others) and problem.core is not None and component_sizes(self.problem.core).any()
        self._agreement = [
            factor_match_score(self.problem.core.factors, each) for each in others if comparable
        ]
        return best.run

    def finish(self, model: nn.Module, optimizer: Optimizer) -> None:
        if not self._sees_all:
            return
        # A step of the user's may add a penalty, under which the factors' scales are no longer free.
        balances = isinstance(optimizer, SweepSolver) or not self._feed.own_loss
        with solver_context(first_parameter(model).device):
            self._finish(
                self.problem.variant(model),
                optimizer,
                canonical=balances and self.options.init != "keep",
            )

    def review(self, reason: StopReason | None, history: list[float]) -> StopReason | None:
        """Without a reason, the steps were the driver's. Those from a searched start begin at a minimum."""
        for part in self.problem.parts:
            advice.after_fit(part, reason or StopReason.MAX_ITERATIONS, history)
            history = []  # which is of the whole fit, and is told once
        searched = self.options.init == "auto" and self.finishes_apart
        at_rest = searched if reason is None else reason.converged
        if not (at_rest and self._explains_nothing(reason)):
            return reason
        warn(
            "the model predicts no better than a constant does, so do not use it or its factors. The entries "
            "are too few or too noisy for it, or the ridge is too high; give it more entries or a lower rank",
            DataWarning,
        )
        return StopReason.NOTHING_FOUND

    def result(self, run: Run) -> FitResult:
        problem = self.problem
        (best,) = (start for start in self._starts if start.run is run)
        values = [start.value for start in self._starts]
        if problem.regressed:  # unlike a minimum, a mean is not yet in the form with the lowest penalty
            run.history[-1] = values[values.index(best.value)] = value_of(problem)
        return dataclasses.replace(
            super().result(run),
            loss=problem.loss,
            settings=problem.settings(),
            validation_history=best.validation_history,
            start_values=values,
            agreement=self._agreement,
        )

    @property
    def ranks(self) -> bool:
        return self.options.top_k is not None or traits_of(self._scored(self.model)[1]).ranks

    def listing(self, model: nn.Module, like: Observations) -> tuple[nn.Module, int]:
        """The items are in the last mode that a softmax lists, or else in the second."""
        model, loss = self._scored(model)
        if not traits_of(loss).competing:
            return model, 1
        return model, softmax_modes(loss, len(like.shape), like.labels or domain(model)[1])[-1]

    def score(self, model: nn.Module, batch: object, number: int) -> Score:
        return entry_score(*self._scored(model), as_batch(batch))

    def predict(self, batch: object) -> Tensor:
        model, loss = self._scored(self.model)
        return traits_of(loss).mean(predicted(model, indices_of(batch)))
