"""Entries from a loader of the user's."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import nn
from torch.utils.data import Subset

from .._base.modules import first_parameter, seeded
from .._base.shards import Shards
from .._training.batches import Batch, as_batch
from ..data._observations import Observations
from ..models._plain import domain

_SAMPLE = 1 << 18  # entries that are read ahead, unless the fit needs all and the loader has an end
_MOST_BATCHES = 256  # of a loader without a length


def read_ahead(
    loader: Iterable[object], model: nn.Module, *, needs_all: bool, distributed: bool
) -> tuple[Observations, bool]:
    """The entries of one pass, and whether they are all. It draws nothing from the user's generators."""
    if isinstance(loader, Iterator):
        raise ValueError(
            "the fit needs a loader that can be read more than once; wrap the data in a DataLoader"
        )
    device = first_parameter(model).device
    length = length_of(loader)
    batches: list[Batch] = []
    count = 0
    whole = True
    with seeded(0, device):
        for batch in loader:
            batches.append(as_batch(batch))
            count += len(batches[-1].indices)
            enough = count >= _SAMPLE or (length is None and len(batches) >= _MOST_BATCHES)
            if enough and not (needs_all and length is not None):
                whole = len(batches) == length
                break
    if not count:
        raise ValueError("the loader has no entries; give it at least one")
    indices = torch.cat([batch.indices for batch in batches])
    values, weights = (None if column[0] is None else torch.cat(column) for column in list(zip(*batches))[1:])
    shards = Shards(distributed, device)
    dataset = next(observations_in(loader), None)
    shape, labels = domain(model) if dataset is None else (dataset.shape, dataset.labels)
    if shape is None:
        shape = tuple(int(shards.largest(float(column.max()))) + 1 for column in indices.T)
    return Observations(indices, values, shape, weights, "keep", labels=labels), not shards.total(not whole)


def length_of(loader: Any) -> int | None:
    try:
        return len(loader)
    except (TypeError, NotImplementedError):
        return None


def observations_in(loaders: object) -> Iterator[Observations]:
    """The `Observations` that a DataLoader reads, or each of several."""
    if isinstance(loaders, Mapping):
        loaders = list(loaders.values())
    for loader in loaders if isinstance(loaders, list | tuple) else [loaders]:
        dataset = getattr(loader, "dataset", None)
        while isinstance(dataset, Subset):
            dataset = dataset.dataset
        if isinstance(dataset, Observations):
            yield dataset
