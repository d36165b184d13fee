"""Ranked lists: their scores on held-out entries, and the table that `torchcp predict` writes."""

from typing import Any

import pandas as pd
import torch
from torch import Tensor, nn

from .._base.modules import first_parameter
from .._base.shards import Shards
from .._lists.search import top_k
from .._lists.sharded import list_scores, listing
from .._problem.entries import Entries
from .._problem.softmax import Draws, SoftmaxTerm, softmax_modes
from ..data._observations import Observations
from ..io._labelled import label_frame, mode_names
from ..losses._softmax import SoftmaxLoss
from ..models._plain import domain
from ._data import DataHooks
from ._mapped import MappedEntries


def ranked_mode(model: nn.Module, loss: nn.Module | None, data: Observations) -> int:
    """The mode of the items: the last that a softmax lists, or else the second."""
    if not isinstance(loss, SoftmaxLoss):
        return 1
    return softmax_modes(loss, len(data.shape), data.labels or domain(model)[1])[-1]


def softmax_total(model: nn.Module, loss: SoftmaxLoss, indices: Tensor, masses: Tensor) -> Tensor:
    """The loss summed over a batch of held-out entries."""
    shape, labels = domain(model)
    if (shape := shape or getattr(model, "shape", None)) is None:
        raise TypeError(
            "SoftmaxLoss needs the sizes of the modes; fit the model, or give it an attribute shape"
        )
    if len(masses) == 0:
        return masses.sum()
    entries = Entries(
        Observations(indices, masses, shape, duplicates="keep"), first_parameter(model), 0.0, False
    )
    return SoftmaxTerm(entries, loss, labels, Draws()).value(model)


class Lists:
    """The relevant entries of a loader. They are scored together, since a query's may be in any batches."""

    def __init__(
        self,
        model: nn.Module,
        loss: nn.Module | None,
        train: Observations,
        k: int,
        shards: Shards,
        *,
        sample: bool,
    ) -> None:
        self._model, self._train, self._k, self._shards, self._sample = model, train, k, shards, sample
        self._mode, self._relevant = ranked_mode(model, loss, train), list[Tensor]()

    def add(self, indices: Tensor) -> None:
        self._relevant.append(indices)

    def collect(self) -> dict[str, Tensor]:
        """The scores of what has been added since the last call. All ranks must call it."""
        if not self._relevant:
            return {}
        held, self._relevant = listing(self._train, torch.cat(self._relevant)), []
        found = list_scores(
            self._model, held, self._train, self._mode, self._shards, self._k, sample=self._sample
        )
        return {name: torch.tensor(score, device=self._shards.device) for name, score in found.items()}


def list_table(model: nn.Module, loss: nn.Module | None, data: Any, k: int) -> pd.DataFrame:
    """A list for each query in `predict`, or else in the data, without the items that the data has for it."""
    if not isinstance(data, DataHooks):
        raise TypeError(
            "lists need the entries of a CompletionDataModule; for other data, call torchcp.top_k"
        )
    parts = [data.train, data.validation, data.test]
    known = [
        part.shard(0, 1) if isinstance(part, MappedEntries) else part for part in parts if part is not None
    ]
    seen = listing(known[0], torch.cat([part.indices.long() for part in known]))
    mode, asked = ranked_mode(model, loss, seen), seen.indices if data.predict is None else data.predict
    names = mode_names(seen.labels, len(seen.shape))
    frame = getattr(data, "queries", None)
    if frame is None:
        frame = label_frame(
            asked.index_fill(1, torch.tensor(mode, device=asked.device), 0).unique(dim=0).cpu().numpy(),
            seen.labels,
        )
    queries = frame[[name for name in names if name != names[mode]]].drop_duplicates()
    return top_k(model, queries, mode, k, exclude=seen)
