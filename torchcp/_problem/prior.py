"""The one prior on a mode's rows. Penalties, samplers and fold-in differ only in how they set it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._base.precision import widest
from ..models._cp import CP
from .block import Block, Quadratic, biased_rows, neighbour_sums


@dataclass(frozen=True)
class RowPrior:
    """A Gaussian Markov prior on the rows x_i of one mode, each of which is a factor's row and then its bias.

    With d_i = x_i - means[i], the step e_i = d_(i + 1) - d_i and the precision P, its cost is

        (sum_i weights[i] d_i' P d_i + smooth sum_i e_i' P e_i) / 2.

    Attributes:
        precision: Shape (W, W), or (W,) if it is diagonal.
        means: Shape (I, W) or (W,); by default 0.
        weights: Shape (I, 1), or with a diagonal precision also (I, W); by default 1.
    """

    mode: int
    precision: Tensor
    means: Tensor | None = None
    weights: Tensor | None = None
    smooth: float = 0.0

    def value(self, model: CP) -> Tensor:
        centred = self._centred(biased_rows(model, self.mode))
        return (self._quadratic(centred).gradient * centred).sum(dtype=widest(centred)) / 2

    def quadratic(self, block: Block) -> Quadratic:
        return self._quadratic(self._centred(block.current))

    def _centred(self, rows: Tensor) -> Tensor:
        return rows if self.means is None else rows - self.means

    def _quadratic(self, centred: Tensor) -> Quadratic:
        matrix = self.precision if self.precision.ndim == 2 else None
        scales = self.precision if matrix is None else centred.new_ones(1)
        curvature = (scales if self.weights is None else scales * self.weights).expand(len(centred), -1)
        gradient, link = curvature * centred, None
        if self.smooth:
            link = self.smooth * scales
            gradient = gradient - link * torch.cat([centred[:1], centred, centred[-1:]]).diff(n=2, dim=0)
            curvature = curvature + link * neighbour_sums(torch.ones_like(centred[:, :1]))
            link = link.diag() if matrix is None else self.smooth * matrix
        return Quadratic(gradient if matrix is None else gradient @ matrix, curvature, matrix, link)
