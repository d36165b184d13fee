"""The known entries in order along the fibers of one mode."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

_SAMPLE = 100_000  # entries behind a statistic
_SURE = 3.5  # standard errors
_LEAST_LIKENESS = 0.06  # the mean of the signs; a correlation of about 0.2
_LEAST_CLUSTERING, _LEAST_SLANT = 0.05, 0.15  # correlations between neighbours in being known


def keys_of(indices: Tensor, shape: Sequence[int], modes: Sequence[int]) -> Tensor:
    """A number for each entry's coordinates in these modes, in which the last mode counts fastest.

    Unlike `cell_keys` it is the same in every call. Beyond 2^62 cells it is a hash of all but the last mode.
    """
    *leading, last = modes
    keys = indices.new_zeros(len(indices), dtype=torch.int64)
    for mode in leading:
        keys.mul_(shape[mode] | 1).add_(indices[:, mode])  # an odd factor loses no bits on overflow
    if math.prod(shape[mode] | 1 for mode in modes) >= 2**62:
        keys.remainder_((2**62 // shape[last] - 1) | 1)
    return keys.mul_(shape[last]).add_(indices[:, last])


def contains(sorted_keys: Tensor, keys: Tensor) -> Tensor:
    return sorted_keys[torch.searchsorted(sorted_keys, keys).clamp_(max=len(sorted_keys) - 1)] == keys


def located(sorted_keys: Tensor, indices: Tensor, shape: Sequence[int]) -> tuple[Tensor, Tensor]:
    """Which cells have their key over all modes among these, and where. One with an index of -1 has none."""
    keys = keys_of(indices.clamp(min=0).to(sorted_keys.device), shape, range(len(shape)))
    places = torch.searchsorted(sorted_keys, keys).clamp(max=len(sorted_keys) - 1)
    chosen = (sorted_keys[places] == keys) & (indices >= 0).all(1).to(keys.device)
    return chosen, places[chosen]


@dataclass(frozen=True)
class Fibers:
    """Entries sorted by fiber, and within each by their index in `mode`."""

    shape: list[int]
    mode: int
    keys: Tensor
    values: Tensor

    @classmethod
    def of(cls, indices: Tensor, values: Tensor, shape: Sequence[int], mode: int) -> "Fibers":
        keys, order = _fiber_keys(indices, shape, mode).sort()
        return cls(list(shape), mode, keys, values[order])

    @property
    def _size(self) -> int:
        return self.shape[self.mode]

    def count(self) -> int:
        """The number of fibers that have an entry."""
        return 1 + int((self.keys // self._size).diff().count_nonzero())

    def interpolated(self, indices: Tensor) -> Tensor:
        """The straight line between the nearest entries of each cell's fiber; NaN if it has none."""
        keys, last = _fiber_keys(indices, self.shape, self.mode), len(self.keys) - 1
        after = torch.searchsorted(self.keys, keys)
        before, after = (after - 1).clamp(min=0), after.clamp(max=last)
        has_before, has_after = (
            self.keys[each] // self._size == keys // self._size for each in (before, after)
        )
        before, after = before.where(has_before, after), after.where(has_after, before)
        share = (keys - self.keys[before]).double() / (self.keys[after] - self.keys[before]).clamp(min=1)
        line = self.values[before].double().lerp(self.values[after].double(), share)
        return line.where(has_before | has_after, math.nan)

    def are_smooth(self, random: torch.Generator) -> bool:
        """A sign test: whether entries are nearer in value to the next than to a random one of their fiber.

        Comparing within a fiber makes it blind to units and outliers.
        """
        here, first, count = self._sample(random)
        if not (paired := (here + 1 < first + count) & (count > 2)).any():
            return False
        distance = self.keys[here[paired] + 1] - self.keys[here[paired]]
        near = distance <= distance.kthvalue(1 + len(distance) // 5).values
        here, first, count = (each[paired][near] for each in (here, first, count))
        other = first + (_uniform(here, random) * (count - 2)).long()
        other += 2 * (other >= here)
        values = self.values[here]
        signs = ((self.values[other] - values).abs() - (self.values[here + 1] - values).abs()).sign()
        decided, places = max(int(signs.count_nonzero()), 1), self.keys[here] % self._size
        excess = float(signs.sum()) / decided
        # The entries of two slices that happen to be alike are one piece of evidence, not many.
        by_place = torch.bincount(places, signs.double() - excess * signs.abs())
        doubt = max(math.sqrt(decided), float(by_place.norm())) / decided
        return excess > max(_LEAST_LIKENESS, _SURE * doubt)

    def runs(self, random: torch.Generator) -> tuple[float, bool]:
        """The length of the run that a typical gap lies in, and whether gaps cluster more than by chance."""
        here, first, count = self._sample(random)
        place, fiber = self.keys[here] % self._size, self.keys[here] // self._size
        inside, followed = place < self._size - 1, here + 1 < first + count
        following = self.keys[(here + 1).clamp(max=len(self.keys) - 1)] - fiber * self._size
        runs = (following.where(followed, self._size) - place - 1).clamp(min=0).double()
        # By chance, a gap would follow an entry as often as the other cells of its fiber are gaps.
        chance = ((self._size - count) / max(self._size - 1, 1)).clamp(min=0).double()[inside]
        expected, seen = float(chance.sum()), int(runs.count_nonzero())
        doubt = _SURE * math.sqrt(float((chance * (1 - chance)).sum()))
        runs = torch.cat([runs, place[here == first].double()])
        return float(runs.square().sum() / runs.sum().clamp(min=1)), expected - seen > max(
            _LEAST_CLUSTERING * expected, doubt
        )

    def slants_into(self, indices: Tensor, other: int) -> bool:
        """Whether entries lie on tracks, which reach the next slice of another mode some way along this."""
        sample, sizes = indices[:: 1 + 10 * len(indices) // _SAMPLE], indices.new_tensor(self.shape)

        def known(along: int, across: int) -> float:
            shift = torch.zeros_like(sizes)
            shift[self.mode], shift[other] = along, across
            return float(
                contains(self.keys, _fiber_keys((sample + shift) % sizes, self.shape, self.mode))
                .float()
                .mean()
            )

        shifts = [sign * 2**power for power in range(5) for sign in (-1, 1)]
        chances = [known(along, self.shape[other] // 2) for along in shifts]
        least = _LEAST_SLANT + _SURE / math.sqrt(len(sample))
        return any(known(along, 1) - chance > least * (1 - chance) for along, chance in zip(shifts, chances))

    def _sample(self, random: torch.Generator) -> tuple[Tensor, Tensor, Tensor]:
        """The places of some entries, and the first place and the number of entries of their fibers."""
        here = torch.arange(min(len(self.keys), _SAMPLE), device=self.keys.device)
        if len(self.keys) > _SAMPLE:
            here = (
                ((here + _uniform(here, random)) * (len(self.keys) / _SAMPLE))
                .long()
                .clamp(max=len(self.keys) - 1)
            )
        start = self.keys[here] // self._size * self._size
        first = torch.searchsorted(self.keys, start)
        return here, first, torch.searchsorted(self.keys, start + self._size) - first


def _fiber_keys(indices: Tensor, shape: Sequence[int], mode: int) -> Tensor:
    return keys_of(indices, shape, [*(other for other in range(len(shape)) if other != mode), mode])


def _uniform(like: Tensor, random: torch.Generator) -> Tensor:
    return torch.rand(len(like), generator=random, dtype=torch.float64, device="cpu").to(like.device)
