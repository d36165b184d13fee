"""The module's arguments and what it has learnt, and their way into and out of checkpoints."""

import copy
import inspect
import operator
from collections.abc import Callable, Iterable, Mapping
from typing import IO, TYPE_CHECKING, Any, Literal, Self

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler
from torchmetrics import Metric

from .._base.arguments import check_choice, check_count, check_number
from .._base.modules import first_parameter, is_hooked, uncompiled
from .._factors.options import Init, Ridge, Smooth, refuse_for
from .._factors.prepare import solver_context
from .._factors.solvers import SOLVERS, SolverChoice, check_optimizer
from .._factors.steps import finish
from .._layer.layer import CompletionLayer
from .._problem.checks import check_model
from .._problem.chosen_loss import chosen_loss, linked_loss
from .._problem.problem import Problem
from ..data._labels import Labels
from ..data._observations import Observations
from ..io._contents import PathLike
from ..io._saved import is_constrained_or_coupled
from ..losses._by_table import TableLosses
from ..losses._described import describe_loss, described_loss, has_rates
from ..losses._hooks import has_open_link
from ..losses._softmax import SoftmaxLoss
from ..models._coupled import CoupledCP
from ..models._cp import CP
from ..models._fitted_loss import known_loss, note_loss
from ..models._learned import set_slice_priors, slice_priors
from ..models._parts import model_copy
from ..models._plain import Holder, core_of, domain, own_forward, set_domain
from ..optim._base import StopReason
from ..optim._blocks import SweepSolver
from ..optim._gibbs import last_draw
from . import _checkpoint
from ._checkpoint import Record
from ._kept import Keeper, is_overridden, kept
from ._scores import Scores

if TYPE_CHECKING:
    from pytorch_lightning import LightningModule as Base
else:
    Base = object  # the thin class of each namespace adds its own LightningModule


