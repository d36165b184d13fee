"""The hooks that train and score, which both of Lightning's namespaces share."""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from .._base import ConvergenceWarning, warn, wide
from .._problem import Problem
from ..fitting import after_fit, make_solver, prepare, resume, training_mode, value_of
from ..losses import in_data_units
from ..models import CP, CoupledCP, Sharing, name_modes
from ..optim import Solver, StopReason, SweepSolver
from . import _checkpoint, _gradients, _minibatch
from ._batches import Batch
from ._data import DataHooks, differ, own_entries, own_train
from ._scores import Scores
from ._state import ModuleState

_SAME_VALUE = 1e-6  # as far as the rounding of another thread count or device may move the objective


class ModuleHooks(ModuleState):
    _configured: Problem | None = None

    def forward(self, indices: Any) -> Tensor:
        """The model's output at zero-based coordinates: (..., N) -> (...)."""
        return self.model(indices)

    def setup(self, stage: str) -> None:
        self._forget_run()  # a fit that raised has left its own
        if stage == "fit":
            self._iterate, self._optimizer_name = None, None
            self._check_fit()
            if self._data.val_dataloader is None:  # or `scale_batch_size` would ask it for batches
                vars(self)["validation_step"] = None

    def _forget_run(self) -> None:
        self._hold(None)
        self._configured = None
        vars(self).pop("validation_step", None)

    def _check_fit(self) -> None:
        if not isinstance(self.trainer.datamodule, DataHooks):  # type: ignore[attr-defined]
            raise TypeError(
                "a CompletionModule needs all of the entries, not a loader; "
                "call trainer.fit(module, datamodule=CompletionDataModule(train))"
            )
        if self.trainer.precision in ("16-true", "bf16-true"):
            raise ValueError(
                f'precision="{self.trainer.precision}" leaves the factors too few digits for any solver; '
                'use "32-true", or "bf16-mixed" with solver="adam"'
            )
        if self._lost:
            raise ValueError(
                f"the checkpoint was trained with your own {' and '.join(self._lost)}, which it cannot hold; "
                f"to fit further, pass {self._lost[0]}= to load_from_checkpoint"
            )
        # Before any question is compared, and before DDP takes stock of the parameters.
        if isinstance(self.model, CoupledCP):
            self._check_coupled()
            Sharing(self.model).expect_graphs(self._data.graphs or ())
        else:
            name_modes(self.model, self._data.labels or self.model.labels)
        if self._names_a_solver:
            self._check_line_search()
        elif self._options.get("l1"):
            raise ValueError(
                'gradient steps never reach the exact zeros of l1; use solver="auto" without batch_size'
            )

    def _check_coupled(self) -> None:
        if self._data.batch_size is not None or self._options["solver"] == "adam":
            raise ValueError('coupled tables are fitted whole; use solver="auto" without batch_size')
        if self._data.coupled and next(iter(self._data.coupled.tables)) != (
            first := next(iter(self.model.shape))
        ):
            raise ValueError(
                f"scores are of the model's first table, {first!r}; list it first in the data too"
            )

    @property
    def _data(self) -> DataHooks:
        return self.trainer.datamodule  # type: ignore[attr-defined]

    @property
    def _names_a_solver(self) -> bool:
        name = self._options["solver"]
        if name != "auto" or self._code["solver"] is not None:
            return name != "adam"
        return self._code["optimizer"] is None and self._data.batch_size is None

    def _check_line_search(self) -> None:
        """Refuse what would break a method that compares exact values of one fixed objective."""
        trainer = self.trainer
        conflicts = {
            f'precision="{trainer.precision}"': trainer.precision not in ("32-true", "64-true"),
            "batch_size": self._data.batch_size is not None,
            "gradient_clip_val": bool(trainer.gradient_clip_val),
            "accumulate_grad_batches": trainer.accumulate_grad_batches != 1,
        }
        for setting in (setting for setting, is_set in conflicts.items() if is_set):
            raise ValueError(
                f"{setting} does not suit this solver: a line search or a closed-form sweep needs the exact "
                "objective over all entries, and no mixed precision or mini-batch gives that; "
                'leave the setting out, or use solver="adam"'
            )

    def configure_optimizers(self) -> Any:
        # This is the first hook to find the model on its device, in its dtype and alike on all ranks.
        if self.trainer.world_size > 1 and not isinstance(self.trainer.model, DistributedDataParallel):
            raise ValueError('every rank needs the whole model; use strategy="ddp"')
        problem = self._prepare()
        optimizer = self._make_optimizer(problem)
        name = type(optimizer).__name__
        if self._optimizer_name not in (None, name):
            raise ValueError(
                f"the checkpoint holds the state of {self._optimizer_name}, not of {name}; "
                "to change the solver, fit load_from_checkpoint(path, solver=...) without ckpt_path"
            )
        self._optimizer_name = name
        self._hold(problem)
        self._configured = problem
        if self._code["scheduler"] is None:
            return optimizer
        if isinstance(optimizer, Solver):
            raise ValueError(f"{name} has no learning rate; leave scheduler out")
        schedule: dict[str, Any] = {"scheduler": self._code["scheduler"](optimizer)}
        if isinstance(schedule["scheduler"], ReduceLROnPlateau):
            schedule["monitor"] = "train_loss" if self._data.validation is None else "val_loss"
        return {"optimizer": optimizer, "lr_scheduler": schedule}

    def _prepare(self) -> Problem:
        data, options, distributed = self._data, self._options, self.trainer.world_size > 1
        train, fitted = own_train(data), self._settled is not None
        if fitted:
            self._check_labels()
        solver = (self._code["solver"] or options["solver"]) if self._names_a_solver else None
        if self._settled is not None and self._settled["question"] == self._question():
            samples = (callable(solver) or solver in ("auto", "gibbs")) and options["tol"] is None
            return resume(
                self.model,
                train,
                data.graphs,
                self._settled_loss(),
                self._settled["settings"],
                features=data.features,
                pilot_seed=self._settled.get("pilot_seed") if samples else None,
                distributed=distributed,
            )
        problem = prepare(
            self.model,
            train,
            data.graphs,
            self.loss,
            features=data.features,
            solver=solver,
            minimise=options["tol"] is not None,
            init="keep" if fitted else options["init"],
            ridge=options["ridge"],
            smooth=options["smooth"],
            l1=options.get("l1"),
            validation=None if data.validation is None else own_entries(data, data.validation),
            seed=options["seed"],
            distributed=distributed,
        )
        self._settle(problem)
        return problem

    def _make_optimizer(self, problem: Problem) -> Optimizer:
        options, sparse = self._options, bool(self.model.sparse and self._data.batch_size)
        if self._names_a_solver:
            return make_solver(
                self._code["solver"] or options["solver"], problem, options["tol"], seed=options["seed"]
            )
        if self._data.batch_size is not None:
            problem.entries.squares.release()  # only the start had a use for sorted entries
        if sparse:
            _minibatch.check_sparse(problem)
        if self._code["optimizer"] is None:
            fused = not self.trainer.gradient_clip_val  # under mixed precision Lightning would not clip
            return _minibatch.relative_adam(problem, options["learning_rate"], sparse=sparse, fused=fused)
        optimizer = self._code["optimizer"]([p for p in self.model.parameters() if p.requires_grad])
        if isinstance(optimizer, Solver | torch.optim.LBFGS):
            self._check_line_search()
            if self.model.nonnegative:
                raise ValueError('a line search must know the bounds of this model; use solver="lbfgs"')
        return optimizer

    def _check_labels(self) -> None:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if isinstance(data, DataHooks) and differ(self.model.labels, data.labels):
            raise ValueError(
                "the data is coded with other labels than the model was fitted to; "
                "read it with labels=module.model.labels"
            )

    @property
    def _running(self) -> Problem:
        assert self._problem is not None
        return self._problem

    def on_train_start(self) -> None:
        self._hold(self._configured)  # a tuner trains several times within one fit
        for group in self.trainer.optimizers[0].param_groups:
            if group.get("lr") == self.learning_rate and not self._finding_a_rate:  # as `lr_find` leaves it
                group["lr"] *= group.get("size", 1.0)
        if self._iterate is not None:
            self.model.load_state_dict(self._iterate["weights"])
        self._iterate, self.reason = None, None
        self._epoch_losses.clear()
        solver = self.trainer.optimizers[0]
        if isinstance(solver, Solver) and solver.value is not None:  # resumed
            if not math.isclose(value_of(self._running), solver.value, rel_tol=_SAME_VALUE):
                solver.state.clear()  # what it remembers is of another problem
            self._heed(solver)
        settings = {name: str(value) for name, value in self._running.settings().items()}
        for logger in self.loggers:
            chosen = {"solver": self._optimizer_name, "loss": repr(self._running.loss), **settings}
            logger.log_hyperparams({**self.model.describe(), **chosen, "ridge": self._running.ridge})

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        if isinstance(self.trainer.optimizers[0], SweepSolver):  # it evaluates the objective by itself
            return torch.zeros((), device=self.device, requires_grad=True)
        if self._data.batch_size is None:
            return self._running.value()
        batches = len(self.trainer.train_dataloader) * self.trainer.world_size  # type: ignore[arg-type]
        return _minibatch.estimate(self._running, batch, batches)

    def optimizer_step(
        self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Callable[[], Any] | None = None
    ) -> None:
        with contextlib.ExitStack() as stack:
            # The whole objective sums its gradients over the ranks, and DDP cannot average sparse ones.
            if self.trainer.world_size > 1 and (self._data.batch_size is None or self.model.sparse):
                stack.enter_context(self.trainer.model.no_sync())  # type: ignore[union-attr, operator]
            if self._finding_a_rate:
                stack.enter_context(_gradients.rates_as_shares(self.trainer.optimizers[0]))
            optimizer.step(closure=optimizer_closure)
        if isinstance(solver := self.trainer.optimizers[0], Solver):
            self._record(solver.value, self.global_step)  # which has yet to count this step
            self._heed(solver)
        else:
            self.model.project_()

    @property
    def _finding_a_rate(self) -> bool:
        schedulers = (config.scheduler for config in self.trainer.lr_scheduler_configs)
        return any(type(each).__module__.endswith("tuner.lr_finder") for each in schedulers)

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        if self.model.sparse and self._data.batch_size is not None and self.trainer.world_size > 1:
            _gradients.average(self.model.parameters(), self._running.entries.shards)

    def configure_gradient_clipping(
        self,
        optimizer: Optimizer,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        if self.model.sparse and gradient_clip_val:
            _gradients.clip(
                self.model.parameters(), gradient_clip_val, by_norm=gradient_clip_algorithm != "value"
            )
        else:
            self.clip_gradients(optimizer, gradient_clip_val, gradient_clip_algorithm)

    def _heed(self, solver: Solver) -> None:
        self.reason = solver.reason
        self.trainer.should_stop |= solver.reason is not None

    def on_train_batch_end(self, outputs: Any, batch: Batch, batch_idx: int) -> None:
        trainer = self.trainer
        if isinstance(trainer.optimizers[0], Solver):
            return
        self._epoch_losses.append(outputs["loss"] * trainer.accumulate_grad_batches)
        interval = trainer.log_every_n_steps  # type: ignore[attr-defined]
        if self.loggers and trainer.global_step % interval == 0:
            self._report("batch_loss", float(self._epoch_losses[-1]), self.global_step - 1)

    def on_train_epoch_end(self) -> None:
        if self._epoch_losses:
            mean = wide(torch.stack(self._epoch_losses)).mean()
            self._epoch_losses.clear()
            self._record(
                self._running.entries.shards.total(mean) / self.trainer.world_size, self.global_step - 1
            )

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

    def on_train_end(self) -> None:
        problem, trainer = self._running, self.trainer
        iterate = _checkpoint.snapshot(self.model)
        self._finish(self.model)
        self._iterate = _checkpoint.pair(iterate, self.model.state_dict())
        self._hold(None)
        self.model.zero_grad()
        cut_short = trainer.should_stop or trainer.fast_dev_run  # type: ignore[attr-defined]
        if isinstance(trainer.optimizers[0], Solver) and not cut_short:
            self.reason = self.reason or StopReason.MAX_ITERATIONS
        if self.reason is not None and not self.reason.converged:
            warn(
                f"the fit did not converge: it stopped at {self.reason} after {len(self.history)} "
                "iterations; raise max_epochs or tol",
                ConvergenceWarning,
            )
        with training_mode(self.device):
            after_fit(problem, self.reason or StopReason.MAX_ITERATIONS, history=[])

    def teardown(self, stage: str) -> None:
        self._forget_run()

    def on_validation_epoch_start(self) -> None:
        self._begin_scoring(self._validation_scores)

    def validation_step(self, batch: Sequence[Tensor | None], batch_idx: int) -> None:
        self._validation_scores.update(*self._scored, batch)

    def on_validation_epoch_end(self) -> None:
        self._end_scoring(self._validation_scores)

    def on_test_epoch_start(self) -> None:
        self._begin_scoring(self._test_scores)

    def test_step(self, batch: Sequence[Tensor | None], batch_idx: int) -> None:
        self._test_scores.update(*self._scored, batch)

    def on_test_epoch_end(self) -> None:
        self._end_scoring(self._test_scores)

    def _begin_scoring(self, scores: Scores) -> None:
        scores.reset()
        if self._problem is None:
            self._check_labels()
        # Within a fit, the scores are those that a checkpoint written now would get.
        model: CP = self.model if self._problem is None else self._finished()
        self._scored = self._scored_part(model)

    def _end_scoring(self, scores: Scores) -> None:
        with self.device:  # Lightning makes its accumulators on the default device
            self.log_dict(scores.collect(), prog_bar=True, sync_dist=True)
        scores.release()
        del self._scored

    def on_predict_start(self) -> None:
        self._check_labels()

    def predict_step(self, batch: Tensor | Sequence[Tensor | None], batch_idx: int = 0) -> Tensor:
        """Predictions in the units of the data, for indices or for a batch that begins with them."""
        indices = batch if isinstance(batch, Tensor) else batch[0]
        model, loss = self._scored_part(self.model)
        return in_data_units(loss, model.predict(indices))
