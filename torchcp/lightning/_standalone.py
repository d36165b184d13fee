"""The module and the data module for a `pytorch_lightning` Trainer."""

from pytorch_lightning import Callback, LightningDataModule, LightningModule

from ._books import Books
from ._data import DataHooks
from ._module import ModuleHooks


class Bookkeeping(Books, Callback):  # type: ignore[misc]
    """The callback that a `CompletionModule` adds to its Trainer."""


class CompletionModule(ModuleHooks, LightningModule):
    """Trains a `CP` or any other model in place, as `fit` does or by mini-batches from any loader.

    Without mini-batches an epoch is one iteration of the solver, and training stops at convergence.

    Attributes:
        model: The model.
        reason: Why the solver stopped, or None if it has not.
        history: The objective after each epoch; with a PyTorch optimizer, its mean over the epoch.
        settings: The penalties that were used, as in `FitResult`, or None before the first fit.

    Examples:
        >>> from pytorch_lightning import Trainer
        >>> from torchcp import CP, synthetic
        >>> data = synthetic.random_problem((20, 15, 10), rank=2, missing=0.5).data
        >>> module = CompletionModule(CP(data.shape, rank=2), solver="lbfgs")
        >>> trainer = Trainer(accelerator="cpu", max_epochs=500, barebones=True)
        >>> trainer.fit(module, datamodule=CompletionDataModule(data))
        >>> module.reason.converged
        True
    """

    books = Bookkeeping


class CompletionDataModule(DataHooks, LightningDataModule):
    """The entries and graphs of a problem, shared out among the ranks and cut into batches.

    Examples:
        >>> from torchcp import synthetic
        >>> data = synthetic.random_problem((20, 15, 10), rank=2, missing=0.5).data
        >>> len(CompletionDataModule(data, validation=0.2, batch_size=100).train_dataloader())
        12
    """
