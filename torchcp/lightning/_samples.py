"""A data module that cuts a file's tensor into samples, for a `CompletionLayer`."""

import math
from collections.abc import Iterable
from typing import Any, Literal

import numpy as np
import torch
from pytorch_lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, StackDataset

from .._base.arguments import check_count, check_number
from .._base.records import Record
from .._training.batches import Batch
from ..data._labels import mode_number
from ..data._observations import Observations
from ..io._read import read
from ._blocks import Blocks, empty_batches
from ._configured import Missing, Source

_USUAL_BATCH = 32
_OVERLAP = 4  # windows of training that hold each step


class SampleDataModule(LightningDataModule):
    """Batches of samples with NaN in their gaps, from any file that `torchcp.read` reads.

    Args:
        train: The file, or a tensor or an array. It is held in memory whole, in float32.
        samples: The modes, by number or name, whose slices are the samples; by default the first.
            The others make up a sample, in their order.
        validation: The share of the samples to hold out for validation.
        window: Take the one mode of `samples` as the time of one long series, and cut it into windows of so
            many steps. The latest steps are then held out, and a batch tells where each window starts.
        test: The share to hold out for testing.
        batch_size: The most samples in a batch. With None, the layer draws its own batches as in `fit`.
        seed: The seed of the held-out shares and of the order of the batches.

    The other arguments are those of `torchcp.read`.

    Attributes:
        shape: That of one sample, with None for the length of a window.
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
        window: int | None = None,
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
        self.shape: tuple[int | None, ...] = tuple(self._tensor.shape[len(leading) :])
        self._samples = self._tensor.flatten(0, len(leading) - 1)
        self._window = None if window is None else check_count(window, "window", 2)
        if self._window is not None:
            if len(leading) > 1:
                raise ValueError("with a window, samples must name one mode, which is the time")
            self.shape = (None, *self.shape)
        count = len(self._samples)
        sizes = [
            math.ceil(count * check_number(*given)) for given in ((test, "test"), (validation, "validation"))
        ]
        if sum(sizes) >= count:
            raise ValueError(f"validation and test take all {count} samples; lower them, or change samples")
        turns = (
            np.random.default_rng(self._seed).permutation(count)
            if window is None
            else np.arange(count, 0, -1) - 1
        )
        parts = torch.from_numpy(turns).split([*sizes, count - sum(sizes)])
        self._parts = {name: part.sort().values for name, part in zip(("test", "validation", "train"), parts)}
        self.validates = bool(validation)
        if not validation:
            vars(self)["val_dataloader"] = None

    def samples_for(self, name: str) -> Tensor | Record:
        """The samples for "train", "validation" or "test", in their order; or that part of the series."""
        part = self._part(name)
        return (
            self._samples[part]
            if self._window is None
            else {"x": self._samples[part][None], "start": int(part[0])}
        )

    def _part(self, name: str) -> Tensor:
        if len(self._parts[name]) == 0:
            raise ValueError(f"the data module has no {name} samples; give it the argument {name}")
        return self._parts[name]

    def _dataset(self, part: Tensor, *, overlapping: bool = False) -> Any:
        if self._window is None:
            return self._samples[part]
        stride = max(self._window // _OVERLAP, 1) if overlapping else self._window
        count = max(math.ceil((len(part) - self._window) / stride), 0) + 1
        blank = self._samples.new_full(
            ((count - 1) * stride + self._window - len(part), *self._samples.shape[1:]), math.nan
        )
        windows = torch.cat([self._samples[part], blank]).unfold(0, self._window, stride).movedim(-1, 1)
        return StackDataset(x=windows, start=part[0] + stride * torch.arange(count, device="cpu"))  # type: ignore[arg-type]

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
        return DataLoader(
            self._dataset(torch.arange(len(self._samples), device="cpu")),
            batch_size=self.batch_size or _USUAL_BATCH,
        )

    def _loader(self, name: str) -> DataLoader:
        random = torch.Generator("cpu").manual_seed(self._seed)
        size = self.batch_size or _USUAL_BATCH
        dataset = self._dataset(self._part(name), overlapping=name == "train")
        return DataLoader(dataset, batch_size=size, shuffle=name == "train", generator=random)

    def filled_gaps(self, filled: Tensor) -> tuple[Tensor, Tensor]:
        """The file's gaps, as indices in its own order of the modes, and their values in all samples."""
        gaps = self._tensor.isnan()
        return gaps.nonzero()[:, np.argsort(self._modes).tolist()], filled.flatten()[: gaps.numel()].view(
            gaps.shape
        )[gaps]
