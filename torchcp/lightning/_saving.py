"""A module's way into a checkpoint, and out of one."""

import copy
import inspect
from typing import Any, TypeVar

import torch

from .._base.modules import first_parameter, uncompiled
from .._base.records import Record
from .._problem.chosen_loss import linked_loss
from ..data._labels import Labels
from ..io._contents import PathLike
from ..losses._described import describe_loss, described_loss
from ..models._fitted_loss import note_loss
from ..models._plain import domain
from ..models._record import record_of, restore
from ..optim._base import StopReason
from . import _checkpoint
from ._checkpoint import KEY, LIVE
from ._fitting import Fitting
from ._state import ModuleState, Trainer

Module = TypeVar("Module", bound=ModuleState)


def write(module: ModuleState, fitting: Fitting | None, checkpoint: Record) -> None:
    """Add the package's record to Lightning's checkpoint, unless it is there."""
    if KEY in checkpoint:
        return
    memory = module.fit_memory
    model = uncompiled(module.model)
    weights = checkpoint["state_dict"]
    iterate = memory.iterate
    _checkpoint.rename(weights, list(map(_checkpoint.bare, weights)))
    if fitting is not None and fitting.task.finishes_apart:
        own = _checkpoint.model_weights(checkpoint)
        model = fitting.finished(own)  # any checkpoint may be the last, and so must predict as a fit does
        iterate = _checkpoint.pair(own, model.state_dict())
        _checkpoint.put_weights(weights, model.state_dict())
    elif fitting is not None:
        fitting.finished()  # which only notes the settings
    live = checkpoint.get(LIVE)
    if live is not None:
        _checkpoint.rename(live, list(map(_checkpoint.bare, live)))
        if fitting is None and iterate is not None:  # the fit has ended, and has finished the average
            _checkpoint.put_weights(weights, model.state_dict())
            _checkpoint.put_weights(live, iterate["weights"])
    saved = checkpoint.get("hyper_parameters")
    if saved:  # `save_hyperparameters` takes modules too
        checkpoint["hyper_parameters"] = {k: v for k, v in saved.items() if _checkpoint.is_plain_data(v)}
    custom = {name: code is not None for name, code in memory.code.items()}
    custom["model"] = not _checkpoint.can_rebuild(model)
    custom["loss"] = module.loss is not None and memory.options["loss"] is None
    labels = domain(model)[1]
    resumable = "optimizer_states" in checkpoint
    run = memory.run if fitting is None or memory.run is not None else fitting.run.state_dict()
    checkpoint[KEY] = {
        "version": _checkpoint.FORMAT_VERSION,
        **record_of(model),
        "labels": None if labels is None else labels.describe(),
        "frozen": [name for name, parameter in model.named_parameters() if not parameter.requires_grad],
        "options": dict(memory.options),
        "custom": [name for name, own in custom.items() if own or name in memory.lost],
        "settled": memory.settled,
        "optimizer": memory.optimizer,
        "reason": None if module.reason is None else module.reason.value,
        "history": list(module.history),
        "iterate": iterate if resumable else None,
        "run": copy.deepcopy(run) if resumable else None,
    }


def read(module: ModuleState, checkpoint: Record, *, resuming: bool) -> None:
    """Take all but the weights from a checkpoint, and make those fit. A second call changes nothing."""
    record = _checkpoint.record_in(checkpoint)
    memory = module.fit_memory
    model = module.model
    _checkpoint.check_form(record, model)
    # Lightning loads the weights before it applies precision="64-true", which would round them.
    dtype = torch.promote_types(_checkpoint.like(checkpoint).dtype, first_parameter(model).dtype)
    if dtype != first_parameter(model).dtype:
        module.trained_network.to(dtype)
    restore(model, record, None if record["labels"] is None else Labels.from_description(record["labels"]))
    memory.settled = record["settled"]
    if memory.settled is not None:
        note_loss(model, memory.settled["loss"])
    if memory.given_loss is not None and memory.options["loss"] is not None:  # an open link is the saved one
        module.loss = module.choose_loss(linked_loss, going_on=True)
        memory.options["loss"] = describe_loss(module.loss)
    module.history = list(record["history"])
    module.reason = None if record["reason"] is None else StopReason(record["reason"])
    memory.iterate = _checkpoint.iterate_of(checkpoint) if resuming else None
    memory.optimizer = record["optimizer"] if resuming else None
    memory.run = record.get("run") if resuming else None
    if LIVE in checkpoint:
        if memory.iterate is not None:  # the callback goes on averaging, in the solver's form
            _checkpoint.put_weights(checkpoint["state_dict"], memory.iterate["weights"])
        memory.iterate = None
        _checkpoint.rename(checkpoint[LIVE], module.state_dict())
    _checkpoint.rename(checkpoint["state_dict"], module.state_dict())


