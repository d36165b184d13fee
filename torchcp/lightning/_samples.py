"""A data module that cuts a file's tensor into samples, for a `CompletionLayer`."""

import math
from typing import Literal

import numpy as np
import torch
from pytorch_lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader

from .._base.arguments import check_count, check_number
from ..data._labels import mode_number
from ..io._read import read
from ._configured import Missing, Source


class SampleDataModule(LightningDataModule):
    """Batches of samples with NaN in their gaps, from any file that `torchcp.read` reads.

    Args:
        train: The file. Its tensor is held in memory whole, in float32.
        samples: The modes, by number or name, whose slices are the samples; by default the first.
            The others make up a sample, in their order.
        validation: The share of the samples to hold out for validation.
        test: The share to hold out for testing.
        batch_size: The most samples in a batch.
        seed: The seed of the held-out shares and of the order of the batches.

    The other arguments are those of `torchcp.read`.

    Attributes:
        shape: That of one sample.
        labels: Those of the file's modes, or None.

    Examples:
        >>> np.save(path := getfixture("tmp_path") / "series.npy", np.ones((10, 24, 3)))
        >>> SampleDataModule(path).shape
        (24, 3)
    """

    def __init__(
        self,
        train: Source,
        samples: list[int | str] | None = None,
        validation: float = 0.1,
        *,
        test: float = 0.0,
        modes: list[int | str] | None = None,
        value: int | str | list[int | str] | None = None,
        table: Literal["wide", "long"] | None = None,
        missing: Missing = None,
        encoding: str | None = None,
        batch_size: int = 32,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.batch_size, self._seed = check_count(batch_size, "batch_size"), check_count(seed, "seed", 0)
        data = read(train, modes, value, table=table, missing=missing, encoding=encoding)
        order, self.labels = len(data.shape), data.labels
        leading = sorted(
            {mode_number(mode, order, getattr(data.labels, "names", None)) for mode in samples or [0]}
        )
        if len(leading) == order:
            raise ValueError("samples names every mode, which leaves a sample none; leave one out")
        self._modes = [*leading, *(mode for mode in range(order) if mode not in leading)]
        self._tensor = data.to(torch.float32).to_dense().permute(self._modes)
        self.shape = tuple(self._tensor.shape[len(leading) :])
        self._samples = self._tensor.reshape(-1, *self.shape)
        count = len(self._samples)
        sizes = [
            math.ceil(count * check_number(*given)) for given in ((test, "test"), (validation, "validation"))
        ]
        if sum(sizes) >= count:
            raise ValueError(f"validation and test take all {count} samples; lower them, or change samples")
        shuffled = torch.from_numpy(np.random.default_rng(self._seed).permutation(count))
        self._parts = dict(zip(("test", "validation", "train"), shuffled.split([*sizes, count - sum(sizes)])))
        if not validation:
            vars(self)["val_dataloader"] = None

    def train_dataloader(self) -> DataLoader:
        return self._loader("train")

    def val_dataloader(self) -> DataLoader:
        return self._loader("validation")

    def test_dataloader(self) -> DataLoader:
        return self._loader("test")

    def predict_dataloader(self) -> DataLoader:
        """All samples, in their order."""
        return DataLoader(self._samples, batch_size=self.batch_size)  # type: ignore[arg-type]

    def _loader(self, part: str) -> DataLoader:
        if len(chosen := self._parts[part]) == 0:
            raise ValueError(f"the data module has no {part} samples; give it the argument {part}")
        samples, random = self._samples[chosen], torch.Generator("cpu").manual_seed(self._seed)
        return DataLoader(samples, batch_size=self.batch_size, shuffle=part == "train", generator=random)  # type: ignore[arg-type]


def filled_gaps(data: SampleDataModule, filled: Tensor) -> tuple[Tensor, Tensor]:
    """The file's gaps, by their indices in its own order of the modes, and their values in all samples."""
    tensor, modes = data._tensor, data._modes  # noqa: SLF001 (plain names would be released)
    gaps = tensor.isnan()
    return gaps.nonzero()[:, np.argsort(modes).tolist()], filled.reshape(tensor.shape)[gaps]
