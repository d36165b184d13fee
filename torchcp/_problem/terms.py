"""The terms that a problem adds up. Each has a differentiable `value`, on the scale of a summed loss."""

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from .._base.modules import uncompiled
from .._base.precision import wide, widened, widest
from .._base.scale import CHUNK
from .._kernels.layout import Layout
from ..losses._base import as_sum, is_builtin, traits_of
from ..losses._dense_squares import DenseSquares
from ..losses._squared import ImplicitLoss, WeightedLSLoss
from ..losses._squares import GraphSquares
from ..models._cp import CP
from ..models._parts import graph_weights, kernel_factors
from ..models._plain import as_entries, own_forward
from .block import Block, Quadratic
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
        return type(self.loss) in (WeightedLSLoss, ImplicitLoss) and is_builtin(self.loss)

    def value(self, model: Any) -> Tensor:
        squares = self.entries.squares
        if own_forward(model) or (uncompiled(model) is not model and not squares.background):
            return self.value_at(self._outputs(model))
        factors = kernel_factors(model)
        if self.is_least_squares:
            return squares(factors)
        return self.value_at(squares.predict(squares.shards.enter(factors)))

    def value_at(self, prediction: Tensor) -> Tensor:
        """The value for given predictions of this rank's entries."""
        squares, loss = self.entries.squares, self.loss
        if is_builtin(loss):
            return squares.shards.leave(self._summed_costs(prediction))
        weights = () if squares.weights is None else (squares.weights,)
        total = wide(self._call(loss, prediction, squares.values, *weights))
        if len(prediction) == 0:
            return squares.shards.leave(total + prediction.sum())
        return squares.shards.leave(as_sum(loss, total, len(prediction)))

    def _outputs(self, model: nn.Module) -> Tensor:
        indices, values = self.entries.squares.indices, self.entries.squares.values
        output = self._call(model, indices.long())
        output = as_entries(output, len(values)) if len(values) else output.expand(0)
        return widened(output.to(torch.promote_types(output.dtype, values.dtype)))

    def _call(self, module: Any, *columns: Tensor) -> Tensor:
        """A call whose gradients are summed over the ranks. An empty shard adds a zero to them."""
        shards, own = self.entries.shards, {}
        if shards.active and isinstance(module, nn.Module):
            own = {name: each for name, each in module.named_parameters() if each.requires_grad}
        entered = dict(zip(own, shards.enter(list(own.values())))) if own else {}
        if len(columns[0]) == 0:
            return sum((0 * each.sum() for each in entered.values()), self.entries.squares.values.sum())
        return torch.func.functional_call(module, entered, columns) if entered else module(*columns)

    def row_systems(self, block: Block, scattered: bool = False) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Ranges of rows, with the Hessian and gradient of the term in each row's free columns."""
        free, squares, traits = block.free, self.entries.squares, traits_of(self.loss)
        if isinstance(squares, DenseSquares) and self.multiplies(block):
            systems = squares.product_systems(
                block.columns, block.mode, traits.parabola if traits.majorised else None
            )
        else:
            systems = squares.row_systems(block.columns, self.layout(block), scattered)
        for rows, gram, gradient in systems:
            yield rows, gram[:, free, free], gradient[:, free]

    def multiplies(self, block: Block) -> bool:
        """Whether the rows' equations come from matrix products, and not from the `layout`."""
        return self.entries.squares.multiplies(block.width)

    def layout(self, block: Block) -> Layout:
        """The entries as a weighted sum of squares.

        A loss other than least squares is replaced by the parabola that touches it from above at the
        current model, so that minimising the sum never raises the loss.
        """
        layout = self.entries.squares.layout(block.mode)
        if not traits_of(self.loss).majorised:
            return layout
        prediction = self.entries.squares.kernels.predict_sorted(block.columns, layout)
        weights, values = traits_of(self.loss).parabola(prediction, layout.values)
        weights = weights if layout.weights is None else weights.mul_(layout.weights)
        return dataclasses.replace(layout, values=values, weights=weights)

    def _summed_costs(self, prediction: Tensor) -> Tensor:
        squares, sums = self.entries.squares, []
        for number, (part, target) in enumerate(zip(prediction.split(CHUNK), squares.values.split(CHUNK))):
            costs = traits_of(self.loss).costs(part, target)
            if squares.weights is not None:
                costs = costs * squares.weights[number * CHUNK : (number + 1) * CHUNK]
            sums.append(costs.sum(dtype=widest(costs)))
        return torch.stack(sums).sum()


