"""The exact update of one mode with the others fixed, on which ALS, MM and ADMM all stand."""

import dataclasses
import math
from collections.abc import Iterable, Iterator

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from .._kernels import Layout, backend
from .._kernels._reference import damping
from ..losses._base import MajorisedLoss
from ..objective import Objective

Systems = Iterable[tuple[slice, Tensor, Tensor]]  # blocks of rows, with their Gram matrices and gradients

_BOUNDED_SWEEPS = 10
_LEAST_SHARE = 1e-8


class ModeProblem:
    """The objective as a quadratic in the trainable part of one mode: its factor, its bias, or both.

    A loss other than least squares is replaced by the parabola that touches it from above at the
    current model, so that solving the problem never raises the objective.
    """

    def __init__(self, objective: Objective, mode: int) -> None:
        model, penalty = objective.model, objective._penalty
        self.objective, self.mode, self.rank = objective, mode, model.rank
        self.factor = model.factors[mode]
        self.bias = None if model.biases is None else model.biases[mode]
        trains_bias = self.bias is not None and self.bias.requires_grad
        self.free = slice(0 if self.factor.requires_grad else self.rank, self.rank + trains_bias)
        self.columns = [column.detach() for column in model._columns(first=mode)]
        self.current = self.columns[mode][:, self.free]

        def by_column(of_factor: float, of_bias: float) -> Tensor:
            return self.current.new_tensor(([of_factor] * self.rank + [of_bias])[self.free])

        self.strength = by_column(penalty.strength(mode), penalty.bias_strength(mode))
        self.floor = by_column(0.0, -torch.inf) if model.nonnegative and self.factor.requires_grad else None
        self.centred = self.current - by_column(1.0, 0.0) if mode in penalty.context else self.current
        self.smooth = penalty.smooth.get(mode, 0.0)
        self.ridge = self.strength.expand_as(self.current)
        if (row_weights := penalty.row_weights(mode, objective._counts)) is not None:
            self.ridge = self.strength * row_weights ** by_column(1.0, 0.0)

    @property
    def trainable(self) -> bool:
        return self.free.start < self.free.stop

    def systems(self) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """The normal equations of each row, with the ridge but without the smoothness that joins rows."""
        free = self.free
        for rows, gram, gradient in self.objective._squares.row_systems(self.columns, self._layout()):
            gram, gradient = gram[:, free, free], gradient[:, free]
            add_diagonal(gram, gradient, self.ridge[rows], self.centred[rows])
            yield rows, gram, gradient

    def solve(self, systems: Systems) -> None:
        """Move the parameters to the solution of the systems."""
        if self.smooth:
            grams, gradients = zip(*((gram.clone(), gradient.clone()) for _, gram, gradient in systems))
            self._move(slice(None), self._joint_step(torch.cat(grams), torch.cat(gradients)))
            return
        for rows, gram, gradient in systems:
            self._move(rows, backend(gram).solve_rows(gram, gradient, self._lower(rows)))

    def _layout(self) -> Layout:
        layout, loss = self.objective._squares.layout(self.mode), self.objective.loss
        if not isinstance(loss, MajorisedLoss):
            return layout
        prediction = backend(layout.values).predict_sorted(self.columns, layout)
        weights, values = loss._parabola(prediction, layout.values)
        weights = weights if layout.weights is None else weights.mul_(layout.weights)
        return dataclasses.replace(layout, values=values, weights=weights)

    def _lower(self, rows: slice) -> Tensor | None:
        return None if self.floor is None else self.floor - self.current[rows]

    def _move(self, rows: slice, step: Tensor) -> None:
        if self.factor.requires_grad:
            moved = self.factor[rows].add_(step[:, : self.rank])
            if self.floor is not None:
                moved.clamp_(min=0)
        if self.bias is not None and self.free.stop > self.rank:
            self.bias[rows] += step[:, -1]

    def _joint_step(self, gram: Tensor, gradient: Tensor) -> Tensor:
        """The step of all rows at once, when smoothness makes their system block tridiagonal."""
        link = self.smooth * self.strength

        def pull(rows: Tensor) -> Tensor:
            """The gradient of the smoothness penalty."""
            return -link * torch.cat([rows[:1], rows, rows[-1:]]).diff(n=2, dim=0)

        neighbours = gram.new_full((len(gram), 1), 2.0)
        neighbours[0] -= 1
        neighbours[-1] -= 1
        gram.diagonal(dim1=1, dim2=2).add_(neighbours * link)
        gradient = gradient + pull(self.current)
        if (lower := self._lower(slice(None))) is None:
            return _solve_banded(gram, link, gradient)
        step = torch.zeros_like(gradient)
        for half in range(
            2 * _BOUNDED_SWEEPS
        ):  # even and odd rows in turn: neither has a neighbour of its kind
            rows = slice(half % 2, None, 2)
            slope = gradient + (gram @ step[:, :, None])[:, :, 0] + pull(step) - neighbours * link * step
            step[rows] += backend(gram).solve_rows(gram[rows], slope[rows], (lower - step)[rows].clamp(max=0))
        return step


