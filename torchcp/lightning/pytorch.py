"""The module and the data module for a `lightning.pytorch` Trainer, which needs the `lightning` package."""

from lightning.pytorch import Callback, LightningDataModule, LightningModule

from ._books import Books
from ._data import DataHooks
from ._module import ModuleHooks

__all__ = ["CompletionDataModule", "CompletionModule"]


class Bookkeeping(Books, Callback):  # type: ignore[misc]
    """The callback that a `CompletionModule` adds to its Trainer."""


class CompletionModule(ModuleHooks, LightningModule):  # type: ignore[misc]
    """`torchcp.lightning.CompletionModule` for `lightning.pytorch`. Each loads the other's checkpoints.

    Examples:
        >>> from torchcp import CP
        >>> isinstance(CompletionModule(CP((5, 4), rank=2)), LightningModule)
        True
    """

    books = Bookkeeping


class CompletionDataModule(DataHooks, LightningDataModule):
    """`torchcp.lightning.CompletionDataModule` for `lightning.pytorch`.

    Examples:
        >>> from torchcp import synthetic
        >>> module = CompletionDataModule(synthetic.random_problem((12, 12, 12), 2, missing=0.5).data)
    """
