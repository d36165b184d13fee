"""Training with `pytorch_lightning`. For a `lightning.pytorch` Trainer, see `torchcp.lightning.pytorch`."""

from .._training.batches import Batch
from ._configured import FileDataModule, GraphFile, SyntheticDataModule, TableFile
from ._mapped import MappedEntries
from ._samples import SampleDataModule
from ._standalone import CompletionDataModule, CompletionModule

__all__ = [
    "Batch",
    "CompletionDataModule",
    "CompletionModule",
    "FileDataModule",
    "GraphFile",
    "MappedEntries",
    "SampleDataModule",
    "SyntheticDataModule",
    "TableFile",
]
