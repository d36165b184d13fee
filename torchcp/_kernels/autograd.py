"""The primitives as differentiable functions.

Kernels serve values and first derivatives. Whatever has to look inside (a compiler, `torch.func`, a
second derivative) gets the reference, which is right under any nesting of transforms.
"""

import dataclasses
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from .._base.precision import widened
from . import reference
from .bounds import checked
from .dispatch import backend, predicting, size_of, traced
from .layout import Layout


def predict(factors: Sequence[Tensor], indices: Tensor, *, trusted: bool = False) -> Tensor:
    """The model's value at each row of the (Q, N) indices, which are checked unless they are `trusted`."""
    if factors[0].dtype.itemsize < 4:
        return predict([widened(factor) for factor in factors], indices, trusted=trusted).to(factors[0].dtype)
    if traced(indices, *factors):
        return reference.components(factors, checked(indices, factors).long()).sum(1)
    checks = trusted or indices.is_cpu or backend(factors[0]) is not reference  # kernels check as they go
    return _Predict.apply(indices if checks else checked(indices, factors), *factors)


def cost(factors: Sequence[Tensor], layout: Layout) -> Tensor:
    """The layout's least-squares cost in float64, with its gradient from the same pass."""
    if factors[0].dtype.itemsize < 4:
        weights = None if layout.weights is None else widened(layout.weights)
        layout = dataclasses.replace(layout, values=widened(layout.values), weights=weights)
        factors = [widened(factor) for factor in factors]
    if traced(*factors):
        return reference.entry_cost(reference.components(factors, layout.indices()).sum(1), layout)
    if torch.is_grad_enabled() and any(factor.requires_grad for factor in factors):
        return _Cost.apply([layout], *factors)
    return _fitting(factors, layout).least_squares(factors, layout, False)[0]


def cost_by_modes(factors: Sequence[Tensor], layouts: Sequence[Layout]) -> Tensor:
    """As `cost` where a gradient is wanted, for a back end that takes each mode's from its own layout."""
    return _Cost.apply(layouts, *factors)


def _least_squares(factors: Sequence[Tensor], layouts: Sequence[Layout]) -> tuple[Tensor, list[Tensor]]:
    kernels = _fitting(factors, layouts[0])
    if len(layouts) > 1:
        return kernels.cost_and_gradients(factors, layouts)
    return kernels.least_squares(factors, layouts[0], True)


def _fitting(factors: Sequence[Tensor], layout: Layout) -> ModuleType:
    return backend(factors[0], size_of(map(len, factors), len(layout)))


def _opaque(gradient: Tensor) -> bool:
    """Whether a kernel may consume this gradient: it is not to be differentiated, batched or traced."""
    if torch.is_grad_enabled() or traced(gradient):
        return False
    try:
        gradient.data_ptr()
    except RuntimeError:  # batched by `is_grads_batched`
        return False
    return True


class _Predict(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, indices: Tensor, *factors: Tensor) -> Tensor:
        context.save_for_backward(indices, *factors)
        return predicting(factors, indices).predict(factors, indices)

    @staticmethod
    def backward(context: Any, slopes: Tensor) -> tuple[Tensor | None, ...]:
        indices, *factors = context.saved_tensors
        primitives = predicting(factors, indices) if _opaque(slopes) else reference
        return None, *primitives.scatter(factors, indices, slopes)


class _Cost(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, layouts: Sequence[Layout], *factors: Tensor) -> Tensor:
        value, context.gradients = _least_squares(factors, layouts)
        context.layouts = layouts
        context.save_for_backward(*factors)
        return value

    @staticmethod
    def backward(context: Any, scale: Tensor) -> tuple[Tensor | None, ...]:
        factors, gradients, context.gradients = context.saved_tensors, context.gradients, None
        scale = scale.to(factors[0].dtype)
        if gradients is not None and _opaque(scale):  # handed over, since a copy costs as much as a batch
            return None, *(gradient.mul_(scale) for gradient in gradients)
        if torch.is_grad_enabled():
            _, gradients = reference.least_squares(factors, context.layouts[0], True)
        else:
            _, gradients = _least_squares(factors, context.layouts)
        return None, *(each * scale for each in gradients)
