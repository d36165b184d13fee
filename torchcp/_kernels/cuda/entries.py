"""The model at entries in any order, and its gradient."""

from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..reference import summing_dtype
from .gather import NO_MODE, block_of, cells, product
from .launch import contiguous, launch, programs, tiling

_FEW_ENTRIES = 1 << 14  # of a batch, which make no long queue
_TERMS_IN_FLOAT32 = 1 << 17  # in one copy, beyond which the sum of a popular row would drift
_MOST_COPIES = 64
_COPIED_NUMBERS = 1 << 22  # all copies of one gradient stay in the cache


@triton.jit
def _predict(
    factors: tl.tuple,
    sizes: tl.tuple,
    indices: tl.tensor,
    out: tl.tensor,
    count: tl.tensor,
    rank: tl.tensor,
    BLOCK: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    entries, live = block_of(count, BLOCK)
    inside = live
    for mode in tl.static_range(len(factors)):
        rows = tl.load(indices + entries * len(factors) + mode, live, other=0)
        inside &= (rows >= 0) & (rows < sizes[mode])
    tl.device_assert(inside == live, "an index is out of range; indices are zero-based, never negative")
    terms = product(factors, indices, entries, inside, tl.arange(0, WIDTH), rank, NO_MODE)
    tl.store(out + entries, tl.sum(terms, 1), live)


def predict(factors: Sequence[Tensor], indices: Tensor) -> Tensor:
    """An index out of range stops the device, as in `nn.Embedding`, so the host need not wait for a check."""
    count, rank = indices.shape[0], factors[0].shape[1]
    block, width = tiling(rank)
    out = factors[0].new_empty(count)
    sizes = tuple(factor.shape[0] for factor in factors)
    arguments = contiguous(factors), sizes, indices.contiguous(), out, count, rank, block, width
    launch(_predict, (programs(count, block),), out, *arguments, debug=True, sanitize_overflow=False)
    return out


@triton.jit
def _scatter(
    factors: tl.tuple,
    indices: tl.tensor,
    slopes: tl.tensor,
    gradients: tl.tuple,
    sizes: tl.tuple,
    copies: tl.tuple,
    count: tl.tensor,
    rank: tl.tensor,
    BLOCK: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    entries, live = block_of(count, BLOCK)
    columns = tl.arange(0, WIDTH)
    slope = tl.load(slopes + entries, live, other=0.0)
    for mode in tl.static_range(len(factors)):
        rows = tl.load(indices + entries * len(factors) + mode, live, other=0)
        terms = slope[:, None] * product(factors, indices, entries, live, columns, rank, mode)
        offsets, inside = cells(rows + tl.program_id(0) % copies[mode] * sizes[mode], live, columns, rank)
        tl.atomic_add(
            gradients[mode] + offsets, terms.to(gradients[mode].dtype.element_ty), inside, sem="relaxed"
        )


def scatter(factors: Sequence[Tensor], indices: Tensor, slopes: Tensor) -> list[Tensor]:
    """Programs add to several copies of a short mode's gradient, lest all queue for its few rows."""
    count, rank = indices.shape[0], factors[0].shape[1]
    block, width = tiling(rank)
    sums = tuple(_zero_gradients(factor, count) for factor in factors)
    sizes = tuple(each.shape[1] for each in sums)
    copies = tuple(each.shape[0] for each in sums)
    entries = indices.contiguous(), slopes.contiguous()
    arguments = contiguous(factors), *entries, sums, sizes, copies, count, rank, block, width
    launch(_scatter, (programs(count, block),), slopes, *arguments)
    return [(each[0] if len(each) == 1 else each.sum(0)).to(factors[0].dtype) for each in sums]


def _zero_gradients(factor: Tensor, entries: int) -> Tensor:
    if entries <= _FEW_ENTRIES:
        return torch.zeros(1, *factor.shape, dtype=factor.dtype, device=factor.device)
    copies = max(min(_COPIED_NUMBERS // factor.numel(), _MOST_COPIES), 1)
    dtype = factor.dtype if entries <= copies * _TERMS_IN_FLOAT32 else summing_dtype(factor, entries)
    return torch.zeros(copies, *factor.shape, dtype=dtype, device=factor.device)
