"""The distribution of the gaps given the known cells, by conjugate gradients."""

import torch
from torch import Tensor

from .covariance import Covariance


class Conditional:
    """Solves with the precision matrix Q = U diag(1 / S) U' among the gaps, in units of the scales D.

    The preconditioner is U diag(S^(1/2)) U', midway between the identity, which suits scattered gaps, and
    the covariance, which suits wide ones.

    Args:
        gaps: 1 where a cell is missing, and 0 where it is known.
    """

    def __init__(self, covariance: Covariance, gaps: Tensor) -> None:
        self._covariance, self._gaps = covariance, gaps
        self._precision, self._root = covariance.spectrum.reciprocal(), covariance.spectrum.sqrt()
        missing = float(gaps.sum())
        self._fewer = min(missing, gaps.numel() - missing)

    def mean(self, values: Tensor, steps: int, tol: float) -> Tensor:
        """The values with the posterior mean in their gaps, whose present content is the start."""
        return self._solve(values, 0.0, steps, tol)

    def error(self, white: Tensor, steps: int, tol: float) -> Tensor:
        """For standard normal coefficients, a draw of the field minus its posterior mean."""
        return self._solve(torch.zeros_like(white), white / self._root, steps, tol)

    def whitened(self, values: Tensor) -> Tensor:
        """The coefficients over their prior deviation."""
        return self._covariance.basis.analyse(values) / self._root

    def _solve(self, start: Tensor, pull: Tensor | float, steps: int, tol: float) -> Tensor:
        """Minimise x' Q x / 2 - pull' U' x over the gaps, until a step is `tol` posterior deviations."""
        covariance, gaps, x = self._covariance, self._gaps, start.clone()
        residual = covariance.basis.synthesise(pull - self._precision * covariance.basis.analyse(x)).mul_(
            gaps
        )
        direction, size = torch.zeros_like(x), 1.0
        for _ in range(steps):
            smoothed = covariance.basis.filtered(residual, self._root).mul_(gaps)
            size, before = _dot(residual, smoothed), size
            direction = smoothed.add_(direction, alpha=size / before)
            precision_times_direction = covariance.basis.filtered(direction, self._precision).mul_(gaps)
            if not (
                size > 0 and (curvature := _dot(direction, precision_times_direction)) > 0
            ):  # solved to rounding
                break
            x.add_(direction, alpha=size / curvature)
            residual.sub_(precision_times_direction, alpha=size / curvature)
            if size * size / curvature < tol**2 * self._fewer:
                break
        return x


def _dot(left: Tensor, right: Tensor) -> float:
    return float(torch.dot(left.view(-1), right.view(-1)))
