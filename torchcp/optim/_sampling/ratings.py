"""The chain for a model with biases whose rows are regressed on covariates."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._problem.block import Block, biased_rows, set_rows
from ..._problem.prior import RowPrior
from ..._problem.problem import Problem
from ..._problem.rows import RowSystems
from ...models._cp import CP
from ...models._parts import bias_parameters
from .chain import Chain
from .projection import move_towards
from .regression import RegressionHyperprior
from .streams import Streams

_ROUNDING_ERRORS = 100
_CONTEXT_FLOOR = 0.3  # lets the deviations of a short mode from 1 shrink, if they say nothing
_SLACK = 1 << 16
_SWEEPS_PER_MEAN = 3  # successive draws are much alike
_SWEEPS_PER_NOISE = 6  # once the burn-in is over; the noise is pinned down far better than the rows


class RatingChain(Chain):
    """Draws from the posterior of a `regressed` problem.

    The modes in the penalty's `context` are expected near 1, so that they leave the others' product alone.
    """

    hyperpriors: list[RegressionHyperprior]

    def __init__(self, problem: Problem, seed: int, burn_in: int, mean: CP) -> None:
        super().__init__(problem, seed, burn_in, mean)
        self._counts = [problem.entries.counts(mode) for mode in self._modes]
        like, most = self.model.factors[0], max(self.model.shape) * (self.model.rank + 1)
        # Normal numbers take as long to draw as to use, so each sweep reads a random stretch of one pool.
        self._pool = Streams(seed, 0, 0, like.device).normal(like.new_empty(most + _SLACK))

    def _hyperprior(self, mode: int) -> Any:
        problem, rank = self._problem, self.model.rank
        context = mode in problem.penalty.context
        element = _CONTEXT_FLOOR if context else math.sqrt(self._size)
        centre = np.array([float(context)] * rank + [0.0])
        groups, known = list(problem.side[mode].covariates.values()), problem.entries.counts(mode).sign()
        return RegressionHyperprior(groups, known, centre, np.array([element] * rank + [self._size]))

    def _first_variance(self) -> float:
        return max(float(self.noise.sum_of_squares(self.model)) / self._count, self._least_variance)

    @property
    def _least_variance(self) -> float:
        """Below this, the prior on a row with few entries is lost in the rounding of its Gram matrix."""
        return super()._least_variance * _ROUNDING_ERRORS / torch.finfo(self.model.factors[0].dtype).eps

    def _average(self) -> None:
        """The mean moves with each mode's draw, which is first rotated towards it."""

    def _due(self, sweep: int) -> list[int]:
        return []  # these priors read the rows themselves

    def _draw_modes(self, streams: Streams) -> None:
        averaged, rest = divmod(self.sweeps - self.burn_in, _SWEEPS_PER_MEAN)
        self.mean_moved = averaged < 0 or not rest
        draw = [biased_rows(self.model, mode) for mode in self._modes]
        mean = [biased_rows(self.mean, mode) for mode in self._modes if self.mean_moved]
        for mode, prior in enumerate(self.hyperpriors):
            prior.draw(draw[mode], streams, wide=self.sweeps < self.burn_in)
            first, size = streams.host.integers(len(self._pool) - draw[mode].numel()), draw[mode].numel()
            noise = self._pool[first : first + size].view_as(draw[mode]) * math.sqrt(self.noise.variance)
            # The rows' conditional means average to the same as their draws do, with less scatter.
            draw[mode], drawn = self._conditional(mode, prior, noise)
            if averaged <= 0 and self.mean_moved:
                set_rows(self.mean, mode, draw[mode])
            elif self.mean_moved:  # early draws fade a little faster than in a plain mean
                move_towards(mean, draw, self._counts, mode, 1.5 / (averaged + 1.5))
                set_rows(self.mean, mode, mean[mode])
            draw[mode] = drawn
            set_rows(self.model, mode, drawn)

    def _conditional(self, mode: int, prior: RegressionHyperprior, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The mean of a mode's rows given all else, if the chain's mean is to move; and a draw of them."""
        model, kernels = self.model, self._problem.entries.kernels
        scaled = self.noise.variance * prior.precision
        precision = torch.from_numpy(scaled).to(noise)
        if hasattr(kernels, "draw_biased_rows") and not self._problem.entries.shards.active:
            *biases, offset = bias_parameters(model)
            parameters, layout = (
                (list(model.factors), biases, float(offset)),
                self.noise.weighted(model, mode),
            )
            return kernels.draw_biased_rows(parameters, layout, precision, prior.means(scaled), noise)
        block = Block(model, mode)
        means, draws = block.current.clone(), block.current.clone()
        term = RowPrior(mode, precision, prior.means(np.eye(len(scaled))))

        def both(rows: slice, gram: Tensor, gradient: Tensor) -> Tensor:
            drawn = kernels.draw_rows(gram, gradient, noise[rows])
            return torch.cat(
                [kernels.solve_rows(gram, gradient, None) if self.mean_moved else drawn, drawn], 1
            )

        for rows, steps in RowSystems(block, self.noise, [term]).solved_by(both):
            means[rows] += steps[:, : means.shape[1]]
            draws[rows] += steps[:, means.shape[1] :]
        return means, draws

    def _draw_noise(self, streams: Streams) -> None:
        due = self.sweeps % _SWEEPS_PER_NOISE == 0
        if due or self.sweeps < self.burn_in:
            self._draw_variance(streams)
        if self.noise.variance <= self._least_variance:  # levels would take the variance below its floor
            self.noise.set_levels([None] * len(self._modes))
        elif due:
            self.noise.draw_levels(self.model)
