"""Row solves by a few steps of conjugate gradients, whose cost grows with the rank and not with its cube."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._base.precision import wide
from .._kernels.conjugate import bounded_conjugate_by, conjugate_by
from .._kernels.dispatch import backend
from .._kernels.layout import Layout, SharedSystem
from .._kernels.reference import damping
from .block import Block, Quadratic
from .entries import Entries
from .terms import DataTerm

# A background makes the rows' equations alike, so that the preconditioner nearly solves them.
_STEPS, _STEPS_WITH_BACKGROUND = 6, 2
_LEAST_SAVING = 3  # times the multiply-adds, since the steps are inexact and their loops are less dense
_LEAST_WORK = 1e8  # multiply-adds of an exact solve, below which there is nothing worth saving


def conjugate_steps(rows: int, width: int, entries: Entries) -> int:
    """How many steps should stand in for an exact solve of so many rows; 0 if that is hardly dearer."""
    if entries.squares.multiplies(width):  # which gives the exact equations at once
        return 0
    shared = bool(entries.squares.background)
    steps = _STEPS_WITH_BACKGROUND if shared else _STEPS
    exact = entries.count * width**2 / 2 + rows * width**3 / 3
    iterative = (steps + 1) * (2 * entries.count * width + (1 + shared) * rows * width**2)
    return steps if exact > max(_LEAST_SAVING * iterative, _LEAST_WORK) else 0


def conjugate_step(block: Block, data: DataTerm, priors: Sequence[Quadratic], steps: int) -> Tensor:
    """A step of the block's free columns that lowers the data term and the priors, which are diagonal.

    The preconditioner is the inverse of an average row's Gram matrix.
    """
    squares, columns, free = data.entries.squares, block.columns, block.free
    own, gram = columns[block.mode], squares.masked_gram(columns, columns, block.mode)

    def in_all_columns(parts: list[Tensor]) -> Tensor:
        total = sum(parts[1:], parts[0])
        whole = total.shape[1] == own.shape[1]
        return total if whole else torch.nn.functional.pad(total, (free.start, own.shape[1] - free.stop))

    alike = all(prior.curvature.stride(0) == 0 for prior in priors)
    curvature = in_all_columns([prior.curvature[: 1 if alike else None] for prior in priors])
    share = squares.background + data.entries.weight / math.prod(squares.shape)
    own_part = share * wide(gram)
    rounding = damping(own.dtype) + block.width * torch.finfo(own.dtype).eps  # which may make it indefinite
    diagonal = (own_part.diagonal() + curvature.mean(0)) * (1 + rounding)
    added = diagonal.where(diagonal > 0, 1) - own_part.diagonal()
    inverse = _inverse((own_part + added.diag())[free, free]).to(own.dtype)
    if len(inverse) < len(gram):
        inverse = torch.nn.functional.pad(inverse, (free.start, len(gram) - free.stop) * 2)
    system = SharedSystem(
        in_all_columns([prior.gradient for prior in priors]),
        curvature,
        squares.background * gram if squares.background else None,
        inverse,
        squares.background / share,
        added.to(own.dtype),
    )
    kernels, shards, layout = backend(own), data.entries.shards, data.layout(block)
    if block.floor is None and not shards.active:
        return kernels.conjugate_rows(columns, layout, system, steps)[:, free]

    def gradients(factors: Sequence[Tensor], entries: Layout) -> Tensor:
        return shards.sum(kernels.row_gradients(factors, entries)[1])

    if block.floor is None:
        step = conjugate_by(gradients, columns, layout, system, steps)
    else:
        lower = in_all_columns([(block.floor - block.current).clamp_(max=0)])
        step = bounded_conjugate_by(gradients, columns, layout, system, steps, lower)
    shards.agree_([step])  # ranks may round their matrix products differently
    return step[:, free]


def _inverse(matrix: Tensor) -> Tensor:
    """Of a positive definite matrix, without a wait for the device."""
    identity = torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
    root = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(matrix).L, identity, upper=False)
    return (root.T @ root).nan_to_num_(0, 0, 0)
