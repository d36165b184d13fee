"""A data module that cuts a file's tensor into samples, for a `CompletionLayer`."""

import math
from collections.abc import Iterable
from typing import Literal

import numpy as np
import torch
from pytorch_lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader

from .._base.arguments import check_count, check_number
from .._training.batches import Batch
from ..data._labels import mode_number
from ..data._observations import Observations
from ..io._read import read
from ._blocks import Blocks, empty_batches
from ._configured import Missing, Source

_USUAL_BATCH = 32


class SampleDataModule(LightningDataModule):
    """Batches of samples with NaN in their gaps, from any file that `torchcp.read` reads.

    Args:
        train: The file, or a tensor or an array. It is held in memory whole, in float32.
        samples: The modes, by number or name, whose slices are the samples; by default the first.
            The others make up a sample, in their order.
        validation: The share of the samples to hold out for validation.
        test: The share to hold out for testing.
        batch_size: The most samples in a batch. With None, the layer draws its own batches as in `fit`.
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
        train: Source | Tensor | np.ndarray,
        samples: list[int | str] | None = None,
        validation: float = 0.1,
        *,
        test: float = 0.0,
        modes: list[int | str] | None = None,
        value: int | str | list[int | str] | None = None,
        table: Literal["wide", "long"] | None = None,
        missing: Missing = None,
        encoding: str | None = None,
        batch_size: int | None = 32,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.batch_size = None if batch_size is None else check_count(batch_size, "batch_size")
        self._seed = check_count(seed, "seed", 0)
        if isinstance(train, Tensor | np.ndarray):
            data = Observations.from_dense(train)
        else:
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
        self.validates = bool(validation)
        if not validation:
            vars(self)["val_dataloader"] = None

    def samples_for(self, name: str) -> Tensor:
        """The samples for "train", "validation" or "test", in their order."""
        if len(self._parts[name]) == 0:
            raise ValueError(f"the data module has no {name} samples; give it the argument {name}")
        return self._samples[self._parts[name].sort().values]

    def train_dataloader(self) -> Iterable[object]:
        count = empty_batches(self.trainer)
        if self.batch_size is None and count is not None and count > 1:
            return Blocks(Batch(self._samples[:0]), count)
        return self._loader("train")

    def val_dataloader(self) -> DataLoader:
        return self._loader("validation")

    def test_dataloader(self) -> DataLoader:
        return self._loader("test")

    def predict_dataloader(self) -> DataLoader:
        """All samples, in their order."""
        return DataLoader(self._samples, batch_size=self.batch_size or _USUAL_BATCH)  # type: ignore[arg-type]

    def _loader(self, name: str) -> DataLoader:
        random = torch.Generator("cpu").manual_seed(self._seed)
        size = self.batch_size or _USUAL_BATCH
        return DataLoader(self.samples_for(name), batch_size=size, shuffle=name == "train", generator=random)  # type: ignore[arg-type]

    def filled_gaps(self, filled: Tensor) -> tuple[Tensor, Tensor]:
        """The file's gaps, as indices in its own order of the modes, and their values in all samples."""
        gaps = self._tensor.isnan()
        return gaps.nonzero()[:, np.argsort(self._modes).tolist()], filled.reshape(self._tensor.shape)[gaps]
