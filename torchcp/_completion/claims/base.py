"""A claim about some slices, and the fills that it corrects."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from ...data._observations import Observations

# From cells and values to the nearest values that those cells can hold.
Allowed = Callable[[Tensor, Tensor], Tensor]

_CELLS_PER_ENTRY = 50
_MOST_CELLS = 2**23


class Fills(NamedTuple):
    """Values for some cells, and what is certain about them.

    Attributes:
        low, high: The range that the truth lies in.
        runs: A number that is shared by cells whose values must rise, or -1.
        places: Of those cells in time.
        hardness: The fills' error in each cell's kind of gap, over that in all kinds together.
    """

    cells: Tensor
    values: Tensor
    low: Tensor
    high: Tensor
    runs: Tensor
    places: Tensor
    hardness: Tensor

    @classmethod
    def plain(cls, cells: Tensor, values: Tensor) -> "Fills":
        high = torch.full_like(values, math.inf)
        none = torch.full_like(values, -1, dtype=torch.int64)
        return cls(cells.long(), values, -high, high, none, none, torch.ones_like(values))

    @classmethod
    def joined(cls, parts: Sequence["Fills"]) -> "Fills":
        return cls(*map(torch.cat, zip(*parts)))

    def at(self, chosen: Tensor | slice) -> "Fills":
        return Fills(*(part[chosen] for part in self))

    @property
    def settled(self) -> Tensor:
        return self.low == self.high

    def where(self, chosen: Tensor, others: "Fills") -> "Fills":
        """These fills for the chosen cells, and the others for the rest."""
        return Fills(self.cells, *(ours.where(chosen, theirs) for ours, theirs in zip(self[1:], others[1:])))


@dataclass(frozen=True)
class Claim(ABC):
    """A hypothesis about the flagged `slices` of a mode, which witnesses may refute for some of them.

    Attributes:
        joint: Whether it corrects a fill by the fills of other gaps, and so must be tried beside those.
    """

    joint: ClassVar[bool] = False

    mode: int
    slices: Tensor

    @abstractmethod
    def corrected(self, known: Observations, fills: Fills, allowed: Allowed) -> Fills:
        """The fills if the claim is true. Their cells may be only some of the gaps of `known`."""

    def doubted(self, known: Observations, fills: Fills) -> Tensor:
        """Flag the gaps at which known values suggest that the claim fails."""
        return torch.zeros_like(fills.values, dtype=torch.bool)

    def informed(self, known: Observations, gaps: Fills) -> list["Claim"]:
        """The claims to try in turn, once this one has seen the fills of all its gaps."""
        return [self]

    @property
    def groups(self) -> Tensor:
        """For each slice, a number that it shares with those that it stands or falls with."""
        return torch.arange(len(self.slices), device=self.slices.device)

    def covers(self, cells: Tensor) -> Tensor:
        return self.slices[cells[:, self.mode]]

    def applied(self, known: Observations, fills: Fills, allowed: Allowed) -> Fills:
        """Correct the fills of its slices. Those that an earlier claim has settled count as known."""
        chosen = self.covers(fills.cells) & ~fills.settled
        if not chosen.any():
            return fills
        known = copy.copy(known)
        known.indices = torch.cat([known.indices, fills.cells[fills.settled]])
        known.values = torch.cat([known.values.double(), fills.values[fills.settled]])
        known.weights = None
        corrected = self.corrected(known, fills.at(chosen), allowed)
        return Fills(
            fills.cells, *(old.masked_scatter(chosen, new) for old, new in zip(fills[1:], corrected[1:]))
        )


def is_dense(data: Observations) -> bool:
    """Whether claims may look at the whole array."""
    return math.prod(data.shape) <= min(_CELLS_PER_ENTRY * len(data), _MOST_CELLS)


def unfolded(array: Tensor, mode: int) -> Tensor:
    """A row for each fiber along the mode."""
    return array.movedim(mode, -1).reshape(-1, array.shape[mode])


def fiber_numbers(cells: Tensor, shape: tuple[int, ...], mode: int) -> Tensor:
    """The row of each cell in the `unfolded` array."""
    numbers = torch.zeros_like(cells[:, 0])
    for other, size in enumerate(shape):
        if other != mode:
            numbers = numbers * size + cells[:, other]
    return numbers
