"""The module and the data module for a `lightning.pytorch` Trainer, which needs the `lightning` package."""

from lightning.pytorch import LightningDataModule, LightningModule

from ._data import DataHooks
from ._module import ModuleHooks

__all__ = ["CompletionDataModule", "CompletionModule"]


class CompletionModule(ModuleHooks, LightningModule):  # type: ignore[misc]
    """`torchcp.lightning.CompletionModule` for `lightning.pytorch`. Each loads the other's checkpoints."""


class CompletionDataModule(DataHooks, LightningDataModule):
    """`torchcp.lightning.CompletionDataModule` for `lightning.pytorch`."""
