"""The parameters of one mode, and the form in which a term describes its share of their equations."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..models._cp import CP
from ..models._parts import is_bounded, kernel_factors


class Block:
    """The trainable part of one mode, with the other modes fixed: its factor, its bias, or both.

    Attributes:
        columns: The whole model as factors without biases, which is what kernels see.
        free: Which of this mode's columns are trainable.
        current: Those columns as they were when the block was made, shape (I, W).
        floor: The lower bound of each of them, or None if there are no bounds.
    """

    def __init__(self, model: CP, mode: int) -> None:
        self.mode, self.rank = mode, model.rank
        self.factor = model.factors[mode]
        self.bias = None if model.biases is None else model.biases[mode]
        trains_bias = self.bias is not None and self.bias.requires_grad
        self.free = slice(0 if self.factor.requires_grad else self.rank, self.rank + trains_bias)
        self.columns = [column.detach() for column in kernel_factors(model, first=mode)]
        self.current = self.columns[mode][:, self.free]
        bounded = is_bounded(model, mode) and self.factor.requires_grad
        self.floor = self.by_column(0.0, -torch.inf) if bounded else None

    @property
    def trainable(self) -> bool:
        return self.free.start < self.free.stop

    @property
    def width(self) -> int:
        """The number of all columns, free or not."""
        return self.columns[0].shape[1]

    def by_column(self, of_factor: float, of_bias: float) -> Tensor:
        """A number for each free column."""
        numbers = self.current.new_full(self.current.shape[1:], of_factor)
        if self.free.stop > self.rank:  # filled on the device, as a copy from the host would wait for it
            numbers[-1:].fill_(of_bias)
        return numbers

    def move(self, rows: slice, step: Tensor) -> None:
        """Add a step to some rows of the model."""
        if self.factor.requires_grad:
            moved = self.factor[rows].add_(step[:, : self.rank])
            if self.floor is not None:
                moved.clamp_(min=0)
        if self.bias is not None and self.free.stop > self.rank:
            self.bias[rows] += step[:, -1]


@dataclass(frozen=True)
class Quadratic:
    """A prior's share of the normal equations of a block's rows.

    Attributes:
        gradient: Shape (I, W).
        curvature: The diagonal of each row's Hessian, shape (I, W); or with `matrix`, the multiple of
            that matrix which is the row's Hessian, shape (I, 1).
        matrix: Shape (W, W), or None.
        link: Minus the Hessian between each row and the next, shape (W, W); None if rows are independent.
        kinks: The weights of the absolute values, shape (I, W), which are not in `gradient`; or None.
    """

    gradient: Tensor
    curvature: Tensor
    matrix: Tensor | None = None
    link: Tensor | None = None
    kinks: Tensor | None = None

    def add_to(self, rows: slice, gram: Tensor, gradient: Tensor) -> None:
        gradient.add_(self.gradient[rows])
        if self.matrix is None:
            gram.diagonal(dim1=1, dim2=2).add_(self.curvature[rows])
        else:
            gram.addcmul_(self.curvature[rows, :, None], self.matrix)


def neighbour_sums(rows: Tensor) -> Tensor:
    """For each row, the sum of the one before and the one after it."""
    padded = torch.nn.functional.pad(rows, (0, 0, 1, 1))
    return padded[:-2] + padded[2:]


def biased_rows(model: CP, mode: int) -> Tensor:
    """A copy of a mode's factor, with its biases as one more column if the model has any."""
    biases = [] if model.biases is None else [model.biases[mode][:, None]]
    return torch.cat([model.factors[mode], *biases], dim=1)


def set_rows(model: CP, mode: int, rows: Tensor) -> None:
    """The inverse of `biased_rows`. Frozen parameters stay as they are."""
    if model.factors[mode].requires_grad:
        model.factors[mode].copy_(rows[:, : model.rank])
    if model.biases is not None and model.biases[mode].requires_grad:
        model.biases[mode].copy_(rows[:, -1])
