"""How the data is missing, and which of its modes are ordered."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...data._observations import Observations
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
            numbers = torch.arange(len(places), device=places.device)
            indices = indices[places.new_empty(len(keys)).scatter_(0, places, numbers)]  # one entry of each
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

    def pass_over_slices(self, mode: int) -> None:
        """Count no cells for a mode's empty slices, so that none of its slices is held out."""
        self.kinds[:] = [replace(kind, cells=0.0) if kind.modes == [mode] else kind for kind in self.kinds]

    def _add_kind(self, indices: Tensor, modes: list[int], values: Tensor | None) -> int | None:
        """Describe the holes among these modes; return a mode along which whole lines of them are lost."""
        shape, units = [self.shape[mode] for mode in modes], len(indices)
        indices = indices if len(modes) == len(self.shape) else indices[:, modes]
        room, lost = math.prod(self._present[mode] for mode in modes), None
        lengths: dict[int, float] = {}
        clustered: set[int] = set()
        in_known_lines: dict[int, int] = {}
        for place, mode in enumerate(modes):
            fibers = Fibers.of(indices, indices[:, 0] if values is None else values, shape, place)
            if values is not None and shape[place] >= _SHORTEST_ORDERED and fibers.are_smooth(self._random):
                self.ordered.add(mode)
            lengths[mode], clusters = fibers.runs(self._random)
            if clusters:
                clustered |= {
                    modes[n] for n in range(len(modes)) if n == place or fibers.slants_into(indices, n)
                }
            if len(modes) > 2 and _are_lost(lines := fibers.count(), self._present[mode], units, room):
                in_known_lines[mode] = lines * self._present[mode]
        if in_known_lines:
            lost, room = min(in_known_lines.items(), key=lambda item: item[1])

        holes, along = max(room - units, 0), [mode for mode in range(len(self.shape)) if mode not in modes]
        cells = float(holes * math.prod(self._present[mode] for mode in along))
        runs = {mode: lengths[mode] for mode in sorted(clustered)}
        self.kinds.append(Kind(_name(along), modes, units, cells, runs, holes / room))
        return lost

    def _add_slices(self, mode: int, known: Tensor) -> None:
        size = self.shape[mode]
        length, clustered = Fibers([size], 0, known, known).runs(self._random)
        missing = 1 - len(known) / size
        runs = {mode: length} if clustered else {}
        cells = missing * math.prod(self._present[:mode]) * math.prod(self.shape[mode:])
        self.kinds.append(Kind(f"slices of mode {mode}", [mode], len(known), cells, runs, missing))


def _are_lost(lines: int, length: int, units: int, room: int) -> bool:
    """Whether far more lines are empty than would be by chance, if all were filled like the known ones."""
    empty, chance = 1 - lines * length / room, max(1 - units / (lines * length), 0.0) ** length
    return units >= _FILLED * lines and empty > 2 * chance


def _name(along: list[int]) -> str:
    if not along:
        return "entries"
    return (
        f"fibers along mode {along[0]}"
        if len(along) == 1
        else f"blocks along modes {', '.join(map(str, along))}"
    )
