"""The hooks that train and score, which both of Lightning's namespaces share."""

import contextlib
from collections.abc import Callable
from typing import IO, Any, ClassVar, Self

from torch import Tensor
from torch.optim import Optimizer

from .._base.records import Record
from .._training.gradients import clip_gradients
from ..io._contents import PathLike
from . import _checkpoint, _saving
from ._fitting import Fitting
from ._state import ModuleState, Trainer


class ModuleHooks(ModuleState):
    """What a subclass may replace. All that must happen in any case is left to the callback `books`."""

    books: ClassVar[type]
    current_fit: Fitting | None = None

    @property
    def trainer(self) -> Trainer:
        return super().trainer

    @trainer.setter
    def trainer(self, trainer: Trainer) -> None:
        # A subclass's `configure_callbacks` would replace ours, so the callback joins here.
        super(ModuleHooks, type(self)).trainer.__set__(self, trainer)  # type: ignore[attr-defined]
        if trainer is not None and self._is_on_trial(trainer):
            trainer.callbacks = [*trainer.callbacks, self.books()]

    def _is_on_trial(self, trainer: Trainer) -> bool:
        """A tuner takes all callbacks away for its trials."""
        return not any(isinstance(callback, self.books) for callback in trainer.callbacks)

    def forward(self, indices: Any, mask: Any = None) -> Tensor:
        """The model's output at zero-based coordinates: (..., N) -> (...); or a layer's fills."""
        return self.model(indices) if mask is None else self.model(indices, mask)

    def configure_optimizers(self) -> Any:
        # This is the first hook to find the model on its device, in its dtype and alike on all ranks.
        self.current_fit = None
        fitting = Fitting(self, own_optimizer=False)
        configured = fitting.configured()
        self.current_fit = fitting
        return configured

    def started_fit(self) -> Fitting:
        """The running fit, which starts here if a subclass has made the optimizer."""
        if self.current_fit is None:
            fitting = Fitting(self, own_optimizer=True)
            fitting.attach(self.trainer.optimizers)
            self.current_fit = fitting
        return self.current_fit

    def empty_batches(self) -> int | None:
        """How many empty batches make an epoch where the task has the data; None if a subclass reads them."""
        if self.overrides("training_step"):
            return None
        fitting = self.current_fit
        return fitting.task.epoch if fitting is not None and fitting.makes_batches else 1

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        return self.started_fit().loss(batch, steady=self._is_on_trial(self.trainer))

    def backward(self, loss: Tensor, *arguments: Any, **options: Any) -> None:
        if self.current_fit is not None and self.current_fit.run.is_replayed:
            self.current_fit.run.backward(loss)
        else:
            super().backward(loss, *arguments, **options)

    def optimizer_step(
        self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Callable[[], Any] | None = None
    ) -> None:
        task = self.started_fit().task
        # The whole objective sums its gradients over the ranks, and DDP cannot average sparse ones.
        apart = self.trainer.world_size > 1 and (task.whole or task.sparse)
        with self.trainer.model.no_sync() if apart else contextlib.nullcontext():
            optimizer.step(closure=optimizer_closure)

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        if self._is_on_trial(self.trainer):
            self.books().on_before_optimizer_step(self.trainer, self, optimizer)

    def configure_gradient_clipping(
        self,
        optimizer: Optimizer,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        if gradient_clip_val and any(p.grad is not None and p.grad.is_sparse for p in self.parameters()):
            clip_gradients(self.parameters(), gradient_clip_val, by_norm=gradient_clip_algorithm != "value")
        else:
            self.clip_gradients(optimizer, gradient_clip_val, gradient_clip_algorithm)

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int | None = None) -> None:
        self.scores_of_validation.update(batch, batch_idx, dataloader_idx)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int | None = None) -> None:
        self.scores_of_test.update(batch, batch_idx, dataloader_idx)

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        """Predictions in the units of the data, for indices or for a batch that begins with them.

        For a layer, the batch's samples with their gaps filled.
        """
        return self.asking_task().predict(batch)

    def on_save_checkpoint(self, checkpoint: Record) -> None:
        _saving.write(self, self.current_fit, checkpoint)

    def on_load_checkpoint(self, checkpoint: Record) -> None:
        resuming = self._trainer is not None and self.trainer.state.fn == "fit"
        _saving.read(self, checkpoint, resuming=resuming)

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
        return _saving.rebuilt(cls, checkpoint, arguments, strict=strict)
