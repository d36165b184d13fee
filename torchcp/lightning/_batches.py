"""Batches as slices of the entries, which cost nothing to make."""

import copy
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..data._observations import Observations


class Batch(NamedTuple):
    """What a step gets: indices of shape (B, N), and values and weights of shape (B,) or None.

    Examples:
        >>> import torch
        >>> indices, values, weights = Batch(torch.tensor([[0, 2]]), torch.tensor([4.5]))
    """

    indices: Tensor
    values: Tensor | None = None
    weights: Tensor | None = None


class BatchError(TypeError):
    """A batch does not hold entries."""


def as_batch(batch: Any) -> Batch:
    """The entries in what a loader has given: `(indices, values[, weights])`, or a mapping of those names."""
    parts = [batch.get(name) for name in Batch._fields] if isinstance(batch, Mapping) else batch
    if isinstance(parts, list | tuple) and len(parts) in (2, 3):
        indices, values, weights = (*parts, None)[:3]
        if isinstance(indices, list | tuple) and indices and all(_is_column(each) for each in indices):
            indices = torch.stack(list(indices), dim=-1)  # a tuple of coordinates, collated
        if isinstance(indices, Tensor) and indices.ndim == 2 and not indices.is_floating_point():
            shapes = ((len(indices),), (len(indices), 1))
            numbers: list[Any] = [values] if weights is None else [values, weights]
            if all(isinstance(column, Tensor) and column.shape in shapes for column in numbers):
                return Batch(indices, *(column.reshape(-1) for column in numbers))
    raise BatchError(
        "a batch must be (indices, values) or (indices, values, weights), with integer indices of shape "
        f"(B, N) and the others of shape (B,), got {_outline(batch)}; stack the modes' columns in one tensor"
    )


def indices_of(batch: Any) -> Any:
    if isinstance(batch, Mapping) and "indices" in batch:
        return batch["indices"]
    return batch[0] if isinstance(batch, list | tuple) else batch


def _is_column(item: Any) -> bool:
    return isinstance(item, Tensor) and item.ndim == 1


def _outline(item: Any) -> str:
    if isinstance(item, list | tuple):
        return f"({', '.join(map(_outline, item[:6]))})"
    return f"{str(item.dtype)[6:]} {tuple(item.shape)}" if isinstance(item, Tensor) else type(item).__name__


def part_of(length: int, number: int, parts: int) -> slice:
    """One of `parts` ranges that cover `length` items, and differ in size by one at most."""
    return slice(length * number // parts, length * (number + 1) // parts)


def block(entries: Batch, number: int, parts: int) -> Batch:
    chosen = part_of(len(entries.indices), number, parts)
    return Batch._make(None if column is None else column[chosen] for column in entries)


def columns(data: Observations) -> Batch:
    return Batch(data.indices, data.values, data.weights)


def shuffled(data: Observations, seed: int) -> Observations:
    order = torch.from_numpy(np.random.default_rng(seed).permutation(len(data))).to(data.indices.device)
    mixed = copy.copy(data)
    mixed.indices, mixed.values = data.indices.index_select(0, order), data.values.index_select(0, order)
    mixed.weights = None if data.weights is None else data.weights.index_select(0, order)
    return mixed


class Blocks:
    """The entries in `count` blocks, in their order. With more blocks than entries, some are empty."""

    def __init__(self, entries: Batch, count: int) -> None:
        self.entries, self.count = entries, count

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[Batch]:
        return (block(self.entries, number, self.count) for number in range(self.count))


class RandomBlocks(Blocks):
    """The blocks in a new order on each pass.

    The next block depends only on how many have been served, so a checkpoint resumes in mid-epoch.
    """

    def __init__(self, entries: Batch, count: int, seed: int, served: int) -> None:
        super().__init__(entries, count)
        self.seed, self.served = seed, served

    def __iter__(self) -> Iterator[Batch]:
        order = None
        for _ in range(self.count):
            passes, place = divmod(self.served, self.count)
            if order is None or place == 0:
                order = np.random.default_rng([self.seed, passes]).permutation(self.count)
            self.served += 1
            yield block(self.entries, int(order[place]), self.count)

    def state_dict(self) -> dict[str, int]:
        return {"served": self.served}

    def load_state_dict(self, state: dict[str, int]) -> None:
        self.served = state["served"]