class ModuleState(Keeper, Holder, Base):
    _problem: Problem | None = None  # that of a running fit
    _sees_all = True  # whether it has all entries, or only a loader's first
    _rate_was_set = False
    _rate_sample: Any = None
    _seen: Observations | None = None  # the last fit's entries, if it scored lists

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
        learning_rate: float = 0.05,
        optimizer: Callable[[Iterable], Optimizer] | None = None,
        scheduler: Callable[[Optimizer], LRScheduler] | None = None,
        scheduler_interval: Literal["auto", "epoch", "step"] = "auto",
        metrics: Mapping[str, Metric] | None = None,
        top_k: int | None = None,
    ) -> None:
        """
        Args:
            model: A `CP`, `CPAL1`, `CGTF` or `CoupledCP`, or any module that maps (B, N) indices to (B,)
                values. A `CompletionLayer` is trained on samples, and takes the arguments from `seed` on.
            solver: One of those of `fit`. With mini-batches "auto" is "adam".
            loss: As in `fit`. For a `CoupledCP` it may come by table.
            init: The start, as in `fit`. A module that has been fitted goes on from where it is.
            ridge: The penalty on the factors, as in `fit`.
            smooth: Ordered modes along which the factors should be smooth, as in `fit`.
            l1: Modes whose factors should have exact zeros, as in `fit`.
            tol: The solver's tolerance, in place of its default.
            seed: The seed of the start, and of "gibbs".
            learning_rate: For "adam", the step as a share of each parameter's size at the start.
            optimizer: A function from the parameters to any PyTorch optimizer, in place of `solver`.
            scheduler: A function from the optimizer to a scheduler, or to Lightning's mapping around one.
            scheduler_interval: When the scheduler steps. "auto" is after each epoch, but after each step for
                `CyclicLR`, and for a `OneCycleLR` that is longer than the number of epochs.
            metrics: Further torchmetrics by name, logged beside "rmse" and "mae".
            top_k: The length of the lists whose "recall" and "ndcg" are logged, and which `torchcp predict`
                then writes. Under `ImplicitLoss` and `SoftmaxLoss` they are logged unasked, at 10.
        """
        super().__init__()
        check_model(model)
        if not callable(solver):
            check_choice(solver, "solver", SOLVERS)
        check_optimizer(solver, optimizer)
        check_choice(scheduler_interval, "scheduler_interval", ("auto", "epoch", "step"))
        self.model: Any = model
        if self._layer is not None:
            refuse_for(
                model,
                solver=solver,
                loss=loss,
                init=init,
                ridge=ridge,
                smooth=smooth,
                l1=l1,
                tol=tol,
                top_k=top_k,
            )
        self._given_loss = (loss,)  # in a tuple, lest it become a submodule
        keeps_weights = init == "auto" and optimizer is not None and core_of(model) is None
        self.loss = self._chosen_loss(chosen_loss, going_on=init == "keep" or keeps_weights)
        if metrics and isinstance(self.loss, SoftmaxLoss):
            raise ValueError("metrics compare values, which SoftmaxLoss does not predict; leave them out")
        self.reason: StopReason | None = None
        self.history: list[float] = []
        # A checkpoint can hold the options, but not the code.
        self._code: dict[str, Any] = {
            "solver": solver if callable(solver) else None,
            "optimizer": optimizer,
            "scheduler": scheduler,
        }
        self._options: dict[str, Any] = {
            "solver": "auto" if callable(solver) else str(solver),
            "loss": describe_loss(self.loss),
            "init": init,
            "ridge": ridge if isinstance(ridge, str) else check_number(ridge, "ridge"),
            "smooth": _plain_strengths(smooth, "smooth"),
            **({} if l1 is None else {"l1": _plain_strengths(l1, "l1")}),
            "tol": None if tol is None else check_number(tol, "tol"),
            "seed": check_count(seed, "seed", 0),
            "learning_rate": check_number(learning_rate, "learning_rate", positive=True),
            **({} if scheduler_interval == "auto" else {"scheduler_interval": scheduler_interval}),
            **({} if top_k is None else {"top_k": check_count(top_k, "top_k")}),
        }
        with torch.device("cpu"):  # torchmetrics takes no device; Lightning moves them with the model
            self._validation_scores, self._test_scores = Scores("val_", metrics), Scores("test_", metrics)
        self._lost: list[str] = []  # the user's own code that a checkpoint names but could not hold
        self._settled: Record | None = None
        self._iterate: Record | None = None
        self._optimizer_name: str | None = None
        self._epoch_losses: list[Tensor] = []

    @property
    def learning_rate(self) -> float:
        """That of "adam", for the next fit. Lightning's `lr_find` sets it."""
        return self._options["learning_rate"]

    @learning_rate.setter
    def learning_rate(self, rate: float) -> None:
        self._options["learning_rate"] = check_number(rate, "learning_rate", positive=True)
        self._rate_was_set = True

    def _chosen_loss(self, choose: Callable[..., Any], *, going_on: bool) -> nn.Module:
        (given,) = self._given_loss
        asked = self if has_open_link(given) and self._overrides("forward") else self.model
        loss = choose(asked, given, going_on=going_on)
        return TableLosses(loss) if isinstance(loss, Mapping) else loss

    def _overrides(self, method: str) -> bool:
        """Whether a subclass or the instance has its own. Lightning's compiled copy of ours is not."""
        if vars(self).get(method) is not None and not self._is_compiled:
            return True
        return is_overridden(type(self), method)

    @property
    def _layer(self) -> CompletionLayer | None:
        return model if isinstance(model := uncompiled(self.model), CompletionLayer) else None

    @property
    def _is_compiled(self) -> bool:
        return bool(getattr(self, "_compiler_ctx", None))

    @property
    def _network(self) -> Any:
        """What is trained and asked: the model, or this module if its `forward` is not just the model's."""
        compiles_it = self._is_compiled and own_forward(self.model) and self._layer is None
        return self if self._adds_to_the_model or compiles_it else self.model

    @property
    def _adds_to_the_model(self) -> bool:
        known = {
            *self.model.parameters(),
            *(self.loss.parameters() if isinstance(self.loss, nn.Module) else ()),
        }
        return self._overrides("forward") or is_hooked(self) or not known.issuperset(self.parameters())

    @property
    def _holds_the_entries(self) -> bool:
        """Whether a full batch can come empty, because no code of the user's will look at it."""
        return not self._overrides("training_step")

    @property
    def settings(self) -> dict[str, Any] | None:
        return None if self._settled is None else copy.deepcopy(self._settled["settings"])

    def _question(self) -> Record:
        """All that settled penalties depend on, beside the data."""
        asked: Record = {
            name: self._options[name] for name in ("loss", "ridge", "smooth", "l1") if name in self._options
        }
        sampled = {"sampled": True} if self._options["solver"] == "gibbs" else {}
        return {"model": _checkpoint.description(self.model), **asked, **sampled}

    def _settle(self, problem: Problem) -> None:
        loss = describe_loss(problem.loss)
        note_loss(self.model, loss)
        self._settled = {"question": self._question(), "loss": loss, "settings": problem.settings()}
        if problem.regressed:
            self._settled["pilot_seed"] = self._options["seed"]

    def _settled_loss(self) -> nn.Module | None:
        """The loss with the width that was chosen for it, or None if it is lost."""
        settled = self._settled
        if settled and settled["loss"] and settled["question"]["loss"] == self._options["loss"]:
            return described_loss(settled["loss"])
        if "loss" in self._lost:
            return None
        (given,) = self._given_loss
        if settled is None and (given is None or has_open_link(given)):  # around a model that `fit` trained
            return self._chosen_loss(chosen_loss, going_on=known_loss(self.model) is not None)
        return self.loss

    def _scored_part(self, model: Any) -> tuple[CP, nn.Module | None]:
        """The model and the loss that scores and predictions are of: for coupled tables, the first."""
        loss = self._settled_loss()
        if not isinstance(model, CoupledCP):
            return model, loss
        name = next(iter(model.shape))
        if isinstance(loss, TableLosses):
            loss = loss.by_name.get(name, model.default_loss())
        return model[name], loss

    def _finish(self, model: CP) -> None:
        assert self._problem is not None
        solver = self.trainer.optimizers[0]
        # A step of the user's may add a penalty, under which the factors' scales are no longer free.
        balances = isinstance(solver, SweepSolver) or not self._overrides("training_step")
        with solver_context(self.device):
            finish(
                self._problem.variant(model),
                canonical=balances and self._options["init"] != "keep",
                draw=last_draw(solver),
            )

    @property
    def _is_finished_apart(self) -> bool:
        """Whether a fit is running whose model it will hand back in another form than the solver's."""
        return self._problem is not None and self._sees_all and not self._problem.openness

    def _finished(self, weights: Mapping[str, Tensor] | None = None) -> Any:
        """The network, or a copy of it perhaps with these weights, as the fit would hand it back now."""
        if not self._is_finished_apart:
            if self._problem is not None and self._sees_all:
                self._finish(self._network)  # which only notes the settings
            return self._network
        with solver_context(self.device):
            model = model_copy(self.model)
            if weights is not None:
                model.load_state_dict(weights)
        self._finish(model)
        return model

    @kept
    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        model, iterate, weights = uncompiled(self.model), self._iterate, checkpoint["state_dict"]
        _checkpoint.rename(weights, list(map(_checkpoint.bare, weights)))
        if self._is_finished_apart:  # any checkpoint may be the last, and so must predict as a fit does
            model = self._finished(own := _checkpoint.model_weights(checkpoint))
            iterate = _checkpoint.pair(own, model.state_dict())
            _checkpoint.put_weights(weights, model.state_dict())
        else:
            self._finished()
        if (live := checkpoint.get(_checkpoint.LIVE)) is not None:
            _checkpoint.rename(live, list(map(_checkpoint.bare, live)))
            if self._problem is None and iterate is not None:  # the fit has ended, and finished the average
                _checkpoint.put_weights(weights, model.state_dict())
                _checkpoint.put_weights(live, iterate["weights"])
        if saved := checkpoint.get("hyper_parameters"):  # `save_hyperparameters` takes modules too
            checkpoint["hyper_parameters"] = {k: v for k, v in saved.items() if _checkpoint.is_plain_data(v)}
        custom = {name: code is not None for name, code in self._code.items()}
        custom.update(model=not _checkpoint.can_rebuild(model), loss=self._options["loss"] is None)
        side = slice_priors(model) is not None or "pilot_seed" in (self._settled or {})
        core, (shape, labels) = core_of(model), domain(model)
        later = {"decay", "scheduler_interval", "top_k"} & {*self._options, *(self.settings or {})}
        if has_rates(self._options["loss"]) or self.reason is StopReason.NOTHING_FOUND:
            version = 5
        elif core is None or later or isinstance(self.loss, SoftmaxLoss):
            version = 4
        else:
            version = 3 if is_constrained_or_coupled(core) or "l1" in self._options else 2 if side else 1
        checkpoint[_checkpoint.KEY] = {
            "version": version,
            **({"slice_priors": slice_priors(model)} if side else {}),
            "model": _checkpoint.description(model),
            **({"shape": shape} if core is None else {}),
            "labels": None if labels is None else labels.describe(),
            "fit_settings": None if core is None else core.fit_settings,
            "frozen": [name for name, parameter in model.named_parameters() if not parameter.requires_grad],
            "options": dict(self._options),
            "custom": [name for name, own in custom.items() if own or name in self._lost],
            "settled": self._settled,
            "optimizer": self._optimizer_name,
            "reason": None if self.reason is None else self.reason.value,
            "history": list(self.history),
            "iterate": iterate if "optimizer_states" in checkpoint else None,
        }

    @kept
    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        record, model = _checkpoint.record_of(checkpoint), self.model
        _checkpoint.check_form(record, model)
        # Lightning loads the weights before it applies precision="64-true", which would round them.
        dtype = torch.promote_types(_checkpoint.like(checkpoint).dtype, first_parameter(model).dtype)
        if dtype != first_parameter(model).dtype:
            self._network.to(dtype)
        labels = None if record["labels"] is None else Labels.from_description(record["labels"])
        set_domain(model, record.get("shape"), labels)
        if (core := core_of(model)) is not None:
            core.fit_settings = record["fit_settings"]
            set_slice_priors(core, record.get("slice_priors"))
        self._settled, self.history = record["settled"], list(record["history"])
        if self._settled is not None:
            note_loss(model, self._settled["loss"])
        if self._given_loss != (None,) and self._options["loss"] is not None:  # an open link is the saved one
            self.loss = self._chosen_loss(linked_loss, going_on=True)
            self._options["loss"] = describe_loss(self.loss)
        self.reason = None if record["reason"] is None else StopReason(record["reason"])
        resuming = self._trainer is not None and self.trainer.state.fn == "fit"
        self._iterate = _checkpoint.iterate_of(checkpoint) if resuming else None
        self._optimizer_name = record["optimizer"] if resuming else None
        if _checkpoint.LIVE in checkpoint:
            if self._iterate is not None:  # the callback goes on averaging, in the solver's form
                _checkpoint.put_weights(checkpoint["state_dict"], self._iterate["weights"])
            self._iterate = None
            _checkpoint.rename(checkpoint[_checkpoint.LIVE], self.state_dict())
        _checkpoint.rename(checkpoint["state_dict"], self.state_dict())

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: PathLike | IO[bytes],
        map_location: Any = None,
        *,
        strict: bool = True,
        weights_only: bool = True,
        **arguments: Any,
    ) -> Self:
        """The module that wrote a checkpoint, ready to predict or to be fitted further.

        Any argument of the constructor can be replaced. A checkpoint holds no code, so a model class of
        your own must be passed again, and so must a loss, optimizer or scheduler of yours to fit further.
        """
        checkpoint = _checkpoint.read(checkpoint_path, map_location, weights_only)
        record = _checkpoint.record_of(checkpoint)
        options, given = dict(record["options"]), set(arguments)
        if given & {"solver", "optimizer"}:  # either one takes the place of both
            options["solver"], given = "auto", given | {"solver", "optimizer"}
        accepted = inspect.signature(cls.__init__).parameters
        takes_any = any(parameter.kind == parameter.VAR_KEYWORD for parameter in accepted.values())
        # What a subclass does not take, it makes by itself.
        lost = [name for name in record["custom"] if name not in given and (takes_any or name in accepted)]
        if "model" in lost:
            raise TypeError(
                "the checkpoint's model has code of your own, which it cannot hold; pass one as model="
            )
        options["loss"] = described_loss(options["loss"])
        if (record["model"] or {}).get("kind") == "CompletionLayer":
            del options["loss"]
        if "model" not in record["custom"] and "model" not in given:
            options["model"] = _checkpoint.rebuild_model(checkpoint)
        saved = checkpoint.get("hyper_parameters", {}).items()  # those of a subclass
        options |= {
            k: v
            for k, v in saved
            if not k.startswith("_") and not (isinstance(v, dict) and "class_path" in v)
        }
        if not takes_any:
            options = {name: value for name, value in options.items() if name in accepted}
        module = cls(**{**options, **arguments})
        module.on_load_checkpoint(checkpoint)
        weights = checkpoint["state_dict"]
        if "loss" in lost:
            module._options["loss"] = None
            weights = {name: tensor for name, tensor in weights.items() if not name.startswith("loss.")}
        module._lost = lost
        module.load_state_dict(weights, strict=strict)
        return module.to(first_parameter(module.model).device)


def network_of(module: Any) -> nn.Module:
    return module._network  # noqa: SLF001 (a plain name on the public class would be released)


def list_length(module: Any) -> int | None:
    return module._options.get("top_k")  # noqa: SLF001


def _plain_strengths(given: Smooth, name: str) -> Any:
    """The same choice without NumPy's numbers, which `weights_only` would refuse."""

    def mode(key: Any) -> int | str:
        return str(key) if isinstance(key, str) else operator.index(key)

    if isinstance(given, Mapping):
        return {mode(key): s if s == "auto" else check_number(s, name) for key, s in given.items()}
    if isinstance(given, Iterable) and not isinstance(given, str):
        return [mode(key) for key in given]
    return None if given is None else [mode(given)]
