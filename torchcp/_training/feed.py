"""What a driver gives a task: the data, and what it does otherwise than `fit`."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from ..data._graph import Graph
from .options import Features


@dataclass(frozen=True, kw_only=True)
class Feed:
    """The defaults are those of `fit`, under which the task makes its own batches and knows when to stop.

    Attributes:
        train: This rank's data, in the task's own form; None if only the `loader` has it.
        validation, graphs, features, times: As in `fit`.
        distributed: Whether the ranks of the default process group train together.
        as_given: Whether the driver scores batches that are coded as `train` is, which so cannot be recoded.
        loader: A loader of the user's, whose batches the steps will get.
        driven_by: A setting that `fit` lacks, such as a batch size. The driver then brings the batches.
        batched: Whether each of those is only a part of the data.
        batch_count: How many of those hold each entry of all ranks once, if that is known.
        inexact: A setting under which a step does not get the exact objective and its gradient.
        own_loss: Whether the user's code computes a step's loss, in place of the task.
        own_optimizer: Whether the user's code builds the optimizer.
        averaged: Whether the driver keeps an average of the weights.
    """

    train: Any = None
    validation: Any = None
    graphs: Mapping[Any, Graph] | None = None
    features: Features = None
    times: object = None
    distributed: bool = False
    as_given: bool = False
    loader: Iterable[object] | None = None
    driven_by: str | None = None
    batched: bool = False
    batch_count: Callable[[], int | None] = lambda: None
    inexact: str | None = None
    own_loss: bool = False
    own_optimizer: bool = False
    averaged: bool = False
