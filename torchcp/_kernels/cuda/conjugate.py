"""Conjugate gradients for all rows at once, in three launches a step."""

from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..layout import Layout, SharedSystem
from .gather import block_of, cells, gather
from .launch import launch, programs, tiling
from .rows import visit


@triton.jit
def _ratio(above: tl.tensor, below: tl.tensor) -> tl.tensor:
    return tl.where(below > 0, above / tl.where(below > 0, below, 1), 0)[:, None]


@triton.jit(do_not_specialize=["step", "curvature_stride"])
def _advance(
    vectors: tl.tuple,
    sizes: tl.tensor,
    curvature: tl.tensor,
    curvature_stride: tl.tensor,
    diagonal: tl.tensor,
    share: tl.tensor,
    step: tl.tensor,
    count: tl.tensor,
    rank: tl.tensor,
    BLOCK: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    """One step of `conjugate_by`. It leaves zeros in `products`, for the next pass to add to."""
    slopes, smoothings, products, directions, bends, moves = vectors
    rows, live = block_of(count, BLOCK)
    columns = tl.arange(0, WIDTH)
    offsets, inside = cells(rows, live, columns, rank)
    begun = tl.full((BLOCK,), step, tl.int32) > 0
    earlier = inside & begun[:, None]
    slope = tl.load(slopes + offsets, inside, other=0.0)
    smoothed = tl.load(smoothings + offsets, inside, other=0.0)
    product = tl.load(products + offsets, inside, other=0.0)
    product += gather(curvature, rows * curvature_stride, live, columns, rank) * smoothed
    product += tl.load(share) * (
        slope - tl.load(diagonal + columns, columns < rank, other=0.0)[None, :] * smoothed
    )
    size = tl.sum(slope * smoothed, 1)
    kept = _ratio(size, tl.load(sizes + rows, live & begun, other=0.0))
    direction = smoothed + kept * tl.load(directions + offsets, earlier, other=0.0)
    bend = product + kept * tl.load(bends + offsets, earlier, other=0.0)
    length = _ratio(size, tl.sum(direction * bend, 1))
    move = tl.load(moves + offsets, earlier, other=0.0) - length * direction
    tl.debug_barrier()  # several warps may have read what one of them is about to replace
    tl.store(moves + offsets, move, inside)
    tl.store(slopes + offsets, slope - length * bend, inside)
    tl.store(directions + offsets, direction, inside)
    tl.store(bends + offsets, bend, inside)
    tl.store(products + offsets, tl.zeros_like(product), inside)
    tl.store(sizes + rows, size, live)


def conjugate_rows(factors: Sequence[Tensor], layout: Layout, system: SharedSystem, steps: int) -> Tensor:
    own = factors[layout.mode]
    count, rank = own.shape
    if system.shared is None:
        slopes = system.gradient.clone(memory_format=torch.contiguous_format)
    else:
        slopes = torch.addmm(system.gradient, own, system.shared).contiguous()
    visit(factors, layout, gradient=slopes)
    products = torch.zeros_like(slopes)
    smoothed, directions, bends, moves = (torch.empty_like(slopes) for _ in range(4))
    vectors = slopes, smoothed, products, directions, bends, moves
    sizes = own.new_empty(count)
    curvature = system.curvature.contiguous(), int(len(system.curvature) > 1)
    shared = system.diagonal.contiguous(), own.new_full((1,), system.share)
    block, width = tiling(rank)
    for step in range(steps):
        torch.mm(slopes, system.inverse, out=smoothed)
        visit(layout.with_rows(factors, smoothed), layout, targets=False, gradient=products)
        arguments = vectors, sizes, *curvature, *shared, step, count, rank, block, width
        launch(_advance, (programs(count, block),), own, *arguments)
    return moves
