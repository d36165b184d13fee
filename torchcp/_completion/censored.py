"""Gaps that are known to lie beyond an instrument's range: a Tobit model, sampled by data augmentation."""

import copy
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._training.context import generator
from .._training.progress import Bar
from ..data._observations import Observations
from .bounds import Bounds
from .options import Options
from .predictors import Factors
from .sampler import Sampler, first_rank
from .truncated import TruncatedNormal
from .units import find_units
from .validation.fibers import keys_of, located

_BURN_IN, _DRAWS = 80, 120


@dataclass(frozen=True)
class Censored:
    """What is known of the censored cells.

    Attributes:
        keys: The cells, as ascending numbers.
        means: Their fills.
        centres, scales: The normal distribution that each would have without the limit.
        ends: Shape (4, cells): the lowest value, the two ends of the instrument's range, and the highest.
    """

    shape: list[int]
    keys: Tensor
    means: Tensor
    centres: Tensor
    scales: Tensor
    ends: Tensor

    def predicted(self, indices: Tensor, values: Tensor) -> Tensor:
        """For (Q, N) indices, the values with those of the censored cells replaced."""
        chosen, places = located(self.keys, indices, self.shape)
        return self._replaced(values, chosen, places, self.means[places], self._is_above(places))

    def quantiles(self, indices: Tensor, values: Tensor, shares: list[float]) -> Tensor:
        """Likewise for a row of values for each share, on the likelier side of the range."""
        chosen, places = located(self.keys, indices, self.shape)
        above = self._is_above(places)
        side = _side(self.centres[places], self.scales[places], self.ends[:, places], above)
        return self._replaced(
            values, chosen, places, side.quantile(side.mean.new_tensor(shares)[:, None]), above
        )

    def drawn(self, indices: Tensor, values: Tensor, seed: int) -> Tensor:
        """Likewise for a row of values for each draw."""
        chosen, places = located(self.keys, indices, self.shape)
        distinct, twins = places.unique(return_inverse=True)  # a cell has one value in each draw
        parts = self.centres[distinct], self.scales[distinct], self.ends[:, distinct]
        drawn, above = _draw(*parts, generator(seed), len(values))
        return self._replaced(values, chosen, places, drawn[:, twins], above[:, twins])

    def _is_above(self, places: Tensor) -> Tensor:
        return self.means[places] > self.ends[1, places]

    def _replaced(self, values: Tensor, chosen: Tensor, places: Tensor, own: Tensor, above: Tensor) -> Tensor:
        """Rounding to the values' dtype must not move one across its limit."""
        low, high = _side_ends(self.ends[:, places], above)
        values = values.clone()
        values[..., chosen.to(values.device)] = Bounds.within(own.to(values.dtype), low, high).to(
            values.device
        )
        return values


def infer_censored(
    data: Observations, cells: Tensor, limits: Bounds, options: Options, bounds: Bounds | None, bar: Bar
) -> tuple[Observations, Censored | None]:
    """The entries followed by a fill for each of the gaps that have a limit, and what is known of those."""
    cells, ends = _limited(cells.unique(dim=0), limits, bounds)
    if not len(cells):
        return data, None
    keys = keys_of(cells, data.shape, range(len(data.shape)))
    whole = _joined(data, cells, ends[1].where(_has_room(ends)[0], ends[2]))
    units = find_units(whole, set(), centred=options.sampled_bias, robust=options.robust)
    rank, random = options.rank or first_rank(data.shape, options), generator(options.seed)
    bar.set_description("inferring the censored values")
    sampler = Sampler(units.standardised(data), rank, options, options.seed, bar, None, brief=False)
    draw = sampler.scoring_posterior()  # of the known entries alone, which tell the side of each gap

    sums = ends.new_zeros(5, len(cells))
    for sweep in range(-_BURN_IN, _DRAWS):
        centres = units.restored(cells, Factors(draw.mean)(cells))
        scales = units.scales_at(cells) * draw.noise(cells).sqrt().clamp(min=1e-20)
        whole.values[len(data) :] = _draw(centres, scales, ends, random, 1)[0][0]
        draw = sampler.next_draw(units.standardised(whole))
        if sweep >= 0:
            below, above = (_side(centres, scales, ends, side).mean for side in (False, True))
            offsets = centres - units.centres[units.slices(cells)]
            sums += torch.stack([below, above, offsets, offsets.square(), scales.square()]) / _DRAWS
    below, above, offsets, squares, noise = sums
    centres = offsets + units.centres[units.slices(cells)]
    scales = (noise + (squares - offsets.square()).clamp(min=0)).sqrt()
    means = above.where(_share_above(centres, scales, ends) > 0.5, below)
    return _joined(data, cells, means), Censored(list(data.shape), keys, means, centres, scales, ends)


def _limited(cells: Tensor, limits: Bounds, bounds: Bounds | None) -> tuple[Tensor, Tensor]:
    """The cells that have a limit, and their `ends`."""
    low, high = limits.at(cells)
    limited = low.isfinite() | high.isfinite()
    cells, low, high = cells[limited], low[limited], high[limited]
    floor, ceiling = (low.new_full(low.shape, end) for end in (-math.inf, math.inf))
    floor, ceiling = (floor, ceiling) if bounds is None else bounds.at(cells)
    ends = torch.stack([floor, low.minimum(ceiling), high.maximum(floor), ceiling])
    if not (roomy := _has_room(ends).any(0)).all():
        cell = tuple(cells[int(roomy.int().argmin())].tolist())
        raise ValueError(f"the bounds leave no room beyond the censoring limit of the gap {cell}; widen them")
    return cells, ends


def _has_room(ends: Tensor) -> Tensor:
    """Whether a value can lie below the range, and whether above it."""
    return (ends[::2] <= ends[1::2]) & ends[1:3].isfinite()


def _side_ends(ends: Tensor, above: Tensor) -> tuple[Tensor, Tensor]:
    return ends[2].where(above, ends[0]), ends[3].where(above, ends[1])


def _side(centres: Tensor, scales: Tensor, ends: Tensor, above: Tensor | bool) -> TruncatedNormal:
    return TruncatedNormal(centres, scales, *_side_ends(ends, torch.as_tensor(above, device=ends.device)))


def _share_above(centres: Tensor, scales: Tensor, ends: Tensor) -> Tensor:
    below, above = (_side(centres, scales, ends, side).log_mass for side in (False, True))
    room = _has_room(ends)
    return (above - below).sigmoid().nan_to_num(0.5).where(room.all(0), room[1].double())


def _draw(
    centres: Tensor, scales: Tensor, ends: Tensor, random: torch.Generator, count: int
) -> tuple[Tensor, Tensor]:
    """Values beyond the range, shape (count, cells), and whether each lies above it."""
    sides, shares = torch.rand(2, count, len(centres), generator=random, dtype=ends.dtype, device="cpu").to(
        ends
    )
    above = sides < _share_above(centres, scales, ends)
    return _side(centres, scales, ends, above).quantile(shares), above


def _joined(data: Observations, cells: Tensor, values: Tensor) -> Observations:
    whole = copy.copy(data)
    whole.indices = torch.cat([data.indices, cells])
    whole.values = torch.cat([data.values, values.to(data.values.dtype)])
    if data.weights is not None:
        whole.weights = torch.cat([data.weights, data.weights.mean().expand(len(cells))])
    return whole
