"""What a Trainer, its data and a subclass give a task."""

import dataclasses
from typing import Protocol, runtime_checkable

from .._factors.loaded import length_of, observations_in
from .._training.feed import Feed
from .._training.task import Task
from ..data._matching import is_miscoded
from ..models._plain import domain, innermost
from ._blocks import Blocks
from ._data import DataHooks, differ
from ._state import ModuleState, Trainer

_AVERAGING = {"WeightAveraging", "StochasticWeightAveraging"}  # by name, since each namespace has its own


@runtime_checkable
class _WholeSamples(Protocol):
    """A `SampleDataModule`."""

    batch_size: int | None
    validates: bool

    def samples_for(self, name: str) -> object: ...


def entry_data(trainer: Trainer) -> DataHooks | None:
    data = getattr(trainer, "datamodule", None)
    return data if isinstance(data, DataHooks) else None


def feed_of(module: ModuleState, task: Task, *, own_optimizer: bool) -> Feed:
    """The task makes its own batches, as in `fit`, unless a setting or the user's code stands in the way."""
    trainer: Trainer = module.trainer
    if entry_data(trainer) is not None and not task.takes_entries:
        name = type(innermost(module.model)).__name__
        raise TypeError(f"a {name} takes samples; pass a DataLoader or a SampleDataModule")
    feed = _given_data(trainer, task)
    code = module.fit_memory.code
    inexact = _inexact_setting(trainer)
    own_loss = module.overrides("training_step")
    averaged = any(kind.__name__ in _AVERAGING for each in trainer.callbacks for kind in type(each).__mro__)
    drivers = {
        "a DataLoader": feed.train is None,
        "batch_size": feed.batched,
        "optimizer": code["optimizer"] is not None,
        "scheduler": code["scheduler"] is not None,
        "a training_step": own_loss,
        "configure_optimizers": own_optimizer,
        "averaged weights": averaged,
    }

    def batch_count() -> int | None:
        blocks = trainer.train_dataloader
        return len(blocks) * trainer.world_size if isinstance(blocks, Blocks) else None

    return dataclasses.replace(
        feed,
        distributed=trainer.world_size > 1,
        as_given=True,
        driven_by=next((name for name, is_set in drivers.items() if is_set), inexact),
        batch_count=batch_count,
        inexact=inexact,
        own_loss=own_loss,
        own_optimizer=own_optimizer,
        averaged=averaged,
    )


def _given_data(trainer: Trainer, task: Task) -> Feed:
    data = getattr(trainer, "datamodule", None)
    if isinstance(data, DataHooks):
        return Feed(
            train=data.own_train(),
            validation=None if data.validation is None else data.own(data.validation),
            graphs=data.graphs,
            features=data.features,
            times=data.times if "times" in task.takes else None,
            batched=data.is_batched,
        )
    if isinstance(data, _WholeSamples) and data.batch_size is None and trainer.world_size == 1:
        return Feed(
            train=data.samples_for("train"),
            validation=data.samples_for("validation") if data.validates else None,
        )
    trainer.fit_loop.setup_data()
    loader = trainer.train_dataloader
    if loader is None:
        raise ValueError("the fit needs batches; pass a DataLoader or a data module")
    return Feed(loader=loader, batched=length_of(loader) != 1)


def _inexact_setting(trainer: Trainer) -> str | None:
    settings = {
        f'precision="{trainer.precision}"': trainer.precision not in ("32-true", "64-true"),
        "gradient_clip_val": bool(trainer.gradient_clip_val),
        "accumulate_grad_batches": trainer.accumulate_grad_batches != 1,
    }
    return next((name for name, is_set in settings.items() if is_set), None)


def check_labels(module: ModuleState, loaders: object) -> None:
    """Batches come as indices, which must mean what they meant in the model's fit."""
    labels = domain(module.model)[1]
    data = entry_data(module.trainer)
    if data is not None:
        wrong = differ(labels, data.labels)
    else:
        wrong = any(is_miscoded(labels, each.labels) for each in observations_in(loaders))
    if wrong:
        raise ValueError(
            "the data is coded with other labels than the model was fitted to; "
            "read it with labels=module.model.labels"
        )
