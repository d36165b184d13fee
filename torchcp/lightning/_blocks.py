"""Batches as slices of the entries, which cost nothing to make."""

import copy
from collections.abc import Iterator

import numpy as np
import torch

from .._training.batches import Batch
from ..data._observations import Observations


def part_of(length: int, number: int, parts: int) -> slice:
    """One of `parts` ranges that cover `length` items, and differ in size by one at most."""
    return slice(length * number // parts, length * (number + 1) // parts)


def block(entries: Batch, number: int, parts: int) -> Batch:
    chosen = part_of(len(entries.indices), number, parts)
    return Batch._make(None if column is None else column[chosen] for column in entries)


def columns(data: Observations) -> Batch:
    return Batch(data.indices, data.values, data.weights)


def empty_batches(trainer: object) -> int | None:
    """How many empty batches make an epoch, if the Trainer's module holds the data and reads none."""
    module = getattr(trainer, "lightning_module", None)
    count = getattr(module, "empty_batches", None)
    return None if count is None else count()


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
