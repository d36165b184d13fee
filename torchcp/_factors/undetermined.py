"""Rows that their entries do not determine, which a ridge would draw to zero."""

import torch
from torch import Tensor

from .._problem.block import Block
from .._problem.problem import Problem
from .scales import relative_residual

_LEAST_MISFIT = 3e-5  # of the data's size
_ROUNDINGS = 4
_LEAST_VARIANCE = 1e-8  # of the rows in any direction, over their mean square


@torch.no_grad()
def settle_rows(problem: Problem) -> None:
    """Move each row to what is usual among the others, in the directions that its entries do not notice.

    One known value of three that add up leaves a direction free, and zero may be far from all the data.
    """
    misfit = max(relative_residual(problem), _LEAST_MISFIT)
    for mode in range(len(problem.model.shape)):
        block = Block(problem.model, mode)
        units = block.current.double().square().mean(0).sqrt()
        units = units.where(units > 0, 1)
        loose, free = _free_directions(problem, block, units, misfit)
        rows = block.current / units
        if not loose.any() or (~loose).sum() < 2:
            continue
        eye = torch.eye(len(units), dtype=rows.dtype, device=rows.device)
        precision = (rows[~loose].T.cov() + _LEAST_VARIANCE * eye).inverse()
        pulls = free @ precision @ (rows[~loose].mean(0) - rows[loose])[:, :, None]
        steps = torch.zeros_like(rows)
        steps[loose] = torch.linalg.solve(free @ precision @ free + eye - free, pulls)[:, :, 0] * units
        if block.floor is not None:  # cut short at the bound, a step would change the known cells
            steps *= (block.current + steps >= block.floor).all(1, keepdim=True)
        block.move(slice(None), steps.to(block.current))


def _free_directions(problem: Problem, block: Block, units: Tensor, misfit: float) -> tuple[Tensor, Tensor]:
    """Which rows can move by a unit and change their entries by less than the misfit; and the projections."""
    counts = problem.entries.counts(block.mode).clamp(min=1)
    loose, projections = [], []
    for rows, gram, _ in problem.data_term.row_systems(block, False):
        shares = (misfit**2 / counts[rows]).clamp(min=_ROUNDINGS * torch.finfo(gram.dtype).eps)
        gram = gram * units * units[:, None]
        diagonal = gram.diagonal(dim1=1, dim2=2)
        diagonal -= (shares * diagonal.sum(1))[:, None]
        loose.append(torch.linalg.cholesky_ex(gram).info > 0)
        values, vectors = torch.linalg.eigh(gram[loose[-1]])
        projections.append(vectors * (values <= 0)[:, None] @ vectors.mT)
    return torch.cat(loose), torch.cat(projections)
