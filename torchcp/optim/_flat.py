"""An optimizer's parameters seen as one vector, and arithmetic on such vectors."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor


class FlatParameters:
    """Reads and writes the trainable parameters of some groups as one real vector.

    The vector holds a group's parameters in units of the group's "unit", if it has one. That preconditions a
    solver, and with a power of two it rounds nothing.

    Attributes:
        lower: The bound on each entry, 0 or minus infinity, or ``None`` if no group is non-negative.
        eps: The rounding error of the coarsest parameter.
    """

    def __init__(self, groups: list[dict[str, Any]]) -> None:
        trainable = [
            (p, group["nonnegative"]) for group in groups for p in group["params"] if p.requires_grad
        ]
        if not trainable:
            raise ValueError("No parameter requires a gradient; call requires_grad_() on at least one.")
        self._parameters = [p for p, _ in trainable]
        units = [group.get("unit", 1.0) for group in groups for p in group["params"] if p.requires_grad]
        self._views = [_real(p.detach()) for p in self._parameters]
        self._sizes = [view.numel() for view in self._views]
        dtypes = {view.dtype for view in self._views}
        self._dtype = functools.reduce(torch.promote_types, dtypes, torch.float32)
        self._device = self._views[0].device
        self._rounds = dtypes != {self._dtype}
        self.eps = max(torch.finfo(dtype).eps for dtype in dtypes)
        self._units = units if any(unit != 1 for unit in units) else None
        self.lower: Tensor | None = None
        if any(nonnegative for _, nonnegative in trainable):
            bounds = [0.0 if nonnegative else -math.inf for _, nonnegative in trainable]
            self.lower = self._join([v.new_full(v.shape, bound) for v, bound in zip(self._views, bounds)])

    def read(self) -> Tensor:
        """Return a copy of the parameters."""
        return self._join(self._scaled(self._views, -1))

    def write(self, vector: Tensor) -> Tensor:
        """Set the parameters, and return what they hold after rounding to their own dtypes."""
        for view, piece in zip(self._views, self._scaled(vector.split_with_sizes(self._sizes), 1)):
            view.copy_(piece.view_as(view))
        return self.read() if self._rounds else vector

    def project(self, vector: Tensor) -> Tensor:
        """Return the nearest vector within the bounds."""
        return vector if self.lower is None else torch.maximum(vector, self.lower)

    def clear_gradient(self) -> None:
        for parameter in self._parameters:
            parameter.grad = None

    def has_gradient(self) -> bool:
        return any(parameter.grad is not None for parameter in self._parameters)

    def gradient(self) -> Tensor:
        """Return a copy of the gradient, zero for parameters that have none."""
        pieces = [
            torch.zeros_like(view) if parameter.grad is None else _real(parameter.grad.to_dense())
            for parameter, view in zip(self._parameters, self._views)
        ]
        return self._join(self._scaled(pieces, 1))

    def _scaled(self, pieces: Sequence[Tensor], power: int) -> Sequence[Tensor]:
        return pieces if self._units is None else [x * unit**power for x, unit in zip(pieces, self._units)]

    def _join(self, pieces: Sequence[Tensor]) -> Tensor:
        return torch.cat([piece.reshape(-1).to(self._device, self._dtype) for piece in pieces])


def _real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def dot(a: Tensor, b: Tensor) -> float:
    """The inner product. With a unit vector on one side it neither overflows nor underflows."""
    return torch.dot(a, b).item()


def norm(vector: Tensor) -> float:
    """The 2-norm, also where the squares leave the dtype's range. Subnormal vectors count as zero."""
    square = dot(vector, vector)
    if 1e-24 < square < math.inf:
        return math.sqrt(square)
    largest = vector.abs().max().item()
    if largest < torch.finfo(vector.dtype).tiny:
        return 0.0
    scaled = vector / largest
    return largest * math.sqrt(dot(scaled, scaled))


def normalize(vector: Tensor) -> tuple[Tensor, float]:
    """Split a vector into a unit vector and a length. A zero vector stays as it is."""
    length = norm(vector)
    return (vector / length if length else vector), length
