"""How the data is missing, and which of its modes are ordered."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..data import Observations
from .fibers import Fibers, contains, keys_of

_SHORTEST_ORDERED = 5
_FILLED = 1.5  # entries in a known fiber, on average; with fewer, a lost fiber is just a lost entry


@dataclass(frozen=True)
class GapKinds:
    """Tells the kind of gap that a cell lies in: 0 for single entries and runs, then ever larger holes.

    A cell is of kind k + 1 if no entry shares its coordinates in `modes[k]`, whose keys are `known[k]`.
    """

    shape: list[int]
    modes: list[list[int]]
    known: list[Tensor]

    def __call__(self, indices: Tensor) -> Tensor:
        kinds = indices.new_zeros(len(indices), dtype=torch.int64)
        for kind, (modes, known) in enumerate(zip(self.modes, self.known), start=1):
            kinds.masked_fill_(~contains(known, keys_of(indices, self.shape, modes)), kind)
        return kinds


@dataclass(frozen=True)
class Kind:
    """One kind of gap.

    Attributes:
        modes: Those whose coordinates tell such holes apart: all for entries, and one for slices.
        units: How many entries, fibers or slices are known.
        cells: How many cells are missing in this way.
        runs: For the modes along which the holes cluster, their typical extent.
        missing: The share of the units that are missing, beside the holes of larger kinds.
    """

    name: str
    modes: list[int]
    units: int
    cells: float
    runs: dict[int, float]
    missing: float


class Survey:
    """What one pass along each mode shows.

    Attributes:
        ordered: The modes whose neighbouring slices are alike.
        empty: For each mode, which slices have no entry.
        kinds: The kinds of gap, numbered as by `kind_of`. The first is always that of entries.
    """

    def __init__(self, data: Observations, random: torch.Generator) -> None:
        self.shape, self._random = list(data.shape), random
        self.empty = [
            torch.bincount(rows, minlength=size) == 0 for rows, size in zip(data.indices.T, self.shape)
        ]
        self._present = [len(empty) - int(empty.sum()) for empty in self.empty]
        self.ordered: set[int] = set()
        self.kinds: list[Kind] = []
        known: list[Tensor] = []

        modes, indices = list(range(len(self.shape))), data.indices
        while (lost := self._add_kind(indices, modes, None if self.kinds else data.values)) is not None:
            modes = [mode for mode in modes if mode != lost]
            keys, places = keys_of(indices, self.shape, modes).unique(return_inverse=True)
            indices = indices[places.new_empty(len(keys)).scatter_(0, places, _places(places))]
            known.append(keys)
        for mode, empty in enumerate(self.empty):
            if empty.any():
                known.append((~empty).nonzero()[:, 0])
                self._add_slices(mode, known[-1])
        self.kind_of = GapKinds(self.shape, [kind.modes for kind in self.kinds[1:]], known)

    @property
    def main(self) -> int:
        """The number of the kind that most gaps are of."""
        return max(range(len(self.kinds)), key=lambda kind: self.kinds[kind].cells)

    def _add_kind(self, indices: Tensor, modes: list[int], values: Tensor | None) -> int | None:
        """Describe the holes among these modes; return a mode along which whole lines of them are lost."""
        shape, units = [self.shape[mode] for mode in modes], len(indices)
        possible, lengths, lines = math.prod(self._present[mode] for mode in modes), {}, {}
        clusters: set[int] = set()
        indices = indices if len(modes) == len(self.shape) else indices[:, modes]
        for place, mode in enumerate(modes):
            fibers = Fibers.of(indices, indices[:, 0] if values is None else values, shape, place)
            if (
                values is not None
                and self.shape[mode] >= _SHORTEST_ORDERED
                and fibers.are_smooth(self._random)
            ):
                self.ordered.add(mode)
            lengths[mode], clustered = fibers.runs(self._random)
            if clustered:
                clusters |= {
                    mode,
                    *(
                        other
                        for n, other in enumerate(modes)
                        if n != place and fibers.slants_into(indices, n)
                    ),
                }
            size, count = self._present[mode], fibers.count()
            lost, chance = 1 - count * size / possible, max(1 - units / (count * size), 0.0) ** size
            if len(modes) > 2 and units >= _FILLED * count and lost > 2 * chance:
                lines[mode] = count * size
        lost_mode = min(lines, key=lines.__getitem__, default=None)
        room = possible if lost_mode is None else lines[lost_mode]
        holes = max(room - units, 0)
        each = math.prod(size for mode, size in enumerate(self._present) if mode not in modes)
        along = [str(mode) for mode in range(len(self.shape)) if mode not in modes]
        name = {0: "entries", 1: "fibers along mode "}.get(len(along), "blocks along modes ") + ", ".join(
            along
        )
        runs = {mode: lengths[mode] for mode in clusters}
        self.kinds.append(Kind(name, modes, units, float(holes * each), runs, holes / room))
        return lost_mode

    def _add_slices(self, mode: int, known: Tensor) -> None:
        size = self.shape[mode]
        length, clustered = Fibers([size], 0, known, known).runs(self._random)
        missing = 1 - len(known) / size
        runs = {mode: length} if clustered else {}
        cells = missing * math.prod(self._present[:mode]) * math.prod(self.shape[mode:])
        self.kinds.append(Kind(f"slices of mode {mode}", [mode], len(known), cells, runs, missing))


def _places(like: Tensor) -> Tensor:
    return torch.arange(len(like), device=like.device)
