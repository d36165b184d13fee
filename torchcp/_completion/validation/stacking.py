"""The weights of the predictors, from their errors on held-out entries."""

import math

import numpy as np
import scipy
import torch
from torch import Tensor

from ..._base.scale import MEDIAN_TO_DEVIATION
from ...losses._robust import CAUCHY_WIDTH

_LEAST_GAIN = 0.005  # of the squared error, for a mixture to be worth its parts
_WEIGHT_SPREAD = 0.3  # the prior deviation of a model's weight from an equal share
_LEAST_WEIGHT = 0.02  # for a model to be worth keeping
_FEWEST_IN_A_SLICE = 20
_UNRIVALLED = 1e-4  # a squared error over the next best, below which nothing is worth mixing in
_DOUBT = 2.0  # the squared t statistic that each baseline has to earn


def importance(errors: Tensor, weights: Tensor | None, robust: bool) -> Tensor:
    """For errors of shape (entries, predictors), a factor on each entry's: how much it should count."""
    factors = torch.ones_like(errors[:, 0]) if weights is None else (weights / weights.mean()).sqrt()
    if robust:  # an entry that every predictor misses by far is an outlier
        width = CAUCHY_WIDTH * MEDIAN_TO_DEVIATION * float(errors.abs().median(0).values.min())
        factors = factors / (1 + (errors.abs().amin(1) / (width or 1.0)).square())
    return factors[:, None]


def clearly_worse(errors: Tensor, rival: Tensor) -> bool:
    """Whether the mean squared error is higher than the rival's by two standard errors."""
    losses = errors.square() - rival.square()
    return len(losses) > 1 and bool(losses.mean() > 2 * losses.std() / len(losses) ** 0.5)


def mixture(errors: Tensor, holes: Tensor, models: int) -> Tensor:
    """Weights, none negative and with a sum of 1, for some models and then the baselines.

    A few large errors can make any mixture look best. So the models' weights are shrunk towards equal ones,
    and the baselines' towards none, as far as the errors leave them in doubt. `holes` numbers the groups of
    entries that were hidden together.
    """
    squares = errors.square().mean(0)
    least = float(squares.min())
    if not least > 0 or int((squares * _UNRIVALLED < least).sum()) == 1:
        return _only(squares.argmin(), squares)
    errors = errors / math.sqrt(least)

    among = _least_squares(errors[:, :models])
    equal = torch.full_like(among, 1 / models)
    if apart := float((equal - among).abs().max()):
        step, variance = _best_step(errors[:, :models], among, equal, holes)
        prior = (_WEIGHT_SPREAD / apart) ** 2
        among = among.lerp(equal, min(max((step * prior + variance) / (prior + variance), 0), 1))
        among = among.where(among > _LEAST_WEIGHT, 0) / among[among > _LEAST_WEIGHT].sum()

    rivals = torch.cat([errors[:, :models] @ among[:, None], errors[:, models:]], 1)
    best, mixed = _only(0, rivals[0]), _least_squares(rivals)
    if (rivals @ mixed).square().sum() < (1 - _LEAST_GAIN) * (rivals @ best).square().sum():
        doubt = _DOUBT * int((mixed > best).sum()) * _best_step(rivals, best, mixed, holes)[1]
        best = mixed.lerp(best, min(doubt, 1.0))  # James and Stein's rule
    return torch.cat([best[0] * among, best[1:]])


def best_mixed(errors: Tensor) -> Tensor:
    """The errors of the mixture that suits them best."""
    return errors @ _least_squares(errors / (float(errors.abs().mean()) or 1.0))


def gain_of(errors: Tensor, before: Tensor, holes: Tensor) -> tuple[float, float]:
    """The share of the squared error that was saved, and its standard error."""
    saved = torch.bincount(holes, before.square() - errors.square()) / before.square().sum()
    return float(saved.sum()), float((saved - saved.mean()).norm())


def _only(place: Tensor | int, like: Tensor) -> Tensor:
    return (torch.arange(len(like), device=like.device) == place).to(like.dtype)


def _least_squares(errors: Tensor) -> Tensor:
    """The weights, none negative and with a sum of 1, that give the least squared error."""
    triangle = np.linalg.qr(errors.cpu().numpy() / math.sqrt(len(errors)), mode="r")
    # The error is homogeneous in the weights, so any pull on their sum leaves their ratios right.
    system, target = np.vstack([triangle, np.ones(errors.shape[1])]), np.eye(len(triangle) + 1)[-1]
    weights = scipy.optimize.nnls(system, target, maxiter=100 * errors.shape[1])[0]
    return torch.from_numpy(weights / weights.sum()).to(errors)


def _best_step(errors: Tensor, start: Tensor, end: Tensor, holes: Tensor) -> tuple[float, float]:
    """The share of the way from `start` to `end` with the least squared error, and its sampling variance."""
    residuals, change = errors @ start, errors @ (end - start)
    curvature = float(change.square().sum()) or 1.0
    pulls = torch.bincount(holes, residuals * change) / curvature
    return -float(pulls.sum()), float(pulls.square().sum())


def by_slice(weights: Tensor, errors: Tensor, slices: Tensor, count: int, safe: int) -> Tensor:
    """The weights for each of `count` slices, but the predictor `safe` where they are clearly worse."""
    losses = (errors @ weights).square() - errors[:, safe].square()
    counts, sums, squares = (torch.bincount(slices, losses**power, count) for power in range(3))
    worse = (counts >= _FEWEST_IN_A_SLICE) & (sums > 2 * (squares - sums.square() / counts).sqrt())
    return torch.where(worse[:, None], _only(safe, weights), weights)


def guarded(table: Tensor, errors: Tensor, slices: Tensor, models: int) -> Tensor:
    """A row of weights for each slice, changed so that no baseline has a lower squared error overall.

    The mixture was chosen in standardised units. Where it loses in the data's own, the slices
    that gain most by it move towards the best baseline.
    """
    rival = models + errors[:, models:].square().sum(0).argmin()
    pair = torch.stack([(errors * table[slices]).sum(1), errors[:, rival]], 1)
    step = min(max(_best_step(pair, _only(0, pair[0]), _only(1, pair[0]), slices)[0], 0), 1)
    squares = pair.square()
    saved = squares[:, 0] - pair[:, 0].lerp(pair[:, 1], step).square()
    gains, order = torch.bincount(slices, saved, len(table)).sort(descending=True)
    excess = squares[:, 0].sum() - squares[:, 1].sum() - gains.cumsum(0) + gains
    moved = order[(excess > 0) & (gains > 0)]
    return table.index_copy(0, moved, table[moved].lerp(_only(rival, table[0]), step))
