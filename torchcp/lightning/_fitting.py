"""One fit under a Trainer: a task, its optimizer and its run."""

import copy
import dataclasses
import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer

from .._base.modules import seeded, snapshot, uncompiled
from .._base.records import Record
from .._base.warnings import ConvergenceWarning, warn
from .._tasks import task_for
from .._training.batches import BatchError
from .._training.context import solver_context
from .._training.loop import Run
from .._training.task import Task, check_finite
from ..models._parts import model_copy
from ..optim._base import Solver, StopReason
from . import _checkpoint
from ._feed import check_labels, entry_data, feed_of
from ._free import FreeTask
from ._schedule import schedule_of
from ._state import ModuleState

_STEP_HOOKS = ("training_step", "backward", "optimizer_step", "optimizer_zero_grad")


class Fitting:
    """Making one reads the data, starts the model and settles the penalties.

    Args:
        own_optimizer: Whether a subclass's `configure_optimizers` has made the optimizer.
    """

    run: Run

    def __init__(self, module: ModuleState, *, own_optimizer: bool) -> None:
        trainer = module.trainer
        if trainer.world_size > 1 and not isinstance(trainer.model, DistributedDataParallel):
            raise ValueError('every rank needs the whole model; use strategy="ddp"')
        self._module = module
        self._memory = module.fit_memory
        self.own_optimizer = own_optimizer
        try:
            self._start()
        except BatchError:
            if not module.overrides("training_step"):
                raise
            self.task: Task = FreeTask(module, module.fit_options(None))
            self.task.start(self._feed)
        self.makes_batches = self._feed.driven_by is None

    def _start(self) -> None:
        module = self._module
        settled = self._memory.settled
        if settled is not None and settled["question"] != self._question():
            options = dataclasses.replace(module.fit_options(module.loss), init="keep")
            settled = None
        else:
            options = module.fit_options(module.loss if settled is None else module.settled_loss())
        self.task = task_for(module.trained_network, options)
        self._feed = feed_of(module, self.task, own_optimizer=self.own_optimizer)
        if self._memory.settled is not None:
            check_labels(module, module.trainer.train_dataloader)
        if settled is not None:
            self.task.resume(self._feed, settled)
            return
        self.task.start(self._feed)
        found = self.task.settled()
        self._memory.settled = None if found is None else {"question": self._question(), **found}

    def _question(self) -> Record:
        """All that settled penalties depend on, beside the data."""
        options = self._memory.options
        asked: Record = {name: options[name] for name in ("loss", "ridge", "smooth", "l1") if name in options}
        sampled = {"sampled": True} if options["solver"] == "gibbs" else {}
        return {"model": _checkpoint.description(self._module.model), **asked, **sampled}

    def configured(self) -> Optimizer | Record:
        """What `configure_optimizers` returns."""
        memory = self._memory
        optimizer = self.task.optimizer()
        name = type(optimizer).__name__
        if memory.optimizer not in (None, name):
            raise ValueError(
                f"the checkpoint holds the state of {memory.optimizer}, not of {name}; "
                "to change the solver, fit load_from_checkpoint(path, solver=...) without ckpt_path"
            )
        if memory.rate_was_set and memory.code["optimizer"] is not None:
            for group in optimizer.param_groups:
                group["lr"] = self._module.learning_rate
        self.attach([optimizer])
        trainer = self._module.trainer
        if memory.code["scheduler"] is not None:
            if self.run.solver is not None:
                raise ValueError(f"{name} has no learning rate; leave scheduler out")
            made = memory.code["scheduler"](optimizer)
            schedule = schedule_of(made, memory.options["scheduler_interval"], trainer)
        elif self.task.rate is not None:
            steps = self.run.steps if self.makes_batches else trainer.estimated_stepping_batches
            scheduler = self.task.rate.scheduler(optimizer, steps if steps >= 0 else math.inf)
            schedule = {"scheduler": scheduler, "interval": "step"}
        else:
            return optimizer
        return {"optimizer": optimizer, "lr_scheduler": schedule}

    def attach(self, optimizers: Sequence[Optimizer]) -> None:
        self._memory.optimizer = type(optimizers[0]).__name__
        self.run = self._new_run(optimizers[0])
        self._first_state = copy.deepcopy(self.run.state_dict())
        for optimizer in optimizers:
            if not isinstance(optimizer, Solver):
                optimizer.register_step_post_hook(lambda *_: self.task.after_step())

    def _new_run(self, optimizer: Optimizer) -> Run:
        trainer = self._module.trainer
        replay = self._feed.inexact is None and not any(map(self._module.overrides, _STEP_HOOKS))
        return Run(
            self.task, optimizer, distributed=trainer.world_size > 1, steps=self._steps(), replay=replay
        )

    def _steps(self) -> float:
        """On the task's own batches, `max_steps` is the `max_iter` of `fit`, and a rate falls to the end."""
        trainer = self._module.trainer
        if not self.makes_batches:
            return math.inf
        usual = math.inf if self.task.rate is None else self.task.steps
        epochs = math.inf if trainer.max_epochs in (None, -1) else trainer.max_epochs
        return min(usual if trainer.max_steps < 0 else trainer.max_steps, epochs * self.task.epoch)

    def begin(self) -> None:
        """Go on from a checkpoint, or else from the start. A tuner's trial may have taken steps since."""
        module, memory = self._module, self._memory
        if memory.iterate is not None and self.task.finishes_apart:
            uncompiled(module.model).load_state_dict(memory.iterate["weights"])
        self.run = self._new_run(module.trainer.optimizers[0])
        self.run.load_state_dict(memory.run or copy.deepcopy(self._first_state))
        memory.iterate = None
        memory.run = None
        memory.seen = self.task.seen if entry_data(module.trainer) is None else None
        self.run.check_memory()
        if self.run.steps == 0:
            self.run.reason = StopReason.MAX_ITERATIONS
        self._heed()
        chosen = {**(_checkpoint.description(module.model) or {}), "solver": memory.optimizer}
        if memory.settled is not None:
            settings = memory.settled["settings"]
            chosen |= {name: str(value) for name, value in settings.items()}
            chosen |= {"loss": repr(module.settled_loss()), "ridge": settings.get("ridge")}
        for logger in module.loggers:
            logger.log_hyperparams(chosen)

    def loss(self, batch: object, *, steady: bool) -> Tensor:
        """With `steady`, its value is free of the batches' noise, which hides the fall at small rates."""
        device = self._module.device
        if self.run.sweeps:
            return torch.zeros((), device=device, requires_grad=True)
        batch = None if self.makes_batches else batch
        value = self.run.loss(self._module.trainer.fit_loop.total_batch_idx, batch)
        if not steady or self.task.whole:
            return value
        self._steady_batch = getattr(self, "_steady_batch", batch)
        with torch.no_grad(), seeded(0, device):
            level = self.task.steady_loss(self._steady_batch)
        return value - value.detach() + level

    def end_batch(self, loss: Tensor | None) -> None:
        trainer = self._module.trainer
        if loss is not None and self.run.solver is None:
            if trainer.accumulate_grad_batches > 1:
                loss = loss * trainer.accumulate_grad_batches
            if self._module.loggers and trainer.global_step % trainer.log_every_n_steps == 0:  # type: ignore[attr-defined]
                self._report("batch_loss", float(loss.detach()))
        self._note(self.run.record(trainer.fit_loop.total_batch_idx, loss, own_batches=self.makes_batches))
        self._heed()

    def end_epoch(self) -> None:
        if not self.makes_batches:
            self._note(self.run.end_epoch())

    def _note(self, objective: float | None) -> None:
        if objective is not None:
            check_finite(objective)
            self._module.history.append(objective)
            self._report("train_loss", objective)

    def _heed(self) -> None:
        self._module.reason = self.run.reason
        self._module.trainer.should_stop |= self.run.reason is not None

    def _report(self, name: str, value: float) -> None:
        """What `log` does, but in float64 and without its cost, which a fast iteration would feel."""
        trainer = self._module.trainer
        score = torch.tensor(value, dtype=torch.float64, device="cpu")
        trainer.callback_metrics[name] = score
        trainer.logged_metrics[name] = score
        trainer.progress_bar_metrics[name] = value
        for logger in trainer.loggers:
            logger.log_metrics({name: value, "epoch": trainer.current_epoch}, step=trainer.global_step - 1)

    def finished(self, weights: Mapping[str, Tensor] | None = None) -> nn.Module:
        """The network, or a copy of it perhaps with these weights, as the fit would hand it back now."""
        model = self.task.model
        with solver_context(self._module.device):
            if self.task.finishes_apart:
                model = model_copy(uncompiled(self._module.model))
                if weights is not None:
                    model.load_state_dict(weights)
            self.task.finish(model, self.run.optimizer)
        return model

    def end(self) -> None:
        module, trainer = self._module, self._module.trainer
        self._memory.run = copy.deepcopy(self.run.state_dict())
        model = uncompiled(module.model)
        iterate = snapshot(model) if self.task.finishes_apart else None
        with solver_context(module.device):
            self.task.finish(self.task.model, self.run.optimizer)
        if iterate is not None:
            self._memory.iterate = _checkpoint.pair(iterate, model.state_dict())
        module.zero_grad()
        cut_short = trainer.should_stop or trainer.fast_dev_run  # type: ignore[attr-defined]
        if self.run.solver is not None and not cut_short:
            module.reason = module.reason or StopReason.MAX_ITERATIONS
        if self.run.solver is not None and module.reason is not None and not module.reason.converged:
            warn(
                f"the fit did not converge: it stopped at {module.reason} after {len(module.history)} "
                "iterations; raise max_epochs or tol",
                ConvergenceWarning,
            )
        reason = module.reason or (StopReason.MAX_ITERATIONS if cut_short else None)
        with solver_context(module.device):
            reviewed = self.task.review(reason, [])
        if reviewed is not reason:
            module.reason = reviewed
