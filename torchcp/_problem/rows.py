"""The normal equations of one mode's rows, on which ALS, MM, ADMM and Gibbs all stand."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import scipy
import torch
from torch import Tensor

from .._kernels.reference import damping
from .block import Block, neighbour_sums
from .conjugate import conjugate_step, conjugate_steps
from .terms import DataTerm, Prior

Systems = Iterable[tuple[slice, Tensor, Tensor]]  # ranges of rows, with their Gram matrices and gradients
Amendment = Callable[[Systems], Systems]  # adds further terms
RowStep = Callable[[slice, Tensor, Tensor, Tensor | None], Tensor]  # also gets the lowest steps

_BOUNDED_SWEEPS = 10


class RowSystems:
    """The sum of some terms as a quadratic in one block. Iterating gives each row's own equations.

    Attributes:
        link: Minus the Hessian between neighbouring rows, or None if the rows are independent.
        kinks: The weights of the elements' absolute values, or None.
    """

    def __init__(self, block: Block, data: DataTerm, priors: Sequence[Prior]) -> None:
        self.block, self._data, self.shards = block, data, data.entries.shards
        self.kernels = data.entries.kernels
        self._shares = [prior.quadratic(block) for prior in priors]
        links = [share.link for share in self._shares if share.link is not None]
        self.link = torch.stack(links).sum(0) if links else None
        kinks = [share.kinks for share in self._shares if share.kinks is not None]
        self.kinks = torch.stack(kinks).sum(0) if kinks else None

    def __iter__(self) -> Iterator[tuple[slice, Tensor, Tensor]]:
        return self.systems(scattered=False)

    def systems(self, *, scattered: bool) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """If `scattered`, they are right only in this rank's share of each range."""
        for rows, gram, gradient in self._data.row_systems(self.block, scattered):
            for share in self._shares:
                share.add_to(rows, gram, gradient)
            yield rows, gram, gradient

    def solved_by(
        self, function: Callable[[slice, Tensor, Tensor], Tensor], amend: Amendment = iter
    ) -> Iterator[tuple[slice, Tensor]]:
        """Ranges of rows, with a function of their equations. Each rank computes its share of them."""
        for rows, gram, gradient in amend(self.systems(scattered=True)):
            if not self.shards.active:
                yield rows, function(rows, gram, gradient)
                continue
            own = self.shards.share(len(gradient))
            result = function(slice(rows.start + own.start, rows.start + own.stop), gram[own], gradient[own])
            yield rows, self.shards.gather(result, len(gradient))

    def solve(self, amend: Amendment = iter) -> None:
        """Move the block to the minimum of these equations, as amended."""
        block, solve_rows = self.block, self.kernels.solve_rows
        if self.link is None or block.floor is not None or self.kinks is not None:
            self.update(lambda _, *equations: solve_rows(*equations), amend, _BOUNDED_SWEEPS)
        else:
            block.move(slice(None), _solve_banded(*_gathered(amend(self)), self.link))

    def improve(self) -> None:
        """As `solve`; but where a few steps of conjugate gradients cost far less, only those are taken."""
        shares, block = self._shares, self.block
        apart = self.link is None and self.kinks is None
        diagonal = bool(shares) and all(share.matrix is None for share in shares)
        steps = (
            conjugate_steps(len(block.current), block.width, self._data.entries) if apart and diagonal else 0
        )
        if steps:
            block.move(slice(None), conjugate_step(block, self._data, shares, steps))
        else:
            self.solve()

    def update(self, row_step: RowStep, amend: Amendment = iter, sweeps: int = 1) -> None:
        """Move each row by a step that is computed from its equations given all other rows.

        Linked rows take turns for some `sweeps`, the even ones and then the odd: neither has a neighbour of
        its own kind.
        """
        block = self.block

        def stepped(rows: slice, gram: Tensor, gradient: Tensor) -> Tensor:
            return self._step(row_step, rows, gram, gradient, block.current[rows])

        if self.link is None:
            for rows, step in self.solved_by(stepped, amend):
                block.move(rows, step)
            return
        gram, gradient = _gathered(amend(self))
        step = torch.zeros_like(gradient)
        for turn in range(2 * sweeps):
            rows = slice(turn % 2, None, 2)
            slope = gradient[rows] - neighbour_sums(step)[rows] @ self.link if turn else gradient[rows]
            if turn > 1:
                slope += (gram[rows] @ step[rows, :, None])[:, :, 0]
            position = block.current[rows] + step[rows]
            more = self._step(row_step, rows, gram[rows], slope, position)
            step[rows] = (step[rows] + more).where(position + more != 0, -block.current[rows])  # exactly 0
        block.move(slice(None), step)

    def _step(
        self, row_step: RowStep, rows: slice, gram: Tensor, gradient: Tensor, position: Tensor
    ) -> Tensor:
        """The step of rows from this position, within the bounds.

        Absolute values are linear as long as no element changes its sign. So each keeps to its side of zero
        for this step, and one at zero takes the side on which the rest of the objective falls.
        """
        floor, kinks = self.block.floor, None if self.kinks is None else self.kinks[rows]
        if kinks is None:
            return row_step(rows, gram, gradient, None if floor is None else (floor - position).clamp_(max=0))
        if floor is not None:
            return row_step(rows, gram, gradient + kinks, (floor - position).clamp_(max=0))
        signs = 1 - 2 * (position.where(position != 0, -gradient) < 0).to(gram.dtype)
        mirrored = gram * signs[:, :, None] * signs[:, None, :]
        lower = position.abs().neg_().masked_fill_(kinks == 0, -torch.inf)
        return signs * row_step(rows, mirrored, signs * gradient + kinks, lower)


def add_diagonal(gram: Tensor, gradient: Tensor, curvature: Tensor, offset: Tensor) -> None:
    """Add sum curvature (x - x0)^2 / 2 to row systems, where `offset` is x - x0."""
    gram.diagonal(dim1=1, dim2=2).add_(curvature)
    gradient.addcmul_(curvature, offset)


def _gathered(systems: Systems) -> tuple[Tensor, Tensor]:
    """The equations of all rows at once. Each range is copied, because the next may reuse its memory."""
    grams, gradients = zip(*((gram.clone(), gradient.clone()) for _, gram, gradient in systems))
    return (grams[0], gradients[0]) if len(grams) == 1 else (torch.cat(grams), torch.cat(gradients))


def _solve_banded(gram: Tensor, gradient: Tensor, link: Tensor) -> Tensor:
    """The Newton step for diagonal blocks `gram` and off-diagonal blocks -link, which must be diagonal."""
    blocks, (rows, width) = gram.cpu().double().numpy(), gradient.shape
    bands = np.zeros((width + 1, rows, width))
    for offset in range(width):
        bands[offset, :, : width - offset] = blocks.diagonal(-offset, 1, 2)
    bands[width, :-1] = -link.diagonal().cpu().numpy()
    bands[0] = np.where(bands[0] > 0, bands[0] * (1 + damping(gram.dtype)), 1)
    slope = gradient.cpu().double().numpy().ravel()
    try:
        step = scipy.linalg.solveh_banded(
            bands.reshape(width + 1, -1), -slope, lower=True, check_finite=False
        )
    except np.linalg.LinAlgError:  # singular to rounding: leave the mode for this sweep
        return torch.zeros_like(gradient)
    return torch.from_numpy(step).to(gradient).reshape(rows, width)
