"""A weighted sum of squared residuals of a CP model: the term that tensors and graphs share."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType

import torch
from torch import Tensor

from .._base.precision import wide, widest
from .._base.scale import CHUNK
from .._base.shards import Shards
from .._kernels import autograd
from .._kernels.dispatch import backend, size_of, traced
from .._kernels.layout import Layout, padded_width
from .._kernels.reference import components, weighted_cost
from ..data._graph import Graph, unknown_parts

_BLOCK = 2048
_CACHED = 1 << 17  # numbers whose temporaries stay in a CPU's cache
_WIDE = 48  # columns, from which a kernel for the Gram matrix repays its compiling
_NEARLY_ALL = 0.95
_GATHER_WORK = 40  # the multiply-adds of a matrix product that take as long as fetching an entry's rows


def listed_work(shape: Sequence[int], count: int, rank: int) -> float:
    """The multiply-adds of a sweep over listed entries."""
    return count * len(shape) * (padded_width(rank) ** 2 / 2 + _GATHER_WORK)


class Squares:
    """Half of sum w (p - y)^2 over listed entries, plus `background` p^2 over the cells not listed.

    The background covers the indices where each mode's `masks` is 1, or all of them, and goes through
    Gram matrices. So time and memory follow the listed entries.
    """

    def __init__(
        self,
        indices: Tensor,
        values: Tensor,
        weights: Tensor | None,
        shape: Sequence[int],
        shards: Shards,
        background: float = 0.0,
        masks: Sequence[Tensor | None] | None = None,
    ) -> None:
        self.indices, self.values, self.weights, self.shape = indices, values, weights, tuple(shape)
        self.shards, self.background = shards, background
        self.masks = [None] * len(shape) if masks is None else masks
        self._layouts: dict[int, Layout] = {}

    @property
    def kernels(self) -> ModuleType:
        return backend(self.values, size_of(self.shape, len(self.values)))

    def layout(self, mode: int) -> Layout:
        """The entries sorted by one mode; built on first use."""
        if mode not in self._layouts:
            with torch.inference_mode(False):  # the layout outlives a validation loop
                layout = self.kernels.sort(self.indices, self.values, self.weights, self.shape, mode)
            self._layouts[mode] = dataclasses.replace(layout, background=self.background)
        return self._layouts[mode]

    def multiplies(self, rank: int) -> bool:
        """Whether matrix products serve this rank, and no layouts."""
        return False

    def work(self, rank: int) -> float:
        """The multiply-adds of a sweep."""
        return listed_work(self.shape, len(self.values), rank)

    def counts(self, mode: int) -> Tensor:
        """The number of this rank's entries with a positive weight in each slice of a mode."""
        if self.weights is None and mode in self._layouts:
            return self.layout(mode).starts.diff()
        rows = self.indices[:, mode]
        rows = rows if self.weights is None else rows[self.weights > 0]
        parts = (torch.bincount(part, minlength=self.shape[mode]) for part in rows.split(CHUNK))
        return functools.reduce(torch.add, parts)

    def total(self, function: Callable[[Tensor], Tensor]) -> float:
        """The weighted sum of a function of this rank's values, in float64."""
        total, step = 0.0, _CACHED if self.values.is_cpu else CHUNK
        for first in range(0, len(self.values), step):
            numbers = function(wide(self.values[first : first + step]))
            weights = None if self.weights is None else wide(self.weights[first : first + step])
            total += float(numbers.sum() if weights is None else numbers @ weights)
        return total

    @functools.cached_property
    def energy(self) -> float:
        """The weighted sum of the squares of this rank's values."""
        return self.total(torch.square)

    def release(self) -> None:
        """Free the layouts."""
        self._layouts.clear()

    def predict(self, factors: Sequence[Tensor]) -> Tensor:
        """The model at the listed entries. Sorting has checked their range, which would wait for a device."""
        return autograd.predict(factors, self.indices, trusted=bool(self._layouts))

    def __call__(self, factors: Sequence[Tensor]) -> Tensor:
        """The sum in float64, differentiable."""
        local = self.shards.enter(factors)
        if traced(*factors):
            prediction = autograd.predict(local, self.indices)
            listed = weighted_cost(prediction, self.values, self.weights, self.background)
        elif self._by_modes(local):
            listed = autograd.cost_by_modes(local, [self.layout(mode) for mode in range(len(self.shape))])
        else:  # threads keep private gradients of all modes but the layout's, so that is the longest
            listed = autograd.cost(local, self.layout(self.shape.index(max(self.shape))))
        total = self.shards.leave(listed)
        if self.background:
            total = total + self.background_cost(factors)
        return total

    def _by_modes(self, factors: Sequence[Tensor]) -> bool:
        wanted = torch.is_grad_enabled() and any(factor.requires_grad for factor in factors)
        return wanted and hasattr(self.kernels, "cost_and_gradients")

    def background_cost(self, factors: Sequence[Tensor]) -> Tensor:
        """What all cells would cost as zeros."""
        masked = (each if mask is None else each * mask[:, None] for each, mask in zip(factors, self.masks))
        return self.background / 2 * functools.reduce(torch.mul, map(_wide_inner, masked, factors)).sum()

    def row_gradients(self, factors: Sequence[Tensor], mode: int) -> Tensor:
        """The gradient of the sum in one factor."""
        own, mask = factors[mode], self.masks[mode]
        gradient = self.shards.sum(self.kernels.row_gradients(factors, self.layout(mode))[1])
        if not self.background:
            return gradient
        shared = self.background * self.masked_gram(factors, factors, mode)
        return gradient.addmm_(own if mask is None else own * mask[:, None], shared)

    def systems(self, factors: Sequence[Tensor], mode: int) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """As `row_systems`, from the form of the entries that takes least work."""
        return self.row_systems(factors, self.layout(mode))

    def masked_gram(self, left: Sequence[Tensor], right: Sequence[Tensor], skip: int | None = None) -> Tensor:
        """Inner products of two models' components over the background, but for the mode `skip`."""
        masked = [a if mask is None else a * mask[:, None] for a, mask in zip(left, self.masks)]
        return cross_gram(masked, right, skip)

    def row_systems(
        self, factors: Sequence[Tensor], layout: Layout, scattered: bool = False
    ) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Blocks of rows of the layout's mode, with the Hessian and gradient of the sum in each row.

        If `scattered`, they are right only in this rank's share of each block.
        """
        own, mask = factors[layout.mode], self.masks[layout.mode]
        if self.background:
            shared = self.background * self.masked_gram(factors, factors, layout.mode)
            pull = own @ shared if mask is None else (own @ shared).mul_(mask[:, None])
        for rows, gram, gradient in self.kernels.row_systems(factors, layout):
            if scattered and self.shards.active:
                self.shards.sum_share_(gram, gradient)
            else:
                gram, gradient = self.shards.sum_each([gram, gradient])
            if self.background:
                gradient += pull[rows]
                gram += shared
                if mask is not None:  # such rows have no listed entries either
                    gram *= mask[rows, None, None]
            yield rows, gram, gradient


class GraphSquares(Squares):
    """A graph's squared error over its known ordered pairs. A diag(d) B' is a CP model of order two.

    Attributes:
        unknown: Where pairs that are not listed count as zeros, the listed pairs that do not count at all.
    """

    def __init__(self, graph: Graph) -> None:
        if not isinstance(graph, Graph):
            raise TypeError(
                f"expected a Graph, got {type(graph).__name__}; build one with Graph.from_dense or from_edges"
            )
        edges, values, weights, mask = graph.edges, graph.weights, None, None
        if graph.absent == "zero":
            # What the background must not count as a zero is listed with weight 0.
            unknown_links, unknown_nodes = unknown_parts(graph)
            lone = ~unknown_nodes
            lone[edges[edges[:, 0] == edges[:, 1], 0]] = False
            edges = torch.cat([edges, unknown_links, lone.nonzero().expand(-1, 2)])
            extra = values.new_zeros(len(edges) - len(values))
            values, weights = torch.cat([values, extra]), torch.cat([torch.ones_like(values), extra])
            mask = (~unknown_nodes).to(values.dtype) if unknown_nodes.any() else None
        apart = edges[:, 0] != edges[:, 1]
        pairs = torch.cat([edges.int(), edges[apart].flip(1).int()])
        super().__init__(
            pairs,
            torch.cat([values, values[apart]]),
            None if weights is None else torch.cat([weights, weights[apart]]),
            (graph.size, graph.size),
            Shards(False, values.device),
            float(graph.absent == "zero"),
            (mask, mask),
        )
        self.unknown = pairs[:0] if self.weights is None else pairs[self.weights == 0]

    def suited(self, graph: Graph, like: Tensor) -> "GraphSquares":
        """These squares, or new ones of their graph if `like` has another device or dtype."""
        if (self.values.device, self.values.dtype) == (like.device, like.dtype):
            return self
        with torch.inference_mode(False):  # the pairs outlive a validation loop
            return GraphSquares(graph.to(like.device, like.dtype))

    def error(self, factor: Tensor, weights: Tensor) -> Tensor:
        """The error of A diag(d) A', differentiable."""
        return self([factor * weights, factor])

    def weight_system(self, left: Tensor, right: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The Hessian and the gradient of the error of left diag(d) right' in d."""
        gradient = (self.row_gradients([left * weights, right], 0) * left).sum(0)
        gram = self.background * self.masked_gram([left, right], [left, right])
        for pairs in (self.unknown if self.background else self.indices).split(CHUNK):
            designs = components([left, right], pairs)
            gram.add_(_inner(designs, designs), alpha=-1 if self.background else 1)
        return gram, gradient

    @functools.cached_property
    def is_nearly_whole(self) -> bool:
        """Whether each node's links are nearly all known, or none is. One Gram matrix then serves all."""
        nodes = self.shape[0] if self.masks[0] is None else self.masks[0].sum()
        shares = self.known_share * self.shape[0] / nodes
        return bool(self.background and ((shares == 0) | (shares >= _NEARLY_ALL)).all())

    def layout(self, mode: int) -> Layout:
        # The pairs are symmetric, so one sort serves both of their modes.
        return dataclasses.replace(super().layout(0), mode=1) if mode == 1 else super().layout(mode)

    @functools.cached_property
    def known_share(self) -> Tensor:
        """For each node, the share of its links that are known."""
        size, mask = self.shape[0], self.masks[0]
        counts = self.values.new_zeros(size)
        if self.background:
            counts += size if mask is None else mask * mask.sum()
        listed = torch.ones_like(self.values) if self.weights is None else self.weights - self.background
        return counts.index_add_(0, self.indices[:, 0], listed) / size


def cross_gram(left: Sequence[Tensor], right: Sequence[Tensor], skip: int | None = None) -> Tensor:
    """The (R, R) inner products of two CP models' components, leaving out the mode `skip`."""
    return functools.reduce(
        torch.mul, [_inner(a, b) for mode, (a, b) in enumerate(zip(left, right)) if mode != skip]
    )


def _inner(left: Tensor, right: Tensor) -> Tensor:
    """left' right. A CPU's BLAS is ten times faster on a batch of short blocks than on one tall pair."""
    return _by_blocks(left, right, left.dtype) if _is_tall(left) else left.T @ right


def _wide_inner(left: Tensor, right: Tensor) -> Tensor:
    """The same in the widest dtype. The rounding errors of many short blocks cancel, so those stay narrow."""
    narrow = _is_tall(left) and left.dtype.itemsize >= 4
    if narrow:
        return _by_blocks(left, right, widest(left))
    widened = wide(left)
    return widened.T @ (widened if right is left else wide(right))


def _is_tall(factor: Tensor) -> bool:
    return factor.shape[0] >= 8 * _BLOCK and factor.is_cpu


def _by_blocks(left: Tensor, right: Tensor, dtype: torch.dtype) -> Tensor:
    recorded = traced(left) or (left.requires_grad and torch.is_grad_enabled())
    if (
        not recorded
        and left is right
        and left.shape[1] >= _WIDE
        and hasattr(kernels := backend(left), "gram")
    ):
        return kernels.gram(left).to(dtype)
    whole = left.shape[0] // _BLOCK * _BLOCK
    blocks = left[:whole].unflatten(0, (-1, _BLOCK)).mT @ right[:whole].unflatten(0, (-1, _BLOCK))
    return blocks.sum(0, dtype=dtype) + left[whole:].T @ right[whole:]
