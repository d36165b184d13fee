"""Ranked lists: their scores on held-out entries, and the table that `torchcp predict` writes."""

import pandas as pd
import torch
from torch import Tensor, nn

from .._base.shards import Shards
from .._lists.search import top_k
from .._lists.sharded import list_scores, listing
from .._training.task import Task
from ..data._observations import Observations
from ..io._labelled import label_frame, mode_names
from ._data import DataHooks
from ._mapped import MappedEntries

_USUAL_LENGTH = 10


class Lists:
    """The relevant entries of a loader. They are scored together, since a query's may be in any batches."""

    def __init__(
        self,
        model: nn.Module,
        mode: int,
        train: Observations,
        k: int | None,
        shards: Shards,
        *,
        sample: bool,
    ) -> None:
        self._model = model
        self._mode = mode
        self._train = train
        self._k = k or _USUAL_LENGTH
        self._shards = shards
        self._sample = sample
        self._relevant: list[Tensor] = []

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


def list_table(task: Task, data: object) -> pd.DataFrame:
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
    model, mode = task.listing(task.model, seen)
    asked = seen.indices if data.predict is None else data.predict
    names = mode_names(seen.labels, len(seen.shape))
    frame = getattr(data, "queries", None)
    if frame is None:
        frame = label_frame(
            asked.index_fill(1, torch.tensor(mode, device=asked.device), 0).unique(dim=0).cpu().numpy(),
            seen.labels,
        )
    queries = frame[[name for name in names if name != names[mode]]].drop_duplicates()
    return top_k(model, queries, mode, task.options.top_k or _USUAL_LENGTH, exclude=seen)
