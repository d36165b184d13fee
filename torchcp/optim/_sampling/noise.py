"""The learned noise: its level overall and in each slice, and its heavy tails."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..._base.precision import wide, widest
from ..._kernels.layout import Layout
from ..._problem.block import Block
from ..._problem.entries import Entries
from ..._problem.terms import DataTerm
from ...losses._squared import WeightedLSLoss
from ...models._cp import CP
from ...models._parts import kernel_factors
from .streams import Streams

_STRENGTHS = 2.0 ** np.arange(0, 9)  # shapes of the gamma prior on the slices' precisions
_ODDS_OF_EQUAL_SLICES = 5.0  # a logarithm; equal slices also keep the kernels on their fastest path
TAIL_DEGREES = 3  # of Student's t; with 3, an entry's latent weight is the sum of two exponential draws


class Noise(DataTerm):
    """The entries as a sum of squares, each weighted by its precision relative to `variance`.

    That precision is the product of the entry's given weight, the level of each of its slices and, for
    heavy tails, a latent weight that is drawn anew whenever it is used.

    Attributes:
        variance: Of an entry with precision 1.
        levels: For each mode, the precision of each slice, or None while the slices seem alike.
    """

    streams: Streams

    def __init__(self, entries: Entries, variance: float, heavy_tails: bool) -> None:
        super().__init__(entries, WeightedLSLoss())
        self.variance, self.heavy_tails = variance, heavy_tails
        self.set_levels([None] * len(entries.squares.shape))

    def set_levels(self, levels: Sequence[Tensor | None]) -> None:
        self.levels = list(levels)
        self._levelled: dict[int, Layout] = {}

    def multiplies(self, block: Block) -> bool:
        alike = not self.heavy_tails and all(level is None for level in self.levels)
        return alike and super().multiplies(block)

    def layout(self, block: Block) -> Layout:
        return self._weighted(block.columns, block.mode)

    def weighted(self, model: CP, mode: int) -> Layout:
        """As `layout`, without the cost of a block."""
        return self._weighted([c.detach() for c in kernel_factors(model)] if self.heavy_tails else [], mode)

    def sum_of_squares(self, model: CP) -> Tensor:
        columns = [column.detach() for column in kernel_factors(model)]
        cost, _ = self.entries.squares.kernels.least_squares(columns, self._weighted(columns, 0), False)
        return 2 * self.entries.shards.sum(cost)

    def draw_levels(self, model: CP) -> None:
        """For each mode in turn, draw how much its slices differ, and then their levels."""
        columns = [column.detach() for column in kernel_factors(model)]
        layout, levels = self._weighted(columns, 0), list(self.levels)
        squares = self._squared_errors(columns, layout)
        for mode, rows in enumerate(_coordinates(layout)):
            if (old := levels[mode]) is not None:
                squares /= old.index_select(0, rows)
            sums = _row_sums(rows, squares, len(columns[mode]))
            levels[mode] = new = self._drawn_level(self.entries.counts(mode), self.entries.shards.sum(sums))
            if new is not None:
                squares *= new.index_select(0, rows)
        self.set_levels(levels)

    def _drawn_level(self, counts: Tensor, sums: Tensor) -> Tensor | None:
        """Precisions under a Gamma(a, a) prior, after drawing a from their marginal likelihood."""
        shapes, rates = torch.stack([counts, sums]).cpu().double().numpy() / 2
        distinct, repeats = np.unique(shapes, return_counts=True)  # log gamma is slow, and counts repeat
        grid = _STRENGTHS[:, None]
        odds = (_log_gamma(grid + distinct) - _log_gamma(grid) + grid * np.log(grid)) @ repeats
        strengths = torch.from_numpy(grid).to(counts.device, widest(counts))
        logarithms = (strengths + sums / 2).log_()  # which are many, and so are taken where the rows are
        odds -= logarithms.mul_(strengths + counts / 2).sum(1).cpu().numpy()
        choice = self.streams.choice(np.array([*odds, _ODDS_OF_EQUAL_SLICES - rates.sum()]))
        if choice == len(odds):
            return None
        a = _STRENGTHS[choice]
        return torch.from_numpy(self.streams.host.gamma(a + shapes) / (a + rates)).to(counts)

    def _weighted(self, columns: Sequence[Tensor], mode: int) -> Layout:
        if mode not in self._levelled:
            self._levelled[mode] = _levelled(self.entries.squares.layout(mode), self.levels)
        layout = self._levelled[mode]
        if not self.heavy_tails:
            return layout
        rates = self._squared_errors(columns, layout).add_(TAIL_DEGREES).div_(2)
        uniform = torch.rand(
            2, len(rates), generator=self.streams.entries, dtype=rates.dtype, device=rates.device
        )
        weights = uniform.neg_().log1p_().sum(0).neg_().div_(rates)
        return dataclasses.replace(
            layout, weights=weights if layout.weights is None else weights.mul_(layout.weights)
        )

    def _squared_errors(self, columns: Sequence[Tensor], layout: Layout) -> Tensor:
        """In units of each entry's own variance."""
        errors = self.entries.squares.kernels.predict_sorted(columns, layout).sub_(layout.values)
        squares = errors.div_(self.variance**0.5).square_()
        return squares if layout.weights is None else squares.mul_(layout.weights)


def _row_sums(rows: Tensor, numbers: Tensor, count: int) -> Tensor:
    if numbers.is_cpu:  # elsewhere `bincount` would wait for the device
        return torch.bincount(rows, numbers.double(), count).to(numbers.dtype)
    return wide(numbers.new_zeros(count)).index_add_(0, rows, wide(numbers)).to(numbers.dtype)


def _coordinates(layout: Layout) -> list[Tensor]:
    """Each mode's index of every entry."""
    columns = list(layout.others.unbind(1))
    own = torch.repeat_interleave(layout.starts.diff().int(), output_size=len(layout))
    return [*columns[: layout.mode], own, *columns[layout.mode :]]


def _levelled(layout: Layout, levels: Sequence[Tensor | None]) -> Layout:
    if all(level is None for level in levels):
        return layout
    weights = torch.ones_like(layout.values) if layout.weights is None else layout.weights.clone()
    for level, rows in zip(levels, _coordinates(layout)):
        if level is not None:
            weights *= level.index_select(0, rows.contiguous())
    return dataclasses.replace(layout, weights=weights)


def _log_gamma(numbers: np.ndarray) -> np.ndarray:
    return torch.from_numpy(numbers).lgamma().numpy()
