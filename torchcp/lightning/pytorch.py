"""The module and the data module for a `lightning.pytorch` Trainer, which needs the `lightning` package."""

from lightning.pytorch import LightningDataModule, LightningModule

from ._data import DataHooks
from ._module import ModuleHooks

__all__ = ["CompletionDataModule", "CompletionModule"]


class CompletionModule(ModuleHooks, LightningModule):  # type: ignore[misc]
    """`torchcp.lightning.CompletionModule` for `lightning.pytorch`. Each loads the other's checkpoints.

    Examples:
        >>> from torchcp import CP
        >>> isinstance(CompletionModule(CP((5, 4), rank=2)), LightningModule)
        True
    """


class CompletionDataModule(DataHooks, LightningDataModule):
    """`torchcp.lightning.CompletionDataModule` for `lightning.pytorch`.

    Examples:
        >>> from torchcp import synthetic
        >>> module = CompletionDataModule(synthetic.random_problem((12, 12, 12), 2, missing=0.5).data)
    """