def rebuilt(kind: type[Module], checkpoint: Record, arguments: Record, *, strict: bool) -> Module:
    """The module that wrote a checkpoint, with some arguments of its constructor replaced."""
    record = _checkpoint.record_in(checkpoint)
    options = dict(record["options"])
    given = set(arguments)
    if given & {"solver", "optimizer"}:  # either one takes the place of both
        options["solver"] = "auto"
        given |= {"solver", "optimizer"}
    accepted = inspect.signature(kind.__init__).parameters
    takes_any = any(parameter.kind == parameter.VAR_KEYWORD for parameter in accepted.values())
    # What a subclass does not take, it makes by itself.
    lost = [name for name in record["custom"] if name not in given and (takes_any or name in accepted)]
    if "model" in lost:
        raise TypeError(
            "the checkpoint's model has code of your own, which it cannot hold; pass one as model="
        )
    options["loss"] = described_loss(options["loss"])
    if (record["model"] or {}).get("kind") == "CompletionLayer":  # before version 6 it had one, unused
        del options["loss"]
    if "model" not in record["custom"] and "model" not in given:
        options["model"] = _checkpoint.rebuild_model(checkpoint)
    for name, value in checkpoint.get("hyper_parameters", {}).items():  # those of a subclass
        if not name.startswith("_") and not (isinstance(value, dict) and "class_path" in value):
            options[name] = value
    if not takes_any:
        options = {name: value for name, value in options.items() if name in accepted}
    module = kind(**{**options, **arguments})
    read(module, checkpoint, resuming=False)
    module.on_load_checkpoint(checkpoint)
    weights = checkpoint["state_dict"]
    if "loss" in lost:
        module.fit_memory.options["loss"] = None
        weights = {name: tensor for name, tensor in weights.items() if not name.startswith("loss.")}
    module.fit_memory.lost = lost
    module.load_state_dict(weights, strict=strict)
    return module.to(first_parameter(module.model).device)


def back_up_hooks(module: ModuleState) -> None:
    """Where a subclass has its own hooks for checkpoints, ours run in the Trainer's plugin for their files.

    A callback would not do: it sees a checkpoint after the weights are loaded, and none of weights alone.
    """
    strategy: Any = module.trainer.strategy
    if isinstance(strategy.checkpoint_io, _WithHooks):
        strategy.checkpoint_io = strategy.checkpoint_io.files
    if module.overrides("on_save_checkpoint") or module.overrides("on_load_checkpoint"):
        strategy.checkpoint_io = _WithHooks(strategy.checkpoint_io, module.trainer)


class _WithHooks:
    def __init__(self, files: Any, trainer: Trainer) -> None:
        self.files = files
        self._trainer = trainer

    def save_checkpoint(self, checkpoint: Record, *arguments: object, **options: object) -> None:
        module = self._trainer.lightning_module
        if isinstance(module, ModuleState):
            write(module, getattr(module, "current_fit", None), checkpoint)
        self.files.save_checkpoint(checkpoint, *arguments, **options)

    def load_checkpoint(self, *arguments: object, **options: object) -> Record:
        checkpoint = self.files.load_checkpoint(*arguments, **options)
        module = self._trainer.lightning_module
        if isinstance(module, ModuleState):
            read(module, checkpoint, resuming=self._trainer.state.fn == "fit")
        return checkpoint

    def remove_checkpoint(self, path: PathLike) -> None:
        self.files.remove_checkpoint(path)

    def teardown(self) -> None:
        self.files.teardown()
