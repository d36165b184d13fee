"""The hyperprior on the rows of a mode whose slices have covariates."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from ..._base.precision import widest
from ...losses._squares import cross_gram
from .streams import Streams

_FIRST_SHRINKAGE = 20.0  # with which a group of covariates explains a twentieth of the rows' variance
_SHRINKAGE_RATE = 0.1  # of the exponential prior on a group's shrinkage
_LIKENESS = 2.0  # the shape of the gamma prior on a column's shrinkage relative to its group's
_WIDE = 0.02  # the least variance of a wide prior, as a share of the floor's square
_ROUNDING = 1e-5  # a share of a sum of squares that float32 may have lost
_ROWS_AT_ONCE = 1 << 14


class RegressionHyperprior:
    """Row i is Normal(centre + design[i] @ slopes, precision^-1), as in Macau (Simm and others 2017).

    Row c of the slopes is Normal(0, (shrinkage[c] precision)^-1), and the precision has a Wishart prior. A
    column's shrinkage is that of its group times its own share. Both are sampled, which switches off
    covariates that say nothing.

    Args:
        groups: The covariates, without the intercept.
        known: 1 for a slice with entries, and 0 for one without, which says nothing about the prior.
        centre, floors: For each column of a row, its prior mean and the scale of the Wishart prior.

    Attributes:
        design: Shape (I, D): the intercept and the groups, with zeros for slices that are not known.
    """

    def __init__(
        self, groups: Sequence[Tensor], known: Tensor, centre: np.ndarray, floors: np.ndarray
    ) -> None:
        self.design = design_matrix(groups, known)
        self._known, self._count, gram = known[:, None], int(known.count_nonzero()), gram_matrix(self.design)
        self._joint = scipy.linalg.block_diag(gram.numpy(), np.diag(floors**2))
        self._least_shrinkage = _ROUNDING * gram.diagonal().numpy()
        self._sizes = np.array([1, *(group.shape[1] for group in groups)])
        self._group = np.repeat(np.arange(len(self._sizes)), self._sizes)
        self._centre = centre
        self._group_shrinkage = np.array([1.0, *[_FIRST_SHRINKAGE] * len(groups)])
        self._shares = np.ones(len(self._group))
        self.slopes, self.precision = np.zeros((len(self._group), len(floors))), np.diag(floors**-2)

    @property
    def shrinkage(self) -> np.ndarray:
        return self._group_shrinkage[self._group] * self._shares + self._least_shrinkage

    def means(self, times: np.ndarray) -> Tensor:
        """Each row's prior mean, times a matrix."""
        slopes = self.slopes @ times
        slopes[0] += self._centre @ times
        return self.design @ torch.from_numpy(slopes).to(self.design)

    def draw(self, rows: Tensor, streams: Streams, *, wide: bool = False) -> None:
        """Draw the precision and the slopes given the rows, and then the shrinkage.

        A `wide` prior around zero leaves room for components that have yet to form.
        """
        if self._centre.any():
            rows = rows - torch.from_numpy(self._centre).to(rows)
        if self._count < len(rows):
            rows = rows * self._known
        squares, sums = (cross_gram([left], [rows]).cpu().numpy() for left in (rows, self.design))
        # One factorisation gives the regression and the scatter around it.
        split, joint = len(sums), self._joint.copy()
        if wide and not self._centre.any():
            joint[split:, split:] *= max(_WIDE * self._count, 1)
        joint[split:, :split] = sums.T
        joint[split:, split:] += squares
        joint.flat[:: len(joint) + 1] += np.concatenate([self.shrinkage, _ROUNDING * squares.diagonal()])
        root = torch.linalg.cholesky(torch.from_numpy(joint))
        half, scatter_root = root.numpy()[split:, :split].T, root.numpy()[split:, split:]
        factor = streams.wishart_root(scatter_root, self._count + len(squares))
        self.precision = factor @ factor.T
        # With a stream of their own, further covariates leave all other random numbers as they were.
        (random,) = streams.host.spawn(1)
        half = torch.from_numpy(half + random.standard_normal(half.shape) @ np.linalg.inv(factor))
        self.slopes = torch.linalg.solve_triangular(root[:split, :split].T, half, upper=True).numpy()

        sizes, shape = np.square(self.slopes @ factor).sum(1) / 2, len(factor) / 2
        rates = _SHRINKAGE_RATE + np.bincount(self._group, self._shares * sizes, len(self._sizes))
        self._group_shrinkage = random.gamma(1 + shape * self._sizes) / rates
        rates = _LIKENESS + self._group_shrinkage[self._group] * sizes
        self._shares = random.gamma(_LIKENESS + shape, size=len(rates)) / rates

    def state(self) -> tuple[Any, ...]:
        arrays = self.precision, self.shrinkage, self._group_shrinkage, self._shares
        return tuple(map(torch.from_numpy, arrays))

    def restore(self, state: tuple[Any, ...]) -> None:
        self.precision, _, self._group_shrinkage, self._shares = (part.cpu().numpy() for part in state)


def design_matrix(groups: Sequence[Tensor], known: Tensor) -> Tensor:
    """An intercept and the groups side by side, with each row multiplied by its element of `known`."""
    return torch.cat([torch.ones_like(known[:, None]), *(g.to(known) for g in groups)], 1).mul_(
        known[:, None]
    )


def gram_matrix(design: Tensor) -> Tensor:
    """design' design in float64 on the CPU, without a float64 copy of the whole."""
    place = design.device if widest(design) == torch.float64 else "cpu"
    parts = (part.to(place).double() for part in design.split(_ROWS_AT_ONCE))
    return functools.reduce(torch.add, (part.T @ part for part in parts)).cpu()
