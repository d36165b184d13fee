"""Sums over the entries of each row.

A program takes a piece of one row, sums it in registers, and adds the result to memory once. So a row of a
million entries occupies the whole card, and no popular row makes a queue.
"""

from collections.abc import Iterator, Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..layout import Layout
from .gather import NO_MODE, cells, product
from .launch import Matrices, contiguous, launch, padded, programs

_SPAN = 256  # the most entries of a piece
_WARP_NUMBERS = 512  # entries x width that one warp holds at a time
_ALIGNED = 16  # Triton reads a row in wide words only if its length is a multiple of this
_MANY_ENTRIES = 1 << 21  # which repay a copy of the factors with such rows
_GRAM_BLOCK = 16  # entries in one matrix product
_GRAM_TILE = 64
_GRAM_WARPS = {16: 1, 32: 2, 64: 4}


@triton.jit
def _piece(pieces: tl.tensor, number: tl.tensor) -> tl.tuple:
    own = pieces + 3 * number.to(tl.int64)
    return tl.load(own), tl.load(own + 1), tl.load(own + 2)


@triton.jit
def _row_sums(
    own: tl.tensor,
    factors: tl.tuple,
    pieces: tl.tensor,
    others: tl.tensor,
    values: tl.tensor,
    weights: tl.tensor,
    background: tl.tensor,
    predictions: tl.tensor,
    costs: tl.tensor,
    gradient: tl.tensor,
    rank: tl.tensor,
    stride: tl.tensor,
    BLOCK: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    """Any of the three results may be None. Without `values`, the gradient is the Hessian times `own`."""
    row, first, last = _piece(pieces, tl.program_id(0))
    columns = tl.arange(0, WIDTH)
    current = tl.load(own + row * rank + columns, columns < rank, other=0.0)
    share = tl.load(background)
    twice = tl.zeros((BLOCK,), current.dtype)
    terms = tl.zeros((BLOCK, WIDTH), current.dtype)
    while first < last:
        entries = first + tl.arange(0, BLOCK)
        live = entries < last
        design = product(factors, others, entries, live, columns, stride, NO_MODE)
        prediction = tl.sum(design * current[None, :], 1)
        residual = prediction
        if values is not None:
            residual -= tl.load(values + entries, live, other=0.0)
        slope = residual
        if weights is not None:
            slope *= tl.load(weights + entries, live, other=0.0)
        if predictions is not None:
            tl.store(predictions + entries, prediction, live)
        twice += slope * residual - share * prediction * prediction
        terms += (slope - share * prediction)[:, None] * design
        first += BLOCK
    if costs is not None:
        tl.store(costs + tl.program_id(0), tl.sum(twice.to(tl.float64), 0) / 2)
    if gradient is not None:
        tl.atomic_add(gradient + row * rank + columns, tl.sum(terms, 0), columns < rank, sem="relaxed")


def visit(
    factors: Sequence[Tensor],
    layout: Layout,
    *,
    targets: bool = True,
    predictions: Tensor | None = None,
    costs: Tensor | None = None,
    gradient: Tensor | None = None,
) -> None:
    """Write the entries' predictions and the pieces' costs, and add to the gradient, as far as given."""
    own, rest = _apart(factors, layout)
    pieces = layout.pieces(_SPAN).table
    rank = own.shape[1]
    width = padded(rank)
    entries = layout.others, layout.values.contiguous() if targets else None, *_weighting(layout)
    sizes = rank, rest[0].shape[1], max(_WARP_NUMBERS // width, 1), width
    arguments = own, rest, pieces, *entries, predictions, costs, gradient, *sizes
    launch(_row_sums, (len(pieces),), own, *arguments, num_warps=min(max(width // _WARP_NUMBERS, 1), 16))


def _apart(factors: Sequence[Tensor], layout: Layout) -> tuple[Tensor, Matrices]:
    """The layout's own factor, and the others, which may have further columns of zeros."""
    own, rest = layout.apart(contiguous(factors))
    spare = -own.shape[1] % _ALIGNED
    if spare and len(layout) >= max(_MANY_ENTRIES, _ALIGNED * sum(map(len, rest))):
        rest = [torch.nn.functional.pad(factor.detach(), (0, spare)) for factor in rest]
    return own, tuple(rest)


def _weighting(layout: Layout) -> tuple[Tensor | None, Tensor]:
    key = "background", layout.background, layout.values.dtype
    if key not in layout.cache:  # Triton would round a Python number to float32
        layout.cache[key] = layout.values.new_full((1,), layout.background)
    return None if layout.weights is None else layout.weights.contiguous(), layout.cache[key]


def cost_of(factors: Sequence[Tensor], layout: Layout, **results: Tensor) -> Tensor:
    costs = layout.values.new_empty(len(layout.pieces(_SPAN).table), dtype=torch.float64)
    visit(factors, layout, targets=True, costs=costs, **results)
    return costs.sum()


def zero_gradient(factor: Tensor) -> Tensor:
    return torch.zeros(factor.shape, dtype=factor.dtype, device=factor.device)


def predict_sorted(factors: Sequence[Tensor], layout: Layout) -> Tensor:
    predictions = factors[0].new_empty(len(layout))
    visit(factors, layout, predictions=predictions)
    return predictions


def row_gradients(factors: Sequence[Tensor], layout: Layout) -> tuple[Tensor, Tensor]:
    gradient = zero_gradient(factors[layout.mode])
    return cost_of(factors, layout, gradient=gradient), gradient


def cost_and_gradients(factors: Sequence[Tensor], layouts: Sequence[Layout]) -> tuple[Tensor, list[Tensor]]:
    """As `least_squares`, by one pass over the layout of each mode. Only this back end has it."""
    gradients = [zero_gradient(factor) for factor in factors]
    cost = cost_of(factors, layouts[0], gradient=gradients[0])
    for layout, gradient in zip(layouts[1:], gradients[1:]):
        visit(factors, layout, gradient=gradient)
    return cost, gradients


@triton.jit(do_not_specialize=["first_piece", "first_row"])
def _gram_matrices(
    factors: tl.tuple,
    pieces: tl.tensor,
    others: tl.tensor,
    weights: tl.tensor,
    background: tl.tensor,
    grams: tl.tensor,
    first_piece: tl.tensor,
    first_row: tl.tensor,
    rank: tl.tensor,
    stride: tl.tensor,
    BLOCK: tl.constexpr,
    TILE: tl.constexpr,
    WHOLE: tl.constexpr,
) -> None:
    """Program (p, i, j) adds piece p to tile (i, j) of its row's matrix, which may be the WHOLE."""
    row, first, last = _piece(pieces, first_piece + tl.program_id(0))
    down = tl.program_id(1) * TILE + tl.arange(0, TILE)
    across = tl.program_id(2) * TILE + tl.arange(0, TILE)
    share = tl.load(background)
    tile = tl.zeros((TILE, TILE), share.dtype)
    while first < last:
        entries = first + tl.arange(0, BLOCK)
        live = entries < last
        left = product(factors, others, entries, live, down, stride, NO_MODE)
        right = left if WHOLE else product(factors, others, entries, live, across, stride, NO_MODE)
        if weights is None:
            left *= 1 - share
        else:
            left *= (tl.load(weights + entries, live, other=0.0) - share)[:, None]
        # The gathers take most of the time, so tensor cores would gain little for the digits that they lose.
        tile = tl.dot(tl.trans(left), right, tile, input_precision="ieee", out_dtype=share.dtype)
        first += BLOCK
    offsets, inside = cells((row - first_row) * rank + down, down < rank, across, rank)
    tl.atomic_add(grams + offsets, tile, inside, sem="relaxed")


def row_systems(factors: Sequence[Tensor], layout: Layout) -> Iterator[tuple[slice, Tensor, Tensor]]:
    own, rest = _apart(factors, layout)
    rank = own.shape[1]
    gradient = zero_gradient(own)
    visit(factors, layout, gradient=gradient)
    pieces = layout.pieces(_SPAN)
    single = own.dtype == torch.float32
    tile = min(max(padded(rank), 16), _GRAM_TILE if single else _GRAM_TILE // 2)
    tiles = programs(rank, tile)
    constants = _GRAM_BLOCK, tile, tiles == 1
    for rows in layout.blocks(rank):
        first, last = pieces.span(rows)
        grams = own.new_zeros(rows.stop - rows.start, rank, rank)
        entries = pieces.table, layout.others, *_weighting(layout)
        arguments = rest, *entries, grams, first, rows.start, rank, rest[0].shape[1], *constants
        launch(_gram_matrices, (last - first, tiles, tiles), own, *arguments, num_warps=_GRAM_WARPS[tile])
        yield rows, grams, gradient[rows]
