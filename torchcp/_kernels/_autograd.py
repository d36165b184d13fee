"""The primitives as differentiable functions.

Kernels serve values and first derivatives. Whatever has to look inside (a compiler, `torch.func`, a
second derivative) gets the reference, which is right under any nesting of transforms.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._arguments import check_range
from . import _reference
from ._dispatch import backend, traced
from ._layout import Layout


def predict(factors: Sequence[Tensor], indices: Tensor) -> Tensor:
    """The model's value at each row of the (Q, N) indices, which are checked against the factors."""
    if traced(indices, *factors):
        # Compiled code would wrap a negative index around; one past the end it refuses.
        ends = [torch.full_like(indices[:, 0], factor.shape[0]) for factor in factors]
        return _reference.components(factors, torch.where(indices < 0, torch.stack(ends, 1), indices)).sum(1)
    if not indices.is_cpu or backend(factors[0]) is _reference:  # the CPU kernels check as they go
        check_range(indices, [len(factor) for factor in factors])
    return _Predict.apply(indices, *factors)


def cost(factors: Sequence[Tensor], layout: Layout) -> Tensor:
    """The layout's least-squares cost in float64, with its gradient from the same pass."""
    if traced(*factors):
        return _open_cost(factors, layout)
    if not torch.is_grad_enabled() and not any(map(_has_tangent, factors)):
        return backend(factors[0]).least_squares(factors, layout, False)[0]
    return _Cost.apply(layout, *factors)


def _open_cost(factors: Sequence[Tensor], layout: Layout) -> Tensor:
    return _reference.entry_costs(_reference.components(factors, layout.indices()).sum(1), layout)[0]


def _has_tangent(tensor: Tensor) -> bool:
    return torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None


def _opaque(gradient: Tensor) -> bool:
    """Whether a kernel may consume this gradient: it is not to be differentiated, batched or traced."""
    if torch.is_grad_enabled() or traced(gradient) or _has_tangent(gradient):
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
        context.save_for_forward(indices, *factors)
        return backend(factors[0]).predict(factors, indices)

    @staticmethod
    def backward(context: Any, slopes: Tensor) -> tuple[Tensor | None, ...]:
        indices, *factors = context.saved_tensors
        primitives = backend(slopes) if _opaque(slopes) and not any(map(_has_tangent, factors)) else _reference
        return None, *primitives.scatter(factors, indices, slopes)

    @staticmethod
    def jvp(context: Any, _: None, *tangents: Tensor) -> Tensor:
        indices, *factors = context.saved_tensors
        # The model is linear in each factor.
        swapped = ([*factors[:mode], tangent, *factors[mode + 1 :]] for mode, tangent in enumerate(tangents))
        return torch.stack([predict(each, indices) for each in swapped]).sum(0)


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
        if torch.is_grad_enabled() or any(map(_has_tangent, factors)):
            indices = context.layout.indices()
            slopes = _reference.entry_costs(_reference.predict(factors, indices), context.layout)[1]
            gradients = _reference.scatter(factors, indices, slopes)
        return None, *(gradient * scale.to(gradient.dtype) for gradient in gradients)

    @staticmethod
    def jvp(context: Any, _: None, *tangents: Tensor) -> Tensor:
        return torch.stack([(g * t).sum(dtype=torch.float64) for g, t in zip(context.gradients, tangents)]).sum()
