"""What a fit knows of its entries, whether they come from a `CompletionDataModule` or from any loader."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn
from torch.utils.data import Subset

from .._base.modules import first_parameter, seeded
from .._base.shards import Shards
from ..data._observations import Observations
from ..models._plain import domain
from ._batches import Batch, Blocks, as_batch
from ._data import DataHooks, own_entries, own_train

_SAMPLE = 1 << 18  # entries that are read ahead, unless the fit needs all and the loader has an end
_MOST_BATCHES = 256  # of a loader without a length


@dataclass
class Feed:
    """This rank's entries.

    Attributes:
        batched: Whether a step sees only some of them.
        whole: Whether `train` has all that the steps will see, or only the first.
    """

    train: Any
    batched: bool
    whole: bool = True
    validation: Observations | None = None
    graphs: Any = None
    features: Any = None


def is_batched(data: DataHooks) -> bool:
    own_loader = type(data).train_dataloader is not DataHooks.train_dataloader
    return data.batch_size is not None or (own_loader and not isinstance(data.train_dataloader(), Blocks))


def module_feed(data: DataHooks) -> Feed:
    validation = None if data.validation is None else own_entries(data, data.validation)
    return Feed(own_train(data), is_batched(data), True, validation, data.graphs, data.features)


def loader_feed(trainer: Any, model: nn.Module, *, needs_all: bool) -> Feed:
    """The entries of one pass over the Trainer's loader, which draws nothing from the user's generators."""
    trainer.fit_loop.setup_data()
    loader, device = trainer.train_dataloader, first_parameter(model).device
    if loader is None or isinstance(loader, Iterator):
        raise ValueError(
            "the fit needs a loader that can be read more than once; wrap the data in a DataLoader"
        )
    try:
        length = len(loader)
    except (TypeError, NotImplementedError):
        length = None
    batches: list[Batch] = []
    count, whole = 0, True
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
    indices, values, weights = (None if c[0] is None else torch.cat(c) for c in zip(*batches))
    shards = Shards(trainer.world_size > 1, device)
    dataset = next(observations_in(loader), None)
    shape, labels = domain(model) if dataset is None else (dataset.shape, dataset.labels)
    if shape is None:
        shape = tuple(int(shards.largest(float(column.max()))) + 1 for column in indices.T)  # type: ignore[union-attr]
    train = Observations(indices, values, shape, weights, "keep", labels=labels)
    return Feed(train, batched=length != 1, whole=not shards.total(not whole))


def observations_in(loaders: Any) -> Iterator[Observations]:
    """The `Observations` that a DataLoader reads, or each of several."""
    several = loaders.values() if isinstance(loaders, Mapping) else loaders
    for loader in several if isinstance(loaders, Mapping | list | tuple) else [loaders]:
        dataset = getattr(loader, "dataset", None)
        while isinstance(dataset, Subset):
            dataset = dataset.dataset
        if isinstance(dataset, Observations):
            yield dataset
