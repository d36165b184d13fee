"""The primitives of `reference` on a GPU: buffers and launches around the Triton kernels.

Work is split by entries, because real data has rows of very unequal length. Sorting and the row
solves visit no factors, and PyTorch's own GPU routines serve them.
"""

from collections.abc import Iterator, Sequence

import torch
import triton
from torch import Tensor

from ..layout import Layout, SharedSystem
from ..reference import conjugate_by, draw_rows, solve_rows, sort, summing_dtype
from . import entries as kernels

__all__ = [
    "conjugate_rows",
    "draw_rows",
    "least_squares",
    "predict",
    "predict_sorted",
    "row_gradients",
    "row_systems",
    "scatter",
    "solve_rows",
    "sort",
]

_BLOCK_NUMBERS = 1024  # entries x width of one program, which keeps a few such arrays in registers
_GRAM_BLOCK = 32  # entries in one matrix product
_GRAM_SPAN = 512  # the most entries that one program adds to a Gram matrix

Matrices = tuple[Tensor, ...]
SortedModel = tuple[Tensor, Matrices, Tensor, Tensor, Tensor]


def _launch(kernel: triton.KernelInterface, grid: tuple[int, ...], like: Tensor, *arguments: object) -> None:
    if grid[0]:
        with torch.cuda.device_of(like):  # Triton launches on the current device, wherever its arguments are
            kernel[grid](*arguments, enable_fp_fusion=True)


def _tiling(rank: int) -> tuple[int, int]:
    """The number of entries that a program takes, and the padded length of their rows."""
    width = max(8, triton.next_power_of_2(rank))
    return max(1, _BLOCK_NUMBERS // width), width


def _visit(kernel: triton.KernelInterface, count: int, like: Tensor, *arguments: object) -> None:
    """Run a kernel over `count` entries of a model that has the factor `like`."""
    block, width = _tiling(like.shape[1])
    _launch(kernel, (triton.cdiv(count, block),), like, *arguments, count, like.shape[1], block, width)


def _contiguous(factors: Sequence[Tensor]) -> Matrices:
    return tuple(factor.detach().contiguous() for factor in factors)


def _zeros(factors: Matrices, entries: int) -> Matrices:
    return tuple(torch.zeros_like(factor, dtype=summing_dtype(factor, entries)) for factor in factors)


def _row_of(layout: Layout, entries: Tensor) -> Tensor:
    return torch.searchsorted(layout.starts, entries, right=True).clamp_(max=layout.rows) - 1


def _sorted_model(factors: Sequence[Tensor], layout: Layout) -> SortedModel:
    """The arguments with which each kernel over a layout begins."""
    own, rest = layout.apart(_contiguous(factors))
    block, _ = _tiling(own.shape[1])
    bounds = _row_of(layout, torch.arange(0, len(layout) + block, block, device=own.device))
    return own, tuple(rest), layout.starts, bounds, layout.others


def _weighting(layout: Layout) -> tuple[Tensor | None, Tensor]:
    # Triton would round a Python number to float32.
    background = layout.values.new_full((1,), layout.background)
    return None if layout.weights is None else layout.weights.contiguous(), background


def _cost(
    model: SortedModel, layout: Layout, own_gradient: Tensor | None, gradients: Matrices | None
) -> Tensor:
    """The layout's cost. Its gradient is added to those buffers that are given."""
    own = model[0]
    costs = own.new_empty(triton.cdiv(len(layout), _tiling(own.shape[1])[0]), dtype=torch.float64)
    entries = (layout.values.contiguous(), *_weighting(layout))
    _visit(kernels.least_squares, len(layout), own, *model, *entries, costs, own_gradient, gradients)
    return costs.sum()


def predict(factors: Sequence[Tensor], indices: Tensor) -> Tensor:
    out = factors[0].new_empty(len(indices))
    _visit(kernels.predict, len(indices), factors[0], _contiguous(factors), indices.contiguous(), out)
    return out


def scatter(factors: Sequence[Tensor], indices: Tensor, slopes: Tensor) -> list[Tensor]:
    matrices = _contiguous(factors)
    gradients = _zeros(matrices, len(indices))
    _visit(
        kernels.scatter,
        len(indices),
        matrices[0],
        matrices,
        indices.contiguous(),
        slopes.contiguous(),
        gradients,
    )
    return [gradient.to(matrices[0].dtype) for gradient in gradients]


def predict_sorted(factors: Sequence[Tensor], layout: Layout) -> Tensor:
    out = factors[0].new_empty(len(layout))
    _visit(kernels.predict_sorted, len(layout), factors[0], *_sorted_model(factors, layout), out)
    return out


def least_squares(factors: Sequence[Tensor], layout: Layout, gradient: bool) -> tuple[Tensor, list[Tensor]]:
    model = _sorted_model(factors, layout)
    if not gradient:
        return _cost(model, layout, None, None), []
    (own,), rest = _zeros(model[:1], len(layout)), _zeros(model[1], len(layout))
    cost, gradients = _cost(model, layout, own, rest), [*rest[: layout.mode], own, *rest[layout.mode :]]
    return cost, [each.to(model[0].dtype) for each in gradients]


def row_gradients(factors: Sequence[Tensor], layout: Layout) -> tuple[Tensor, Tensor]:
    model = _sorted_model(factors, layout)
    (gradient,) = _zeros(model[:1], len(layout))
    return _cost(model, layout, gradient, None), gradient.to(model[0].dtype)


def conjugate_rows(factors: Sequence[Tensor], layout: Layout, system: SharedSystem, steps: int) -> Tensor:
    return conjugate_by(row_gradients, factors, layout, system, steps)


def row_systems(factors: Sequence[Tensor], layout: Layout) -> Iterator[tuple[slice, Tensor, Tensor]]:
    (own, others), weighting = layout.apart(_contiguous(factors)), _weighting(layout)
    rest, rank, (_, gradient) = tuple(others), own.shape[1], row_gradients(factors, layout)
    tile = 16 if rank <= 16 else 32
    for rows in layout.blocks(rank):
        # Cut the entries where a row begins, and long rows into pieces that keep all programs equally busy.
        starts = layout.starts[rows.start : rows.stop + 1]
        pieces = torch.arange(*layout.span(rows), _GRAM_SPAN, device=own.device)
        cuts = torch.cat([starts, pieces]).sort().values
        gram, slots = own.new_zeros(rows.stop - rows.start, rank, rank), _row_of(layout, cuts) - rows.start
        grid = (len(cuts) - 1, triton.cdiv(rank, tile), triton.cdiv(rank, tile))
        entries = (cuts, slots, layout.others, *weighting)
        _launch(kernels.gram_matrices, grid, own, rest, *entries, gram, rank, _GRAM_BLOCK, tile)
        yield rows, gram, gradient[rows]
