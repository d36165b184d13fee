"""Quadratic penalties on a model's factors and biases."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor

from .._base.precision import wide, widened
from .._base.scale import CHUNK
from ..models._cp import CP
from .block import Block
from .prior import RowPrior

Counts = Callable[[int], Tensor]  # the number of known entries in each slice of a mode


@dataclass(frozen=True)
class Penalty:
    """Half the sum, over the modes, of

        ridge (sum_i c_i |A[i]|^2 + s sum_i |A[i + 1] - A[i]|^2)
        + bias_ridge[mode] (sum_i b[i]^2 + s sum_i (b[i + 1] - b[i])^2),

    with s = smooth[mode] and c_i = (slice i's entries over the mode's mean)^ridge_power. For a mode
    in `context`, the first line is context[mode] sum_i |A[i] - 1|^2 instead, smoothed likewise.
    """

    ridge: float = 0.0
    bias_ridge: Mapping[int, float] = field(default_factory=dict)
    ridge_power: float = 0.0
    smooth: Mapping[int, float] = field(default_factory=dict)
    context: Mapping[int, float] = field(default_factory=dict)
    coupling: float = 1.0  # a factor on the graphs' losses, which the problem applies
    l1: Mapping[int, float] = field(default_factory=dict)  # likewise, the strengths of its `Sparsity` terms
    decay: Mapping[str, float] = field(default_factory=dict)  # and of its `WeightDecay`

    def strength(self, mode: int) -> float:
        return self.context.get(mode, self.ridge)

    def bias_strength(self, mode: int) -> float:
        return self.bias_ridge.get(mode, self.ridge)

    def row_weights(self, mode: int, counts: Counts) -> Tensor | None:
        """The c_i, shape (I, 1), or None if all are 1."""
        if not self.ridge_power or mode in self.context:
            return None
        entries = counts(mode).clamp(min=1)
        return (entries / entries.mean()).pow(self.ridge_power)[:, None]

    def prior(self, block: Block, counts: Counts) -> RowPrior:
        """The penalty on a block's free columns."""
        mode, weights = block.mode, self.row_weights(block.mode, counts)
        if weights is not None and block.free.stop > block.rank:  # biases count alike in all rows
            weights = torch.nn.functional.pad(
                weights.expand(-1, block.rank - block.free.start), (0, 1), value=1
            )
        means = block.by_column(1.0, 0.0) if mode in self.context else None
        precision = block.by_column(self.strength(mode), self.bias_strength(mode))
        return RowPrior(mode, precision, means, weights, self.smooth.get(mode, 0.0))

    def sizes(self, mode: int, columns: Tensor, row_weights: Tensor | None = None) -> Tensor:
        """For each column, the bracket that the strength multiplies, in float64."""
        columns = widened(columns)
        cached = max(CHUNK // 4 // columns[0].numel(), 1)
        step = cached if columns.is_cpu else len(columns)
        parts = (part.square() for part in columns.split(step))
        weighted = parts if row_weights is None else map(torch.mul, row_weights.split(step), parts)
        sizes = functools.reduce(torch.add, (part.sum(0) for part in weighted))
        if mode in self.smooth:
            sizes = sizes + self.smooth[mode] * columns.diff(dim=0).square().sum(0)
        return wide(sizes)

    def __call__(self, model: CP, counts: Counts) -> Tensor | float:
        total: Tensor | float = 0.0
        for mode, factor in enumerate(model.factors):
            if self.strength(mode):
                centred = factor - 1 if mode in self.context else factor
                sizes = self.sizes(mode, centred, self.row_weights(mode, counts))
                total = total + self.strength(mode) / 2 * sizes.sum()
        for mode, bias in enumerate(model.biases or []):
            total = total + self.bias_strength(mode) / 2 * self.sizes(mode, bias)
        return total
