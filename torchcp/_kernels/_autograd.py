"""The primitives as differentiable functions.

Kernels serve values and first derivatives. Whatever has to look inside (a compiler, `torch.func`, a
second derivative) gets the reference, which is right under any nesting of transforms.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from . import _reference
from ._bounds import checked
from ._dispatch import backend, traced
from ._layout import Layout


def widened(tensor: Tensor) -> Tensor:
    """The tensor in at least single precision: a sum in half precision stalls after a few hundred terms."""
    return tensor if tensor.dtype.itemsize >= 4 else tensor.float()


def predict(factors: Sequence[Tensor], indices: Tensor) -> Tensor:
    """The model's value at each row of the (Q, N) indices, which are checked against the factors."""
    if factors[0].dtype.itemsize < 4:
        return predict([widened(factor) for factor in factors], indices).to(factors[0].dtype)
    if traced(indices, *factors):
        return _reference.components(factors, checked(indices, factors)).sum(1)
    # The CPU kernels check as they go.
    return _Predict.apply(indices if indices.is_cpu else checked(indices, factors), *factors)


def cost(factors: Sequence[Tensor], layout: Layout) -> Tensor:
    """The layout's least-squares cost in float64, with its gradient from the same pass."""
    if factors[0].dtype.itemsize < 4:
        weights = None if layout.weights is None else widened(layout.weights)
        layout = dataclasses.replace(layout, values=widened(layout.values), weights=weights)
        factors = [widened(factor) for factor in factors]
    if traced(*factors):
        return _reference.entry_costs(_reference.components(factors, layout.indices()).sum(1), layout)[0]
    if torch.is_grad_enabled() and any(factor.requires_grad for factor in factors):
        return _Cost.apply(layout, *factors)
    return backend(factors[0]).least_squares(factors, layout, False)[0]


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
        return backend(factors[0]).predict(factors, indices)

    @staticmethod
    def backward(context: Any, slopes: Tensor) -> tuple[Tensor | None, ...]:
        indices, *factors = context.saved_tensors
        primitives = backend(slopes) if _opaque(slopes) else _reference
        return None, *primitives.scatter(factors, indices, slopes)


class _Cost(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, layout: Layout, *factors: Tensor) -> Tensor:
        value, context.gradients = backend(factors[0]).least_squares(factors, layout, True)
        context.layout = layout
        context.save_for_backward(*factors)
        return value

    @staticmethod
    def backward(context: Any, scale: Tensor) -> tuple[Tensor | None, ...]:
        factors, gradients = context.saved_tensors, context.gradients
        if torch.is_grad_enabled():  # these gradients will be differentiated in their turn
            gradients = _reference.least_squares(factors, context.layout, True)[1]
        return None, *(gradient * scale.to(gradient.dtype) for gradient in gradients)
