"""The cross-entropy of queries against all items, with its gradients from the same pass."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._base.samples import without_autocast

_SCORES = 1 << 22  # held at once
_DEVICE_SCORES = 1 << 27
_MANY_ITEMS = 1024  # from which the products are most of the work
_ALIGNED = 8  # tensor cores want sizes that are multiples of this


def cross_entropy(
    queries: Tensor, items: Tensor, shifts: Tensor | None, targets: Tensor, masses: Tensor
) -> Tensor:
    """The sum over the queries of mass x -log softmax(query @ items.T + shifts)[target], differentiable once.

    On a GPU, float32 products with many items take their factors in bfloat16, and their sums in float32.
    """
    with without_autocast(items.device):
        return _CrossEntropy.apply(queries, items, shifts, targets, masses)


class _CrossEntropy(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, queries: Tensor, items: Tensor, shifts: Tensor | None, targets: Tensor, masses: Tensor
    ) -> Tensor:
        size, rank = items.shape
        dtype = items.dtype
        if _is_mixed(items):
            queries = pad(queries.bfloat16(), (0, -rank % _ALIGNED))
            items = pad(items.bfloat16(), (0, -rank % _ALIGNED, 0, -size % _ALIGNED))

        def times(left: Tensor, right: Tensor) -> Tensor:
            return left @ right if left.dtype == dtype else torch.mm(left, right, out_dtype=dtype)

        step = max((_SCORES if items.is_cpu else _DEVICE_SCORES) // size, 1)
        costs, of_queries = [], []
        of_items = items.new_zeros(items.shape, dtype=dtype)
        of_shifts = None if shifts is None else torch.zeros_like(shifts)
        for part, own, mass in zip(
            queries.split(step), targets[:, None].split(step), masses[:, None].split(step)
        ):
            scores = times(part, items.T)
            scores[:, size:].fill_(-math.inf)
            if shifts is not None:
                scores[:, :size] += shifts
            shares = scores.softmax(1)
            # The largest share does not underflow, and so gives the logarithm of the sum.
            logs = scores.gather(1, own) - scores.amax(1, keepdim=True) + shares.amax(1, keepdim=True).log()
            costs.append(-(mass * logs).sum())
            errors = shares.scatter_add_(1, own, -torch.ones_like(mass)).to(items.dtype)
            of_queries.append(times(errors, items).mul_(mass))
            of_items += times(errors.T, (part * mass).to(items.dtype))
            if of_shifts is not None:
                of_shifts += (mass.T @ shares)[0, :size]
        context.gradients = torch.cat(of_queries)[:, :rank], of_items[:size, :rank], of_shifts
        return torch.stack(costs).sum()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, slope: Tensor) -> tuple[Tensor | None, ...]:
        return *(None if each is None else each * slope for each in context.gradients), None, None


def _is_mixed(items: Tensor) -> bool:
    large = items.is_cuda and items.dtype == torch.float32 and len(items) >= _MANY_ITEMS
    return large and torch.cuda.is_bf16_supported(including_emulation=False)
