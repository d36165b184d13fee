"""A weighted sum of squared residuals of a CP model: the term that tensors and graphs share."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from . import _kernels
from ._kernels import Layout, backend
from ._kernels._dispatch import traced
from ._kernels._reference import weighted_cost
from ._shards import Shards
from .data import Graph

_BLOCK = 2048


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

    def layout(self, mode: int) -> Layout:
        """The entries sorted by one mode; built on first use."""
        if mode not in self._layouts:
            with torch.inference_mode(False):  # the layout outlives a validation loop
                layout = backend(self.values).sort(self.indices, self.values, self.weights, self.shape, mode)
            self._layouts[mode] = dataclasses.replace(layout, background=self.background)
        return self._layouts[mode]

    def release(self) -> None:
        """Free the layouts."""
        self._layouts.clear()

    def __call__(self, factors: Sequence[Tensor]) -> Tensor:
        """The sum in float64, differentiable."""
        local = self.shards.enter(factors)
        if traced(*factors):
            prediction = _kernels.predict(local, self.indices)
            listed = weighted_cost(prediction, self.values, self.weights, self.background)
        else:  # threads keep private gradients of all modes but the layout's, so that is the longest
            listed = _kernels.cost(local, self.layout(self.shape.index(max(self.shape))))
        total = self.shards.leave(listed)
        if self.background:
            wide = [factor.double() for factor in factors]
            total = total + self.background / 2 * self.masked_gram(wide, wide).sum()
        return total

    def masked_gram(self, left: Sequence[Tensor], right: Sequence[Tensor], skip: int | None = None) -> Tensor:
        """Inner products of two models' components over the background, but for the mode `skip`."""
        masked = [a if mask is None else a * mask[:, None] for a, mask in zip(left, self.masks)]
        return cross_gram(masked, right, skip)

    def row_systems(
        self, factors: Sequence[Tensor], layout: Layout
    ) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Blocks of rows of the layout's mode, with the Hessian and gradient of the sum in each row."""
        own, mask = factors[layout.mode], self.masks[layout.mode]
        if self.background:
            shared = self.background * self.masked_gram(factors, factors, layout.mode)
            pull = own @ shared if mask is None else (own @ shared).mul_(mask[:, None])
        for rows, gram, gradient in backend(own).row_systems(factors, layout):
            gram, gradient = self.shards.sum_each([gram, gradient])
            if self.background:
                gradient += pull[rows]
                gram += shared
                if mask is not None:  # such rows have no listed entries either
                    gram[mask[rows] == 0] = 0
            yield rows, gram, gradient


class GraphSquares(Squares):
    """A graph's squared error over its known ordered pairs.

    A diag(d) B' is a CP model of order three with the factors (A, B, d as one row).
    """

    def __init__(self, graph: Graph) -> None:
        edges, values, weights, mask = graph.edges, graph.weights, None, None
        if graph.absent == "zero":
            # What the background must not count as a zero is listed with weight 0.
            lone = graph._known_nodes.clone()
            lone[edges[edges[:, 0] == edges[:, 1], 0]] = False
            edges = torch.cat([edges, graph._unknown_links, lone.nonzero().expand(-1, 2)])
            extra = values.new_zeros(len(edges) - len(values))
            values, weights = torch.cat([values, extra]), torch.cat([torch.ones_like(values), extra])
            mask = None if graph._known_nodes.all() else graph._known_nodes.to(values.dtype)
        apart = edges[:, 0] != edges[:, 1]
        pairs = torch.cat([edges.int(), edges[apart].flip(1).int()])
        super().__init__(
            torch.nn.functional.pad(pairs, (0, 1)),
            torch.cat([values, values[apart]]),
            None if weights is None else torch.cat([weights, weights[apart]]),
            (graph.size, graph.size, 1),
            Shards(False, values.device),
            float(graph.absent == "zero"),
            (mask, mask, None),
        )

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
    """left' right. BLAS is ten times faster on a batch of short blocks than on one very tall pair."""
    if left.shape[0] < 8 * _BLOCK:
        return left.T @ right
    whole = left.shape[0] // _BLOCK * _BLOCK
    blocks = left[:whole].unflatten(0, (-1, _BLOCK)).mT @ right[:whole].unflatten(0, (-1, _BLOCK))
    return blocks.sum(0) + left[whole:].T @ right[whole:]