@dataclass
class PenaltyTerm:
    """A `Penalty` on a model whose slices have these counts of entries."""

    penalty: Penalty
    counts: Counts

    def value(self, model: CP) -> Tensor | float:
        return self.penalty(model, self.counts)

    def quadratic(self, block: Block) -> Quadratic:
        return self.penalty.prior(block, self.counts).quadratic(block)


@dataclass
class BalancedPenalty(PenaltyTerm):
    """The penalty that a model without biases would have if each component's scale were shared out best.

    That is order / 2 * ridge * sum_r g_r, where g_r is the `order`th root of the product of its sizes.
    """

    order: int

    def value(self, model: CP) -> Tensor | float:
        return self.order / 2 * self.penalty.ridge * self._means(self._sizes(list(model.factors))).sum()

    def quadratic(self, block: Block) -> Quadratic:
        # A root lies below its tangent, which is a plain ridge with a weight for each column.
        sizes, plain = self._sizes(block.columns), super().quadratic(block)
        weights = (self._means(sizes) / sizes[block.mode]).to(block.current.dtype)[block.free]
        weights = weights.where(weights.isfinite(), 0)
        link = None if plain.link is None else plain.link * weights
        return Quadratic(plain.gradient * weights, plain.curvature * weights, link=link)

    def _sizes(self, factors: list[Tensor]) -> Tensor:
        weights = (self.penalty.row_weights(mode, self.counts) for mode in range(len(factors)))
        # A component that this table has no use for fades until its squares underflow in float32.
        pairs = enumerate(zip(map(wide, factors), weights))
        return torch.stack([self.penalty.sizes(mode, *each) for mode, each in pairs])

    def _means(self, sizes: Tensor) -> Tensor:
        product = sizes.prod(0)
        return product.where(product > 0, 1).pow(1 / self.order) * (product > 0)


@dataclass
class Sparsity:
    """strength * sum_r |A[:, r]|_1 prod_m |B_m[:, r]|_2, for one mode's factor A and the others' B_m.

    Moving scale between the modes of a component leaves this as it is. Only the rows of A that have entries
    count: a strength that stands up to their noise would wipe out those that a graph or another table sets.
    """

    mode: int
    strength: float
    counts: Counts

    def value(self, model: CP) -> Tensor:
        return self.strength * self._norms(list(model.factors)).prod(0).sum()

    def quadratic(self, block: Block) -> Quadratic:
        norms = self._norms([column[:, : block.rank] for column in block.columns])
        own = norms[block.mode].clone()
        norms[block.mode] = self.strength
        # A 2-norm lies below the parabola (|x|^2 / |x0| + |x0|) / 2, which touches it at x0.
        weights = norms.prod(0) / (1 if block.mode == self.mode else own.clamp(min=1e-18))
        weights = torch.nn.functional.pad(weights, (0, 1))[block.free].to(block.current.dtype)
        if block.mode != self.mode:
            return Quadratic(weights * block.current, weights.expand_as(block.current))
        return Quadratic(zeros := torch.zeros_like(block.current), zeros, kinks=weights * self._has_entries())

    def _norms(self, factors: list[Tensor]) -> Tensor:
        norms = [torch.linalg.vector_norm(factor, dim=0, dtype=widest(factor)) for factor in factors]
        own = factors[self.mode] * self._has_entries()
        norms[self.mode] = own.where(own >= 0, -own).sum(0, dtype=widest(own))  # of slope 1 at a bound
        return torch.stack(norms)

    def _has_entries(self) -> Tensor:
        return self.counts(self.mode)[:, None] > 0


def weight_matrices(model: nn.Module) -> dict[str, Tensor]:
    """The trainable parameters with two or more dimensions, which unlike biases and gains bear a ridge."""
    named = uncompiled(model).named_parameters()
    return {name: parameter for name, parameter in named if parameter.requires_grad and parameter.ndim > 1}


@dataclass
class WeightDecay:
    """strength / 2 |p|^2 for some of a module's parameters, by name."""

    module: nn.Module
    strengths: Mapping[str, float]

    def value(self, model: CP | None) -> Tensor | float:
        named = dict(uncompiled(self.module).named_parameters())
        return sum(
            each / 2 * wide(widened(named[name]).square().sum()) for name, each in self.strengths.items()
        )


@dataclass
class GraphTerm:
    """A graph's squared error. It is quartic in the factor, so a solver must split it to solve for rows."""

    mode: int
    squares: GraphSquares
    strength: float

    def value(self, model: CP) -> Tensor:
        return self.strength * self.squares.error(
            model.factors[self.mode], graph_weights(model)[str(self.mode)]
        )
