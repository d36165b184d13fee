"""The hyperprior under which a sampler learns the prior on the rows of one mode."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._base.precision import wide, widest
from ..._problem.block import Block, neighbour_sums
from ..._problem.prior import RowPrior
from .streams import Streams

_CORRELATIONS = np.array([0, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 0.99, 0.997])
_ODDS_OF_NO_ORDER = 3.0  # a logarithm; most modes have no order
_SHORTEST_ORDERED = 5


class WishartHyperprior:
    """Rows are Normal(mean, precision^-1), and each correlates with the next as in an AR(1) process.

    All three are sampled: the mean and the precision under a normal-Wishart prior, the correlation on a grid.
    A component that the data does not need gets a high precision, which removes it.

    Args:
        sizes: For each column, its size before anything is learned.
        floors: For each column, the scale of the Wishart prior. Over the root of the number of rows, it is
            the size to which the column can shrink.
    """

    def __init__(self, sizes: np.ndarray, floors: np.ndarray) -> None:
        self._scale = np.diag(floors**2)
        self.mean, self.precision = np.zeros(len(sizes)), np.diag(sizes**-2)
        self.correlation = 0.0

    def prior(self, block: Block, variance: float) -> RowPrior:
        """The present draw, times the noise's variance, which puts it on the scale of squared residuals."""
        rows, r = block.current, self.correlation
        precision = torch.from_numpy(variance / (1 - r * r) * self.precision).to(rows)
        weights = (1 - r) * (1 + r - r * neighbour_sums(torch.ones_like(rows[:, :1]))) if r else None
        return RowPrior(block.mode, precision, torch.from_numpy(self.mean).to(rows), weights, r)

    def moments(self, rows: Tensor) -> Tensor:
        """All that `draw` needs to know of the rows."""
        centred = wide(rows) - torch.from_numpy(self.mean).to(rows.device, widest(rows))
        sums = [
            centred.T @ centred,
            centred[1:].T @ centred[:-1],
            centred[:1],
            centred[-1:],
            centred.sum(0)[None],
        ]
        return torch.cat(sums)

    def draw(self, moments: np.ndarray, count: int, streams: Streams) -> None:
        """Draw the correlation, and then the precision and the mean, given so many rows."""
        width = moments.shape[1]
        squares, lagged, ends, (total,) = np.split(moments, [width, 2 * width, -1])
        lagged, inner = lagged + lagged.T, squares - ends.T @ ends

        def innovations(r: Any, squares: Any, lagged: Any, inner: Any) -> Any:
            """The scatter of what each row adds to the one before it."""
            return (squares - r * lagged + r * r * inner) / (1 - r * r)

        if count >= _SHORTEST_ORDERED:
            grid, traces = _CORRELATIONS, (np.vdot(self.precision, each) for each in (squares, lagged, inner))
            odds = -(innovations(grid, *traces) + width * (count - 1) * np.log1p(-(grid**2))) / 2
            self.correlation = float(grid[streams.choice(odds + _ODDS_OF_NO_ORDER * (grid == 0))])

        # The prior on the mean is worth one more row, of zeros.
        r = self.correlation
        evidence = ((1 - r) * count + 2 * r) / (1 + r) + 1
        pull = ((1 - r) * total + r * ends.sum(0)) / (1 + r) - self.mean
        scatter = innovations(r, squares, lagged, inner) + np.outer(self.mean, self.mean)
        scatter_root = np.linalg.cholesky(self._scale + scatter - np.outer(pull, pull) / evidence)
        root = streams.wishart_root(scatter_root, count + width + 1)
        self.precision = root @ root.T
        wander = np.linalg.solve(root.T, streams.host.standard_normal(width))
        self.mean = self.mean + pull / evidence + wander / np.sqrt(evidence)

    def state(self) -> tuple[Any, ...]:
        return self.mean.tolist(), self.precision.tolist(), self.correlation

    def restore(self, state: tuple[Any, ...]) -> None:
        self.mean, self.precision, self.correlation = np.array(state[0]), np.array(state[1]), state[2]
