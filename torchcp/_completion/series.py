"""The cells of an array as series in time."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..data._columns import Tracks
from ..data._observations import Observations
from ..data._times import open_steps, time_mode, year_mode
from .validation.fibers import keys_of


@dataclass(frozen=True)
class Series:
    """Each fiber along `mode` is one series, or one for each track, such as the rows of one patient.

    Attributes:
        places: Of each slice, when all are sorted by track and time. The tensors below are in that order.
        steps: The number of each time's step, which counts absent steps too if they are regular, but not
            those at an hour or weekday that is never there.
        seconds: The times, if they have a calendar.
        closed: How many of those seconds lay in such hours and weekdays.
    """

    mode: int
    places: Tensor
    tracks: Tensor
    steps: Tensor
    seconds: Tensor | None
    closed: Tensor | float = 0.0

    @classmethod
    def of(
        cls, data: Observations, tracks: Tracks | None, named: Collection[int], found: Collection[int]
    ) -> "Series | None":
        """Along the tracks, the mode of times, or the longest mode that is named or found to be ordered."""
        device = data.values.device
        if tracks is not None and tracks.are_series:
            return cls.of_tracks(tracks, device)
        mode, times = time_mode(data.labels, named) or (not named and year_mode(data.labels)) or (None, None)
        if (
            mode is None
            and (mode := max(sorted(named or found), key=data.shape.__getitem__, default=None)) is None
        ):
            return None
        series = cls.along(mode, data.shape, device)
        if times is None:
            return series
        steps, closed = (torch.from_numpy(each).to(device) for each in open_steps(times))
        seconds = torch.from_numpy(times.elapsed).to(device) if times.dated else None
        return replace(series, steps=steps, seconds=seconds, closed=closed)

    @classmethod
    def along(cls, mode: int, shape: Sequence[int], device: torch.device) -> "Series":
        """In even steps."""
        places = torch.arange(shape[mode], device=device)
        return cls(mode, places, torch.zeros_like(places), places, None)

    @classmethod
    def of_tracks(cls, tracks: Tracks, device: torch.device) -> "Series":
        order, ids, times = (
            torch.from_numpy(each).to(device) for each in (tracks.order, tracks.ids, tracks.times)
        )
        steps = torch.arange(len(order), device=device)
        return cls(0, order.argsort(), ids[order], steps, times[order] if tracks.dated else None)

    def around(self, data: Observations, cells: Tensor) -> tuple[Tensor, Tensor]:
        """For each cell, the numbers of the entries just before and after it in its series, or -1."""
        (keys, order), own = self._keys(data.indices, data.shape).sort(), self._keys(cells, data.shape)
        after = torch.searchsorted(keys, own)
        sides = [side.clamp(0, len(keys) - 1) for side in (after - 1, after)]
        first, second = (order[side].where(self._together(keys[side], own), -1) for side in sides)
        return first.where(after > 0, -1), second.where(after < len(keys), -1)

    def pairs(self, data: Observations) -> tuple[Tensor, Tensor]:
        """The numbers of the entries that have a next one in their series, and of those."""
        keys, order = self._keys(data.indices, data.shape).sort()
        followed = self._together(keys[:-1], keys[1:])
        return order[:-1][followed], order[1:][followed]

    def triples(self, data: Observations) -> Tensor:
        """Shape (3, Q): the numbers of the entries between two others of their series, and of those."""
        keys, order = self._keys(data.indices, data.shape).sort()
        inside = self._together(keys[:-2], keys[2:])
        return torch.stack([order[:-2][inside], order[1:-1][inside], order[2:][inside]])

    def ends(self, places: Tensor) -> tuple[Tensor, Tensor]:
        """The first and the last place of the tracks that these are on."""
        tracks = self.tracks[places]
        return torch.searchsorted(self.tracks, tracks), torch.searchsorted(
            self.tracks, tracks, right=True
        ) - 1

    def _keys(self, indices: Tensor, shape: tuple[int, ...]) -> Tensor:
        keys = keys_of(indices, shape, [*(n for n in range(len(shape)) if n != self.mode), self.mode])
        return keys + self.places[indices[:, self.mode]] - indices[:, self.mode]

    def _together(self, keys: Tensor, others: Tensor) -> Tensor:
        size = len(self.places)
        return (keys // size == others // size) & (self.tracks[keys % size] == self.tracks[others % size])
