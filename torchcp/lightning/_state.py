"""The module's arguments, and what it remembers from one fit to the next."""

import copy
import operator
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import torch
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler
from torchmetrics import Metric

from .._base.arguments import check_choice, check_count, check_number
from .._base.modules import is_hooked
from .._base.records import Record
from .._factors.solvers import SOLVERS, check_optimizer
from .._problem.chosen_loss import chosen_loss
from .._tasks import task_for
from .._training.options import USUAL_RATE, Effort, FitOptions, Init, Ridge, Smooth, SolverChoice
from .._training.task import Task
from ..data._observations import Observations
from ..losses._base import traits_of
from ..losses._by_table import TableLosses
from ..losses._described import describe_loss, described_loss
from ..models._fitted_loss import known_loss
from ..models._plain import Holder, core_of, own_forward
from ..optim._base import StopReason
from ._scores import Scores

if TYPE_CHECKING:
    from pytorch_lightning import LightningModule as Base
else:
    Base = object  # the thin class of each namespace adds its own LightningModule

Trainer = Any  # of either namespace


@dataclass
class Memory:
    """What a module holds beside its weights.

    Attributes:
        options: The arguments that are plain data, with the loss as a description.
        code: The arguments that are the user's code, which no checkpoint holds.
        lost: The names of such code that a loaded checkpoint was trained with.
        settled: What "auto" has come to, with the "question" that it answers.
        iterate: The weights that train, where the model holds their finished form.
        optimizer, run: The name of the optimizer's class, and the state of its `Run`, to resume from.
        seen: The last fit's entries, if it scored lists.
    """

    options: Record
    code: Record
    given_loss: nn.Module | Mapping[str, nn.Module] | None
    lost: list[str] = field(default_factory=list)
    settled: Record | None = None
    iterate: Record | None = None
    optimizer: str | None = None
    run: Record | None = None
    seen: Observations | None = None
    rate_was_set: bool = False


