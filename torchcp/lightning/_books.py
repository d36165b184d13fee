"""The module's bookkeeping, as a callback, so that a subclass's hooks need no `super()`."""

import functools
from collections.abc import Mapping

from torch import Tensor
from torch.optim import Optimizer

from .._base.records import Record
from .._base.shards import Shards
from .._tasks import task_for
from . import _saving
from ._data import DataHooks
from ._feed import check_labels, entry_data
from ._lists import Lists
from ._module import ModuleHooks
from ._scores import Scorer, Scores
from ._state import Trainer

_STEPS = ("training_step", "validation_step", "test_step", "predict_step")


class Books:
    """It holds no state. Each namespace adds its own `Callback` as a base."""

    def setup(self, trainer: Trainer, module: ModuleHooks, stage: str) -> None:
        others = [each for each in trainer.callbacks if each is not self]
        if not isinstance(module, ModuleHooks):  # the Trainer has gone on to another kind of module
            trainer.callbacks = others
            return
        # It follows callbacks that may change the weights, and precedes those that save them.
        savers = trainer.checkpoint_callbacks
        trainer.callbacks = [*(each for each in others if each not in savers), self, *savers]
        self.teardown(trainer, module, stage)  # a fit that raised has left its own
        _saving.back_up_hooks(module)
        for step in _STEPS:
            if module.is_compiled and not module.overrides(step):  # `forward` stays compiled
                vars(module).pop(step, None)
        if stage == "fit":
            _begin_fit(trainer, module)

    def teardown(self, trainer: Trainer, module: ModuleHooks, stage: str) -> None:
        module.current_fit = None
        if vars(module).get("validation_step", True) is None:
            del module.validation_step
        data = entry_data(trainer)
        if data is not None:
            DataHooks.teardown(data, stage)

    def on_exception(self, trainer: Trainer, module: ModuleHooks, exception: BaseException) -> None:
        data = entry_data(trainer)
        if data is not None:
            DataHooks.on_exception(data, exception)

    def on_fit_start(self, trainer: Trainer, module: ModuleHooks) -> None:
        # Lightning restores its loops only after this. A loader that was built for `configure_optimizers`,
        # as by `estimated_stepping_batches`, would miss its saved position, and so is built again.
        if trainer.ckpt_path is not None:
            trainer.fit_loop._combined_loader = None  # noqa: SLF001

    def on_train_start(self, trainer: Trainer, module: ModuleHooks) -> None:
        if module.current_fit is not None and module.current_fit.own_optimizer:
            module.current_fit = None  # a tuner's trial has made it, and has then undone its start
        module.started_fit().begin()

    def on_before_optimizer_step(self, trainer: Trainer, module: ModuleHooks, optimizer: Optimizer) -> None:
        fitting = module.started_fit()
        fitting.run.after_backward(average=fitting.task.sparse)

    def on_train_batch_end(
        self,
        trainer: Trainer,
        module: ModuleHooks,
        outputs: Tensor | Mapping[str, Tensor] | None,
        *_: object,
    ) -> None:
        module.started_fit().end_batch(outputs.get("loss") if isinstance(outputs, Mapping) else outputs)

    def on_train_epoch_end(self, trainer: Trainer, module: ModuleHooks) -> None:
        module.started_fit().end_epoch()

    def on_train_end(self, trainer: Trainer, module: ModuleHooks) -> None:
        fitting = module.started_fit()
        module.current_fit = None
        fitting.end()

    def on_validation_epoch_start(self, trainer: Trainer, module: ModuleHooks) -> None:
        _begin_scoring(module, module.scores_of_validation, trainer.val_dataloaders)

    def on_validation_epoch_end(self, trainer: Trainer, module: ModuleHooks) -> None:
        _end_scoring(module, module.scores_of_validation)

    def on_test_epoch_start(self, trainer: Trainer, module: ModuleHooks) -> None:
        _begin_scoring(module, module.scores_of_test, trainer.test_dataloaders)

    def on_test_epoch_end(self, trainer: Trainer, module: ModuleHooks) -> None:
        _end_scoring(module, module.scores_of_test)

    def on_predict_start(self, trainer: Trainer, module: ModuleHooks) -> None:
        check_labels(module, trainer.predict_dataloaders)

    def on_save_checkpoint(self, trainer: Trainer, module: ModuleHooks, checkpoint: Record) -> None:
        if isinstance(module, ModuleHooks):
            _saving.write(module, module.current_fit, checkpoint)


def _begin_fit(trainer: Trainer, module: ModuleHooks) -> None:
    memory = module.fit_memory
    memory.iterate = None
    memory.optimizer = None
    memory.run = None
    if trainer.precision in ("16-true", "bf16-true"):
        raise ValueError(
            f'precision="{trainer.precision}" leaves the factors too few digits for any solver; '
            'use "32-true", or "bf16-mixed" with solver="adam"'
        )
    if memory.lost:
        raise ValueError(
            f"the checkpoint was trained with your own {' and '.join(memory.lost)}, which it cannot hold; "
            f"to fit further, pass {memory.lost[0]}= to load_from_checkpoint"
        )
    data = entry_data(trainer)
    # Before any question is compared, and before DDP takes stock of the parameters.
    task = task_for(module.trained_network, module.fit_options(module.loss))
    task.declare(None if data is None else data.labels, getattr(data, "graphs", None) or ())
    if data is not None:
        DataHooks.setup(data, "fit")
        if data.val_dataloader is None and not module.overrides("validation_step"):
            vars(module)["validation_step"] = None  # or `scale_batch_size` would ask it for batches


def _begin_scoring(module: ModuleHooks, scores: Scores, loaders: object) -> None:
    if module.current_fit is None or entry_data(module.trainer) is None:
        check_labels(module, loaders)
    scores.begin(functools.partial(_scorer, module))


def _scorer(module: ModuleHooks) -> tuple[Scorer, Lists | None]:
    """Within a fit, the scores are those that a checkpoint written now would get."""
    trainer, fitting = module.trainer, module.current_fit
    data = entry_data(trainer)
    task = module.asking_task()
    model = module.trained_network if fitting is None else fitting.finished()
    lists = None
    if task.ranks:
        seen = module.fit_memory.seen if data is None else data.own(data.train)
        if seen is not None:
            shards = Shards(trainer.world_size > 1, module.device)
            lists = Lists(
                *task.listing(model, seen), seen, task.options.top_k, shards, sample=not trainer.testing
            )
    return functools.partial(task.score, model), lists


def _end_scoring(module: ModuleHooks, scores: Scores) -> None:
    collected = scores.end()
    if collected:
        with module.device:  # Lightning makes its accumulators on the default device
            module.log_dict(collected, prog_bar=True, sync_dist=True, add_dataloader_idx=False)
