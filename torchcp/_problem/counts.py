"""The Poisson loss of counts whose zeros are not listed, at a cost that follows the listed entries.

The rates of all cells add up to sum_r prod_n sum_i A_n[i, r], so only the logarithms need the entries.
"""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._base.precision import wide
from .._kernels.layout import Layout
from ..losses._base import is_builtin
from ..losses._likelihoods import LEAST_SPARSE_RATE
from ..models._parts import is_bounded
from ..models._plain import check_formula
from .block import Block
from .entries import Entries
from .terms import DataTerm

_DAMPING = 1e-5  # of the curvature that a row would have if all of its rate lay in one component


def check_counts(model: nn.Module, loss: nn.Module, entries: Entries) -> None:
    name = 'PoissonLoss(absent="zero")'
    if not is_builtin(loss):
        raise TypeError("absent cells are summed for PoissonLoss itself only; use no subclass or hook")
    core = check_formula(model, name, "list the zeros, and leave absent out")
    if core.biases is not None or not all(is_bounded(core, mode) for mode in range(len(core.factors))):
        raise ValueError(f"{name} needs rates that cannot be negative; use nonnegative=True, and no biases")
    if not entries.mean_square:
        raise ValueError(f"all counts are 0, which leaves {name} nothing to fit")


def total_rate(factors: Sequence[Tensor]) -> Tensor:
    """The sum of a model over all cells, in float64."""
    return _column_sums(factors).sum()


def _column_sums(factors: Sequence[Tensor]) -> Tensor:
    return functools.reduce(torch.mul, (wide(factor).sum(0) for factor in factors))


def _rate_slopes(block: Block) -> Tensor:
    """The gradient of the total rate in any row of the block."""
    others = block.columns[: block.mode] + block.columns[block.mode + 1 :]
    return _column_sums(others).to(block.current.dtype)


class CountTerm(DataTerm):
    """Every cell costs its rate, as a zero does. A listed entry takes that back, and has its own cost.

    The rows' equations are Newton's, whose step `shorten` makes safe.
    """

    def value(self, model: Any) -> Tensor:
        return super().value(model) + total_rate(list(model.factors))

    def value_at(self, prediction: Tensor) -> Tensor:
        return super().value_at(prediction) - self.entries.shards.leave(wide(prediction).sum())

    def row_systems(self, block: Block, scattered: bool = False) -> Iterator[tuple[slice, Tensor, Tensor]]:
        own = block.columns[block.mode]
        slopes = _rate_slopes(block)
        for rows, gram, gradient in super().row_systems(block, scattered):
            # Where no entry bends the loss, an element needs some curvature to reach its bound.
            totals = own[rows] @ slopes
            curvature = _DAMPING * slopes.square() / totals.where(totals > 0, 1)[:, None]
            gram.diagonal(dim1=1, dim2=2).add_(curvature)
            yield rows, gram, gradient.add_(slopes)

    def multiplies(self, block: Block) -> bool:
        return False

    def layout(self, block: Block) -> Layout:
        layout = self.entries.squares.layout(block.mode)
        rates = self._rates(block.columns, layout)
        if layout.weights is None:  # the slope is -y / m, and the curvature y / m^2
            return dataclasses.replace(layout, weights=layout.values / rates / rates, values=2 * rates)
        ratios = layout.weights * layout.values / rates
        curvatures = (ratios + _DAMPING) / rates
        return dataclasses.replace(
            layout, weights=curvatures, values=rates - (layout.weights - 1 - ratios) / curvatures
        )

    def growth(self, block: Block) -> Tensor:
        """What a step of EM multiplies the block's factor by, for entries without weights."""
        listed = self.entries.squares.kernels.row_gradients(block.columns, self.layout(block))[1]
        return -self.entries.shards.sum(listed) / _rate_slopes(block)

    def shorten(self, block: Block, before: Tensor, *, together: bool) -> None:
        """Take back so much of each row's move from `before` that the loss surely falls.

        If a move lowers no rate by more than the share t, the curvature at the fraction s of it is at most
        1 / (1 - s t)^2 times that at its start. The bound that this gives is lowest at s = 1 / (1 + t). Near
        the minimum t vanishes, and the step is Newton's.
        """
        squares = self.entries.squares
        layout, after = squares.layout(block.mode), block.columns[block.mode]
        rates = self._rates(layout.with_rows(block.columns, before), layout)
        falls = squares.kernels.predict_sorted(layout.with_rows(block.columns, before - after), layout)
        falls = falls.div_(rates).masked_fill_(layout.values == 0, 0)
        if "rows" not in layout.cache:
            layout.cache["rows"] = layout.row_of(0, len(layout)).long()
        most = before.new_zeros(len(before)).scatter_reduce_(0, layout.cache["rows"], falls, "amax")
        most = self.entries.shards.maximum(most.amax(0, keepdim=True) if together else most)
        after.lerp_(before, (most / (1 + most))[:, None])

    def _rates(self, factors: Sequence[Tensor], layout: Layout) -> Tensor:
        rates = self.entries.squares.kernels.predict_sorted(factors, layout)
        return rates.clamp_(min=LEAST_SPARSE_RATE * self.entries.size)
