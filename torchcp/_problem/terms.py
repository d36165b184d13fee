"""The terms that a problem adds up. Each has a differentiable `value`, on the scale of a summed loss."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor, nn

from .. import _kernels
from .._kernels import Layout, backend
from .._scale import CHUNK
from .._squares import GraphSquares
from ..losses import ImplicitLoss, WeightedLSLoss
from ..losses._base import EntryLoss, MajorisedLoss, is_builtin
from ..models import CGTF, CP
from .block import Block, Quadratic, biased_rows, neighbour_sums
from .entries import Entries
from .penalty import Counts, Penalty


class Term(Protocol):
    def value(self, model: CP) -> Tensor | float: ...


class Prior(Protocol):
    """A term that is quadratic in each mode's rows."""

    def quadratic(self, block: Block) -> Quadratic: ...


@dataclass
class DataTerm:
    """The loss summed over the known entries of all ranks."""

    entries: Entries
    loss: nn.Module

    @property
    def is_least_squares(self) -> bool:
        return type(self.loss) in (WeightedLSLoss, ImplicitLoss)

    def value(self, model: CP) -> Tensor:
        squares = self.entries.squares
        if self.is_least_squares:
            return squares(model._columns())
        return self.value_at(_kernels.predict(squares.shards.enter(model._columns()), squares.indices))

    def value_at(self, prediction: Tensor) -> Tensor:
        """The value for given predictions of this rank's entries."""
        squares, loss = self.entries.squares, self.loss
        if is_builtin(loss):
            total = self._summed_costs(prediction)
        elif len(prediction) == 0:
            total = prediction.sum(dtype=torch.float64)
        else:
            weights = () if squares.weights is None else (squares.weights,)
            total = loss(prediction, squares.values, *weights).double()
            if total.numel() != 1:
                raise ValueError(
                    f"the loss must return one number, got shape {tuple(total.shape)}; reduce it"
                )
            total = total.reshape(()) * (
                1 if getattr(loss, "reduction", "mean") == "sum" else len(prediction)
            )
        return squares.shards.leave(total)

    def row_systems(self, block: Block) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Ranges of rows, with the Hessian and gradient of the term in each row's free columns."""
        free = block.free
        for rows, gram, gradient in self.entries.squares.row_systems(block.columns, self.layout(block)):
            yield rows, gram[:, free, free], gradient[:, free]

    def layout(self, block: Block) -> Layout:
        """The entries as a weighted sum of squares.

        A loss other than least squares is replaced by the parabola that touches it from above at the
        current model, so that minimising the sum never raises the loss.
        """
        layout = self.entries.squares.layout(block.mode)
        if not isinstance(self.loss, MajorisedLoss):
            return layout
        prediction = backend(layout.values).predict_sorted(block.columns, layout)
        weights, values = self.loss._parabola(prediction, layout.values)
        weights = weights if layout.weights is None else weights.mul_(layout.weights)
        return dataclasses.replace(layout, values=values, weights=weights)

    def _summed_costs(self, prediction: Tensor) -> Tensor:
        assert isinstance(self.loss, EntryLoss)
        squares, sums = self.entries.squares, []
        for number, (part, target) in enumerate(zip(prediction.split(CHUNK), squares.values.split(CHUNK))):
            costs = self.loss._costs(part, target)
            if squares.weights is not None:
                costs = costs * squares.weights[number * CHUNK : (number + 1) * CHUNK]
            sums.append(costs.sum(dtype=torch.float64))
        return torch.stack(sums).sum()


@dataclass
class PenaltyTerm:
    """A `Penalty` on a model whose slices have these counts of entries."""

    penalty: Penalty
    counts: Counts

    def value(self, model: CP) -> Tensor | float:
        return self.penalty(model, self.counts)

    def quadratic(self, block: Block) -> Quadratic:
        penalty, mode, rows = self.penalty, block.mode, block.current
        strength = block.by_column(penalty.strength(mode), penalty.bias_strength(mode))
        ridge = strength.expand_as(rows)
        if (row_weights := penalty.row_weights(mode, self.counts)) is not None:
            ridge = strength * row_weights ** block.by_column(1.0, 0.0)
        gradient = ridge * (rows - block.by_column(1.0, 0.0) if mode in penalty.context else rows)
        if not (smooth := penalty.smooth.get(mode)):
            return Quadratic(gradient, ridge)
        link, neighbours = smooth * strength, neighbour_sums(torch.ones_like(rows[:, :1]))
        gradient -= link * torch.cat([rows[:1], rows, rows[-1:]]).diff(n=2, dim=0)
        return Quadratic(gradient, ridge + neighbours * link, link=link.diag())


@dataclass
class GraphTerm:
    """A graph's squared error. It is quartic in the factor, so a solver must split it to solve for rows."""

    mode: int
    squares: GraphSquares
    strength: float

    def value(self, model: CP) -> Tensor:
        assert isinstance(model, CGTF)
        factor = model.factors[self.mode]
        return self.strength * self.squares([factor, factor, model.graph_weights[str(self.mode)][None]])


@dataclass
class NormalRows:
    """A normal prior on the rows of one mode, each of which is its factor's row followed by its bias."""

    mode: int
    means: Tensor
    precision: Tensor

    def value(self, model: CP) -> Tensor:
        centred = biased_rows(model, self.mode) - self.means
        return (centred @ self.precision * centred).sum(dtype=torch.float64) / 2

    def quadratic(self, block: Block) -> Quadratic:
        centred = block.current - self.means
        return Quadratic(centred @ self.precision, torch.ones_like(centred[:, :1]), self.precision)