class ModuleState(Holder, Base):
    loss: nn.Module | None

    def __init__(
        self,
        model: nn.Module,
        solver: SolverChoice = "auto",
        *,
        loss: nn.Module | dict[str, nn.Module] | None = None,
        init: Init = "auto",
        ridge: Ridge = "auto",
        smooth: Smooth = None,
        l1: Smooth = None,
        tol: float | None = None,
        seed: int = 0,
        learning_rate: float | None = None,
        optimizer: Callable[[Iterable], Optimizer] | None = None,
        scheduler: Callable[[Optimizer], LRScheduler] | None = None,
        scheduler_interval: Literal["auto", "epoch", "step"] = "auto",
        metrics: Mapping[str, Metric] | None = None,
        top_k: int | None = None,
        effort: Effort = "normal",
    ) -> None:
        """
        Args:
            model: A `CP`, `CPAL1`, `CGTF` or `CoupledCP`, or any module that maps (B, N) indices to (B,)
                values. A `CompletionLayer` is trained on samples, and takes the arguments from `seed` on.
                A `Ranker` takes `seed`, `top_k` and `effort`.
            solver: One of those of `fit`. With mini-batches "auto" is "adam".
            loss: As in `fit`. For a `CoupledCP` it may come by table.
            init: The start, as in `fit`. A module that has been fitted goes on from where it is.
            ridge: The penalty on the factors, as in `fit`.
            smooth: Ordered modes along which the factors should be smooth, as in `fit`.
            l1: Modes whose factors should have exact zeros, as in `fit`.
            tol: The solver's tolerance, in place of its default.
            seed: The seed of every random draw.
            learning_rate: For "adam", the step as a share of each parameter's size at the start. By default
                it is 0.05, or that of `fit` where the batches are those of `fit`.
            optimizer: A function from the parameters to any PyTorch optimizer, in place of `solver`.
            scheduler: A function from the optimizer to a scheduler, or to Lightning's mapping around one.
            scheduler_interval: When the scheduler steps. "auto" is after each epoch, but after each step for
                `CyclicLR`, and for a `OneCycleLR` that is longer than the number of epochs.
            metrics: Further torchmetrics by name, logged beside "rmse" and "mae".
            top_k: The length of the lists whose "recall" and "ndcg" are logged, and which `torchcp predict`
                then writes. For a `Ranker`, `ImplicitLoss` and `SoftmaxLoss` they are logged unasked, at 10.
            effort: For a `Ranker`, as in `fit`.
        """
        super().__init__()
        if not callable(solver):
            check_choice(solver, "solver", SOLVERS)
        check_optimizer(solver, optimizer)
        check_choice(scheduler_interval, "scheduler_interval", ("auto", "epoch", "step"))
        if learning_rate is not None:
            learning_rate = check_number(learning_rate, "learning_rate", positive=True)
        options = {
            "solver": "auto" if callable(solver) else str(solver),
            "init": init,
            "ridge": ridge if isinstance(ridge, str) else check_number(ridge, "ridge"),
            "smooth": _plain_strengths(smooth, "smooth"),
            **({} if l1 is None else {"l1": _plain_strengths(l1, "l1")}),
            "tol": None if tol is None else check_number(tol, "tol"),
            "seed": check_count(seed, "seed", 0),
            "learning_rate": learning_rate,
            "scheduler_interval": scheduler_interval,
            "top_k": None if top_k is None else check_count(top_k, "top_k"),
            **({} if effort == "normal" else {"effort": effort}),
        }
        code = {
            "solver": solver if callable(solver) else None,
            "optimizer": optimizer,
            "scheduler": scheduler,
        }
        self.fit_memory = Memory(options, code, loss)
        asked = self.fit_options(loss)
        task = task_for(model, asked)
        task.refuse(*asked.given())
        self.model: Any = model
        keeps_weights = init == "auto" and optimizer is not None and core_of(model) is None
        going_on = init == "keep" or keeps_weights
        self.loss = self.choose_loss(chosen_loss, going_on=going_on) if "loss" in task.takes else None
        self.fit_memory.options["loss"] = None if self.loss is None else describe_loss(self.loss)
        if metrics and traits_of(self.loss).competing:
            raise ValueError("metrics compare values, which SoftmaxLoss does not predict; leave them out")
        self.reason: StopReason | None = None
        self.history: list[float] = []
        with torch.device("cpu"):  # torchmetrics takes no device; Lightning moves them with the model
            self.scores_of_validation = Scores("val_", metrics)
            self.scores_of_test = Scores("test_", metrics)

    @property
    def learning_rate(self) -> float:
        """That of "adam", for the next fit. Lightning's `lr_find` sets it."""
        return self.fit_memory.options["learning_rate"] or USUAL_RATE

    @learning_rate.setter
    def learning_rate(self, rate: float) -> None:
        self.fit_memory.options["learning_rate"] = check_number(rate, "learning_rate", positive=True)
        self.fit_memory.rate_was_set = True

    @property
    def settings(self) -> Record | None:
        settled = self.fit_memory.settled
        return None if settled is None else copy.deepcopy(settled["settings"])

    def fit_options(self, loss: nn.Module | Mapping[str, nn.Module] | None) -> FitOptions:
        options: Record = {**self.fit_memory.options, "loss": loss}
        del options["scheduler_interval"]
        code = self.fit_memory.code
        options["solver"] = code["solver"] or options["solver"]
        return FitOptions(**options, optimizer=code["optimizer"])

    def asking_task(self) -> Task:
        """A task that is not started, for scores and predictions."""
        return task_for(self.trained_network, self.fit_options(self.settled_loss()))

    def choose_loss(self, choose: Callable[..., Any], *, going_on: bool) -> nn.Module:
        given = self.fit_memory.given_loss
        asked = self if traits_of(given).has_open_link and self.overrides("forward") else self.model
        loss = choose(asked, given, going_on=going_on)
        return TableLosses(loss) if isinstance(loss, Mapping) else loss

    def settled_loss(self) -> nn.Module | None:
        """The loss with the width that was chosen for it, or None if it is lost."""
        memory = self.fit_memory
        settled = memory.settled
        if settled and settled["loss"] and settled["question"]["loss"] == memory.options["loss"]:
            return described_loss(settled["loss"])
        if self.loss is None or "loss" in memory.lost:
            return None
        if settled is None and (memory.given_loss is None or traits_of(memory.given_loss).has_open_link):
            # The model may be one that `fit` has trained.
            return self.choose_loss(chosen_loss, going_on=known_loss(self.model) is not None)
        return self.loss

    def overrides(self, method: str) -> bool:
        """Whether a subclass or the instance has its own. Lightning's compiled copy of ours is not."""
        own = vars(self).get(method)
        rebound = getattr(own, "__func__", None) is getattr(type(self), method)  # as DDP leaves `forward`
        if own is not None and not (rebound or self.is_compiled):
            return True
        owner = next(kind for kind in type(self).__mro__ if method in vars(kind))
        return owner.__module__.partition(".")[0] not in ("torchcp", "lightning", "pytorch_lightning")

    @property
    def is_compiled(self) -> bool:
        return bool(getattr(self, "_compiler_ctx", None))

    @property
    def trained_network(self) -> nn.Module:
        """What is trained and asked: the model, or this module if its `forward` is not just the model's."""
        known = {
            *self.model.parameters(),
            *(self.loss.parameters() if isinstance(self.loss, nn.Module) else ()),
        }
        adds = self.overrides("forward") or is_hooked(self) or not known.issuperset(self.parameters())
        over_indices = self.loss is not None
        compiles_it = self.is_compiled and over_indices and own_forward(self.model)
        return self if adds or compiles_it else self.model


def _plain_strengths(given: Smooth, name: str) -> object:
    """The same choice without NumPy's numbers, which `weights_only` would refuse."""

    def mode(key: Any) -> int | str:
        return str(key) if isinstance(key, str) else operator.index(key)

    if isinstance(given, Mapping):
        return {mode(key): s if s == "auto" else check_number(s, name) for key, s in given.items()}
    if isinstance(given, Iterable) and not isinstance(given, str):
        return [mode(key) for key in given]
    return None if given is None else [mode(given)]
