"""The hooks that train and score, which both of Lightning's namespaces share."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._base.modules import seeded, snapshot
from .._base.precision import wide
from .._base.shards import Shards
from .._base.warnings import ConvergenceWarning, warn
from .._factors.minibatch import average_gradients, densify_gradients, estimate
from .._factors.prepare import solver_context
from .._factors.solvers import value_of
from .._factors.steps import after_fit, found_nothing
from .._layer.batches import samples_of
from .._training.hashes import hashed_sample
from ..losses._described import in_data_units
from ..losses._softmax import SoftmaxLoss
from ..losses._squared import ImplicitLoss
from ..models._parts import clip_to_bounds
from ..models._plain import predicted
from ..optim._base import Solver, StopReason
from ..optim._blocks import SweepSolver
from . import _checkpoint, _gradients, _layer
from ._batches import Blocks, as_batch, indices_of
from ._data import own_entries
from ._kept import kept, kept_as
from ._lists import Lists
from ._scores import Scores
from ._setup import ModuleSetup

_SAME_VALUE = 1e-6  # as far as the rounding of another thread count or device may move the objective
_RATE_SAMPLE = 8192  # entries on which `lr_find` sees the loss
_LIST = 10


class ModuleHooks(ModuleSetup):
    def forward(self, indices: Any, mask: Any = None) -> Tensor:
        """The model's output at zero-based coordinates: (..., N) -> (...); or a layer's fills."""
        return self.model(indices) if mask is None else self.model(indices, mask)

    @kept
    def on_train_start(self) -> None:
        optimizer = self.trainer.optimizers[0]
        if not self._is_configured:  # a subclass has made the optimizer
            self._configure(own_optimizer=True)
            self._optimizer_name = type(optimizer).__name__
        self._problem = problem = self._configured  # a tuner trains several times within one fit
        for group in optimizer.param_groups:
            if group.get("lr") == self.learning_rate and not self._finding_a_rate:  # as `lr_find` leaves it
                group["lr"] *= group.get("size", 1.0)
        if self._iterate is not None and self._is_finished_apart:
            self.model.load_state_dict(self._iterate["weights"])
        self._iterate, self.reason, self._rate_sample = None, None, None
        self._epoch_losses.clear()
        chosen = {**(_checkpoint.description(self.model) or {}), "solver": self._optimizer_name}
        if problem is not None:
            ranks = "top_k" in self._options or isinstance(problem.loss, ImplicitLoss | SoftmaxLoss)
            self._seen = problem.data if ranks and self._data is None and self._sees_all else None
            if isinstance(optimizer, Solver) and optimizer.value is not None:  # resumed
                if not math.isclose(value_of(problem), optimizer.value, rel_tol=_SAME_VALUE):
                    optimizer.state.clear()  # what it remembers is of another problem
                self._heed(optimizer)
            settings = {name: str(value) for name, value in problem.settings().items()}
            chosen |= {"loss": repr(problem.loss), **settings, "ridge": problem.ridge}
        for logger in self.loggers:
            logger.log_hyperparams(chosen)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        if isinstance(self.trainer.optimizers[0], SweepSolver):  # it evaluates the objective by itself
            return torch.zeros((), device=self.device, requires_grad=True)
        if self._problem is not None:  # so that a resumed run samples as an unbroken one would
            self._problem.draws.seed = self._options["seed"]
            self._problem.draws.count = self.trainer.fit_loop.total_batch_idx + 1
        if self._problem is not None and not self._batched:
            return self._problem.value()
        blocks = self.trainer.train_dataloader
        value = self._estimate(
            batch, len(blocks) * self.trainer.world_size if isinstance(blocks, Blocks) else None
        )
        if not self._finding_a_rate:
            return value
        # The finder looks for the steepest fall, which at its smallest rates would be the batches' noise.
        if self._rate_sample is None:
            self._rate_sample = (
                batch if self._problem is None else hashed_sample(self._problem.entries, _RATE_SAMPLE)
            )
        with torch.no_grad(), seeded(0, self.device):
            steady = self._estimate(self._rate_sample, None)
        return value - value.detach() + steady

    def _estimate(self, batch: Any, batches: int | None) -> Tensor:
        """The objective from one of so many batches, or else from a batch that stands for all entries."""
        if self._layer is not None:
            return self._layer.loss(*samples_of(batch))
        entries: Any = as_batch(batch)
        assert self._problem is not None  # there is one whenever the batches are entries
        return estimate(
            self._problem, entries, batches or self._problem.entries.count / max(len(entries[0]), 1)
        )

    def optimizer_step(
        self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Callable[[], Any] | None = None
    ) -> None:
        with contextlib.ExitStack() as stack:
            # The whole objective sums its gradients over the ranks, and DDP cannot average sparse ones.
            if self.trainer.world_size > 1 and (not self._batched or self._has_sparse_steps):
                stack.enter_context(self.trainer.model.no_sync())  # type: ignore[union-attr, operator]
            if self._finding_a_rate:
                stack.enter_context(_gradients.rates_as_shares(self.trainer.optimizers[0]))
            optimizer.step(closure=optimizer_closure)
        self._after_step()

    @kept_as("optimizer_step")
    def _after_step(self, *arguments: Any, **options: Any) -> None:
        if isinstance(solver := self.trainer.optimizers[0], Solver):
            self._record(solver.value, self.global_step)  # which has yet to count this step
            self._heed(solver)
        else:
            getattr(self.model, "project_", lambda: None)()
            if self._problem is None or self._problem.model is not self._problem.core:
                clip_to_bounds(self)

    @property
    def _finding_a_rate(self) -> bool:
        schedulers = (config.scheduler for config in self.trainer.lr_scheduler_configs)
        return any(type(each).__module__.endswith("tuner.lr_finder") for each in schedulers)

    @property
    def _shards(self) -> Shards:
        return Shards(self.trainer.world_size > 1, self.device)

    @kept
    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        if self._has_sparse_steps:
            average_gradients(self.parameters(), self._shards)
        if isinstance(optimizer, torch.optim.Adam):
            densify_gradients(parameter for group in optimizer.param_groups for parameter in group["params"])

    def configure_gradient_clipping(
        self,
        optimizer: Optimizer,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        if gradient_clip_val and any(p.grad is not None and p.grad.is_sparse for p in self.parameters()):
            _gradients.clip(self.parameters(), gradient_clip_val, by_norm=gradient_clip_algorithm != "value")
        else:
            self.clip_gradients(optimizer, gradient_clip_val, gradient_clip_algorithm)

    def _heed(self, solver: Solver) -> None:
        self.reason = solver.reason
        self.trainer.should_stop |= solver.reason is not None

    @kept
    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        trainer = self.trainer
        loss = outputs.get("loss") if isinstance(outputs, dict) else outputs
        if isinstance(trainer.optimizers[0], Solver) or loss is None:
            return
        self._epoch_losses.append(loss.detach() * trainer.accumulate_grad_batches)
        interval = trainer.log_every_n_steps  # type: ignore[attr-defined]
        if self.loggers and trainer.global_step % interval == 0:
            self._report("batch_loss", float(self._epoch_losses[-1]), self.global_step - 1)

    @kept
    def on_train_epoch_end(self) -> None:
        if self._epoch_losses:
            mean = wide(torch.stack(self._epoch_losses)).mean()
            self._epoch_losses.clear()
            self._record(self._shards.total(mean) / self.trainer.world_size, self.global_step - 1)

    def _record(self, value: float | None, step: int) -> None:
        if value is None or not math.isfinite(value):
            raise FloatingPointError(
                "the objective is NaN or infinite; check the loss, the learning rate if there is one, and "
                'the model\'s parameters if init="keep"'
            )
        self.history.append(value)
        self._report("train_loss", value, step)

    def _report(self, name: str, value: float, step: int) -> None:
        """What `self.log` does, but in float64 and without its cost, which a fast iteration would feel."""
        trainer = self.trainer
        score = torch.tensor(value, dtype=torch.float64, device="cpu")
        trainer.callback_metrics[name] = trainer.logged_metrics[name] = score
        trainer.progress_bar_metrics[name] = value
        for logger in self.loggers:
            logger.log_metrics({name: value, "epoch": self.current_epoch}, step=step)

    @kept
    def on_train_end(self) -> None:
        problem, trainer = self._problem, self.trainer
        if self._is_finished_apart:
            iterate = snapshot(self.model)
            self._finish(self.model)
            self._iterate = _checkpoint.pair(iterate, self.model.state_dict())
        else:
            self._finished()
        self._problem = None
        self.zero_grad()
        cut_short = trainer.should_stop or trainer.fast_dev_run  # type: ignore[attr-defined]
        if isinstance(trainer.optimizers[0], Solver) and not cut_short:
            self.reason = self.reason or StopReason.MAX_ITERATIONS
        if self.reason is not None and not self.reason.converged:
            warn(
                f"the fit did not converge: it stopped at {self.reason} after {len(self.history)} "
                "iterations; raise max_epochs or tol",
                ConvergenceWarning,
            )
        if problem is not None:
            with solver_context(self.device):
                after_fit(problem, self.reason or StopReason.MAX_ITERATIONS, history=[])
                # Steps have no rule to stop by, but those from a searched start begin at a minimum.
                searched = self._options["init"] == "auto" and not problem.openness and self._sees_all
                at_rest = searched and not cut_short if self.reason is None else self.reason.converged
                if at_rest and found_nothing(problem, self.reason):
                    self.reason = StopReason.NOTHING_FOUND

    @kept
    def on_validation_epoch_start(self) -> None:
        self._begin_scoring(self._validation_scores)

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int | None = None) -> None:
        self._score(self._validation_scores, batch, batch_idx, dataloader_idx)

    @kept
    def on_validation_epoch_end(self) -> None:
        self._end_scoring(self._validation_scores)

    @kept
    def on_test_epoch_start(self) -> None:
        self._begin_scoring(self._test_scores)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int | None = None) -> None:
        self._score(self._test_scores, batch, batch_idx, dataloader_idx)

    @kept
    def on_test_epoch_end(self) -> None:
        self._end_scoring(self._test_scores)

    def _begin_scoring(self, scores: Scores) -> None:
        scores.reset()
        trainer = self.trainer
        if self._problem is None or self._data is None:
            self._check_labels(trainer.test_dataloaders if trainer.testing else trainer.val_dataloaders)
        # Within a fit, the scores are those that a checkpoint written now would get.
        self._scored = model, loss = self._scored_part(self._finished())
        k, self._lists = self._options.get("top_k"), None
        if k or isinstance(loss, ImplicitLoss | SoftmaxLoss):
            seen = self._seen if self._data is None else own_entries(self._data, self._data.train)
            if seen is not None:
                self._lists = Lists(
                    model, loss, seen, k or _LIST, self._shards, sample=not self.trainer.testing
                )

    def _score(self, scores: Scores, batch: Any, number: int, loader: int | None) -> None:
        scores.turn_to(loader, self._lists)
        if self._layer is None:
            scores.update(*self._scored, batch, self._lists)
        else:
            _layer.score_fills(self, self._layer, scores, batch, self._options["seed"] + number)

    def _end_scoring(self, scores: Scores) -> None:
        if collected := scores.collect(self._lists):
            with self.device:  # Lightning makes its accumulators on the default device
                self.log_dict(collected, prog_bar=True, sync_dist=True, add_dataloader_idx=False)
        scores.release()
        del self._scored, self._lists

    @kept
    def on_predict_start(self) -> None:
        self._check_labels(self.trainer.predict_dataloaders)

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        """Predictions in the units of the data, for indices or for a batch that begins with them.

        For a layer, the batch's samples with their gaps filled.
        """
        if self._layer is not None:
            return self(_layer.with_gaps(batch))
        model, loss = self._scored_part(self._network)
        return in_data_units(loss, predicted(model, indices_of(batch)))