def add_diagonal(gram: Tensor, gradient: Tensor, curvature: Tensor, offset: Tensor) -> None:
    """Add sum curvature (x - x0)^2 / 2 to row systems, where `offset` is x - x0."""
    gram.diagonal(dim1=1, dim2=2).add_(curvature)
    gradient.addcmul_(curvature, offset)


def _solve_banded(gram: Tensor, link: Tensor, gradient: Tensor) -> Tensor:
    """The Newton step for diagonal blocks `gram` and off-diagonal blocks -diag(link)."""
    blocks, (rows, width) = gram.double().cpu().numpy(), gradient.shape
    bands = np.zeros((width + 1, rows, width))
    for offset in range(width):
        bands[offset, :, : width - offset] = blocks.diagonal(-offset, 1, 2)
    bands[width, :-1] = -link.cpu().numpy()
    bands[0] = np.where(bands[0] > 0, bands[0] * (1 + damping(gram.dtype)), 1)
    slope = gradient.double().cpu().numpy().ravel()
    try:
        step = scipy.linalg.solveh_banded(
            bands.reshape(width + 1, -1), -slope, lower=True, check_finite=False
        )
    except np.linalg.LinAlgError:  # singular to rounding: leave the mode for this sweep
        return torch.zeros_like(gradient)
    return torch.from_numpy(step).to(gradient).reshape(rows, width)


def balance(objective: Objective) -> None:
    """Use the freedoms that leave all predictions alone to lower the penalties as far as they go.

    Scale moves between a component's modes until each pays the same, and the biases' means move into
    the offset. Sweeps alone would take thousands of iterations over this.
    """
    model, penalty = objective.model, objective._penalty
    pinned = {
        *penalty.context,
        *(n for n in objective.graphs if not objective._graph_weights(n).requires_grad),
    }
    modes = [n for n, factor in enumerate(model.factors) if factor.requires_grad and n not in pinned]
    if len(modes) > 1:
        weights = [penalty.row_weights(mode, objective._counts) for mode in modes]
        sizes = torch.stack([penalty.sizes(n, model.factors[n], w) for n, w in zip(modes, weights)]).log_()
        shared = sizes.mean(0)
        for mode, size in zip(modes, sizes):
            target = shared
            if mode in objective.graphs:
                # A component that only a graph uses would shrink for ever while its d grows to match.
                typical = 2 / len(modes) * math.log(objective._size * math.sqrt(math.prod(model.shape)))
                target = shared.clamp(min=typical + math.log(_LEAST_SHARE))
            # A component that is zero in some mode has no scale to share.
            scales = ((target - size) / 2).exp().where(target.isfinite() & size.isfinite(), 1)
            model._rescale(mode, scales.to(model.factors[0].dtype))
    if model.biases is not None and model.offset is not None and model.offset.requires_grad:
        for bias in model.biases:
            if bias.requires_grad:
                mean = bias.mean()
                bias -= mean
                model.offset.add_(mean)
