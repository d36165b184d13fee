"""From the module's arguments and the Trainer's data to a problem and its optimizer."""

from typing import Any

import torch
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer

from .._factors.epochs import Epochs
from .._factors.minibatch import check_sparse, relative_adam
from .._factors.options import FitOptions
from .._factors.solvers import is_stepwise, make_solver
from .._factors.steps import prepare, resume
from .._problem.problem import Problem
from ..data._matching import is_miscoded
from ..losses._softmax import SoftmaxLoss
from ..losses._squared import ImplicitLoss
from ..models._coupled import CoupledCP
from ..models._parts import bounded_parameters, name_modes
from ..models._plain import core_of, domain, set_domain
from ..models._sharing import Sharing
from ..optim._base import Solver
from . import _layer
from ._batches import BatchError
from ._data import DataHooks, differ
from ._feed import Feed, is_batched, loader_feed, module_feed, observations_in
from ._kept import kept
from ._schedule import schedule_of
from ._state import ModuleState

_USUAL_SIZE = 0.02  # of a network's weights, so that the default rate is Adam's own


class ModuleSetup(ModuleState):
    _is_configured = False
    _configured: Problem | None = None  # which stays None if the batches are not entries
    _batched = False

    @kept
    def setup(self, stage: str) -> None:
        self._forget_run()  # a fit that raised has left its own
        for step in ("training_step", "validation_step", "test_step", "predict_step"):
            if self._is_compiled and not self._overrides(step):  # ours keep books; `forward` stays compiled
                vars(self).pop(step, None)
        if stage == "fit":
            self._iterate, self._optimizer_name = None, None
            self._check_fit()
            if self._data is not None and self._data.val_dataloader is None:
                vars(self)["validation_step"] = None  # or `scale_batch_size` would ask it for batches

    @kept
    def on_fit_start(self) -> None:
        # Lightning restores its loops only after this. A loader that was built for `configure_optimizers`,
        # as by `estimated_stepping_batches`, would miss its saved position, and so is built again.
        if self.trainer.ckpt_path is not None:
            self.trainer.fit_loop._combined_loader = None  # noqa: SLF001

    @kept
    def teardown(self, stage: str) -> None:
        self._forget_run()

    def _forget_run(self) -> None:
        self._problem, self._configured, self._is_configured = None, None, False
        if vars(self).get("validation_step", True) is None:
            del self.validation_step

    @property
    def _data(self) -> DataHooks | None:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        return data if isinstance(data, DataHooks) else None

    def _check_fit(self) -> None:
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
        if self._layer is not None:
            if self._data is not None:
                raise TypeError("a CompletionLayer takes samples; pass a DataLoader or a SampleDataModule")
            if self._adds_to_the_model and not self._overrides("training_step"):
                raise ValueError(
                    "training minimises the layer's own loss, which knows nothing of this module's forward, "
                    "hooks or further parameters; write a training_step that uses them"
                )
        # Before any question is compared, and before DDP takes stock of the parameters.
        if isinstance(core := core_of(self.model), CoupledCP):
            self._check_coupled(core)
        elif core is not None:
            name_modes(core, (self._data and self._data.labels) or core.labels)

    def _check_coupled(self, model: CoupledCP) -> None:
        if (data := self._data) is None:
            raise TypeError("coupled tables come by name; pass datamodule=CompletionDataModule(tables)")
        if is_batched(data) or self._options["solver"] == "adam":
            raise ValueError('coupled tables are fitted whole; use solver="auto" without batch_size')
        if data.coupled and next(iter(data.coupled.tables)) != (first := next(iter(model.shape))):
            raise ValueError(
                f"scores are of the model's first table, {first!r}; list it first in the data too"
            )
        Sharing(model).expect_graphs(data.graphs or ())

    def _check_labels(self, loaders: Any) -> None:
        """Batches come as indices, which must mean what they meant in the model's fit."""
        labels = domain(self.model)[1]
        if self._data is not None:
            wrong = differ(labels, self._data.labels)
        else:
            wrong = any(is_miscoded(labels, each.labels) for each in observations_in(loaders))
        if wrong:
            raise ValueError(
                "the data is coded with other labels than the model was fitted to; "
                "read it with labels=module.model.labels"
            )

    def _check_line_search(self) -> None:
        """Refuse what would break a method that compares exact values of one fixed objective."""
        trainer = self.trainer
        conflicts = {
            f'precision="{trainer.precision}"': trainer.precision not in ("32-true", "64-true"),
            "batch_size": self._batched,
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
        problem = self._configure(own_optimizer=self._code["optimizer"] is not None)
        optimizer = self._free_optimizer() if problem is None else self._make_optimizer(problem)
        name = type(optimizer).__name__
        if self._optimizer_name not in (None, name):
            raise ValueError(
                f"the checkpoint holds the state of {self._optimizer_name}, not of {name}; "
                "to change the solver, fit load_from_checkpoint(path, solver=...) without ckpt_path"
            )
        self._optimizer_name = name
        if self._code["scheduler"] is None:
            if self._layer is None or self._code["optimizer"] is not None:
                return optimizer
            schedule = _layer.default_schedule(optimizer, self.trainer.estimated_stepping_batches)
            return {"optimizer": optimizer, "lr_scheduler": schedule}
        if isinstance(optimizer, Solver):
            raise ValueError(f"{name} has no learning rate; leave scheduler out")
        interval = self._options.get("scheduler_interval", "auto")
        schedule = schedule_of(self._code["scheduler"](optimizer), interval, self.trainer)
        return {"optimizer": optimizer, "lr_scheduler": schedule}

    def _configure(self, *, own_optimizer: bool) -> Problem | None:
        """Read the entries, start the model and settle the penalties."""
        if self.trainer.world_size > 1 and not isinstance(self.trainer.model, DistributedDataParallel):
            raise ValueError('every rank needs the whole model; use strategy="ddp"')
        self._problem, feed = None, self._feed()
        self._batched = feed is None or feed.batched
        solver = None if own_optimizer else self._solver
        if solver is not None:
            self._check_line_search()
        elif self._options.get("l1"):
            raise ValueError(
                'gradient steps never reach the exact zeros of l1; use solver="auto" without batch_size'
            )
        if feed is not None:
            self._problem, self._sees_all = self._prepare(feed, solver, own_optimizer), feed.whole
        self._configured, self._is_configured = self._problem, True
        return self._problem

    @property
    def _solver(self) -> Any:
        """The solver of `fit` that was chosen, or None for the steps of a PyTorch optimizer."""
        choice = self._code["solver"] or self._options["solver"]
        steps = choice == "adam" or (choice == "auto" and (self._batched or self._code["optimizer"]))
        return None if steps else choice

    def _feed(self) -> Feed | None:
        """None if the batches are samples, or in a form that only a subclass's `training_step` knows."""
        if self._layer is not None:
            return None
        if self._data is not None:
            return module_feed(self._data)
        needs_all = core_of(self.model) is not None or self._options["ridge"] not in ("auto", 0)
        needs_all |= "top_k" in self._options or isinstance(self.loss, SoftmaxLoss)
        try:
            return loader_feed(self.trainer, self.model, needs_all=needs_all)
        except BatchError:
            if not self._overrides("training_step"):
                raise
            return None

    def _prepare(self, feed: Feed, solver: Any, own_optimizer: bool) -> Problem:
        options, fitted, distributed = self._options, self._settled is not None, self.trainer.world_size > 1
        if fitted:
            self._check_labels(self.trainer.train_dataloader)
        if self._settled is not None and self._settled["question"] == self._question():
            samples = (callable(solver) or solver in ("auto", "gibbs")) and options["tol"] is None
            pilot_seed = self._settled.get("pilot_seed") if samples else None
            given = FitOptions(
                graphs=feed.graphs, loss=self._settled_loss(), features=feed.features, distributed=distributed
            )
            return resume(self._network, feed.train, given, self._settled["settings"], pilot_seed)
        init, ridge, known = options["init"], options["ridge"], domain(self.model)
        if fitted or (init == "auto" and own_optimizer and core_of(self.model) is None):
            init = "keep"  # the user's learning rate is meant for the weights as they are
        if not feed.whole:
            if (
                ridge not in ("auto", 0)
                or options["smooth"]
                or isinstance(self.loss, ImplicitLoss | SoftmaxLoss)
            ):
                raise ValueError(
                    "ridge, smooth, ImplicitLoss and SoftmaxLoss depend on all entries, and this loader has "
                    "no length; leave them out, and give the optimizer a weight_decay"
                )
            init, ridge = "random" if init == "auto" and core_of(self.model) is not None else init, 0.0
        given = FitOptions(
            graphs=feed.graphs,
            loss=self.loss,
            features=feed.features,
            solver=solver,
            minimise=options["tol"] is not None,
            init=init,
            ridge=ridge,
            smooth=options["smooth"],
            l1=options.get("l1"),
            validation=feed.validation,
            seed=options["seed"],
            distributed=distributed,
            advise=feed.whole,
        )
        problem = prepare(self._network, feed.train, given)
        if not feed.whole and feed.train.labels is None:  # the first batches need not reach the last slices
            set_domain(self.model, *known)
        self._settle(problem)
        return problem

    def _make_optimizer(self, problem: Problem) -> Optimizer:
        options, solver = self._options, self._solver
        if solver is not None and not is_stepwise(solver, problem):
            made = make_solver(solver, problem, options["tol"], seed=options["seed"])
            return made.optimizer if isinstance(made, Epochs) else made
        if self._batched:
            problem.entries.squares.release()  # only the start had a use for sorted entries
        if sparse := self._has_sparse_steps:
            check_sparse(problem)
        if self._code["optimizer"] is None:
            fused = not self.trainer.gradient_clip_val  # under mixed precision Lightning would not clip
            sparse = sparse and not problem.openness
            return relative_adam(problem, options["learning_rate"], sparse=sparse, fused=fused)
        return self._own_optimizer(problem.trainable())

    def _free_optimizer(self) -> Optimizer:
        """For batches that are not entries, of whose scale nothing is known."""
        parameters = [parameter for parameter in self.parameters() if parameter.requires_grad]
        if self._code["optimizer"] is not None:
            return self._own_optimizer(parameters)
        if self._layer is not None:
            return _layer.default_optimizer(self, self.learning_rate)
        rate = self.learning_rate * _USUAL_SIZE
        return torch.optim.Adam([{"params": parameters, "lr": rate, "size": _USUAL_SIZE}])

    def _own_optimizer(self, parameters: list[Any]) -> Optimizer:
        optimizer = self._code["optimizer"](parameters)
        if isinstance(optimizer, Solver | torch.optim.LBFGS):
            self._check_line_search()
            if bounded_parameters(self):
                raise ValueError('a line search must know the bounds of this model; use solver="lbfgs"')
        elif self._rate_was_set:
            for group in optimizer.param_groups:
                group["lr"] = self.learning_rate
        return optimizer

    @property
    def _has_sparse_steps(self) -> bool:
        return bool(self._batched and getattr(core_of(self.model), "sparse", ()))
