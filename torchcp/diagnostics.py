"""How far to trust a fit: outliers, core consistency and prediction intervals."""

import functools
import math

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from ._base.arguments import as_floats
from ._base.precision import wide
from ._base.scale import MEDIAN_TO_DEVIATION, median_size
from ._base.shards import Shards
from ._problem.checks import check_problem
from .data._observations import Observations
from .models._cp import CP
from .models._plain import check_formula, predicted

__all__ = ["Intervals", "core_consistency", "outlier_scores"]

_MAX_CORE = 4096
_CHUNK_NUMBERS = 1 << 22


def outlier_scores(model: nn.Module, data: Observations) -> Tensor:
    """The magnitude of each entry's residual, in robust standard deviations of all residuals.

    After a robust fit, a score above 4 or so marks an outlier.

    Examples:
        >>> x = torch.tensor([[1.1, 0.9, 1.1], [0.9, 1.1, 9.0]])
        >>> model = CP.from_factors([torch.ones(2, 1), torch.ones(3, 1)])
        >>> (outlier_scores(model, Observations.from_dense(x)) > 4).tolist()
        [False, False, False, False, False, True]
    """
    check_problem(model, data)
    prediction = predicted(model, data.indices)
    sizes = (prediction - data.values.to(prediction.device)).abs()
    if not len(sizes):
        return sizes
    # Where most entries fit exactly, rounding errors must not pass for outliers.
    rounding = torch.finfo(prediction.dtype).eps ** 0.5 * median_size(
        data.values, Shards(False, sizes.device)
    )
    return sizes / (max(MEDIAN_TO_DEVIATION * float(sizes.median()), rounding) or 1.0)


@torch.no_grad()
def core_consistency(model: CP, data: Observations) -> float:
    """How near the best Tucker core for the model's factors is to a CP model's, on the known entries.

    This is 100 (1 - |G - I|^2 / R) for the least-squares core G and the superdiagonal I (Bro and Kiers).
    Near 100 the data has the structure of a CP model; below about 50 the rank is too high.

    Examples:
        >>> model = CP((5, 4, 3), rank=2)
        >>> round(core_consistency(model, Observations.from_dense(model.to_dense())))
        100
    """
    check_problem(model, data)
    model = check_formula(model, "core_consistency", "judge its rank by held-out entries")
    rank, order = model.rank, len(model.shape)
    if (size := rank**order) > _MAX_CORE:
        raise ValueError(
            f"the core would have {size:,} elements, more than the {_MAX_CORE:,} that can be solved for; "
            "judge this rank by select_rank instead"
        )
    norms = torch.stack([wide(factor).norm(dim=0) for factor in model.factors])
    alive = norms.prod(0) > 0
    shares = (norms.prod(0) ** (1 / order) / norms).where(
        alive, 0
    )  # the score depends on how scale is shared
    factors = [wide(factor) * share for factor, share in zip(model.factors, shares)]
    data = data.to(norms.device, norms.dtype)
    gram, slope = norms.new_zeros(size, size), norms.new_zeros(size)
    for first in range(0, len(data), step := _CHUNK_NUMBERS // size):
        part = data[first : first + step]
        rows = [factor[column] for factor, column in zip(factors, part.indices.T)]
        design = functools.reduce(lambda left, right: (left[:, :, None] * right[:, None]).flatten(1), rows)
        weighted = design if part.weights is None else design * part.weights[:, None]
        gram += weighted.T @ design
        slope += weighted.T @ (part.values - model(part.indices))
    # Solved for G - I from the residuals, on equilibrated columns, since components may differ in size.
    unit = gram.diagonal().rsqrt().nan_to_num(posinf=0)
    deviation = unit * (torch.linalg.pinv(gram * unit * unit[:, None], hermitian=True) @ (unit * slope))
    return 100 * (1 - (float(deviation.square().sum()) + int((~alive).sum())) / rank)


class Intervals:
    """Prediction intervals, calibrated on entries that the model has not seen (split conformal).

    Errors often grow with the value, so an interval's half-width is a + b |prediction|, fitted to the
    held-out errors and then scaled to cover the wanted share of them. The coverage holds on average
    over entries that are missing in the way the held-out ones were.

    Args:
        predictions: What the model gives at the held-out entries.
        truth: Their measured values.

    Examples:
        >>> intervals = Intervals(torch.zeros(99), torch.linspace(-1, 1, 99))
        >>> low, high = intervals(torch.tensor([0.0]), level=0.9)
        >>> round(low.item(), 1), round(high.item(), 1)
        (-0.9, 0.9)
    """

    def __init__(self, predictions: ArrayLike, truth: ArrayLike) -> None:
        outputs = wide(as_floats(predictions, "predictions"))
        measured = as_floats(truth, "truth").to(outputs)
        if outputs.shape != measured.shape or not outputs.numel():
            raise ValueError(
                f"predictions and truth must have one shape and some entries, got {tuple(outputs.shape)} "
                f"and {tuple(measured.shape)}"
            )
        sizes, errors = outputs.abs().flatten(), (outputs - measured).abs().flatten()
        if not errors.isfinite().all():
            raise ValueError("predictions and truth must be finite; leave out the missing entries")
        centred = sizes - sizes.mean()
        slope = (centred @ errors / (centred @ centred)).nan_to_num(0, 0, 0).clamp(min=0)
        # The constant keeps a tenth of the mean error, so that no interval closes.
        self._slope = float(slope.minimum((0.9 * errors.mean() / sizes.mean()).nan_to_num(0, 0)))
        self._constant = float(errors.mean() - self._slope * sizes.mean()) or 1.0
        self._scores = (errors / (self._constant + self._slope * sizes)).sort().values.cpu()

    def __call__(self, predictions: ArrayLike, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """The lower and upper bounds around new predictions."""
        if not 0 < level < 1:
            raise ValueError(f"level must lie strictly between 0 and 1, as in 0.9, got {level}")
        if (place := math.ceil(level * (len(self._scores) + 1) - 1e-9)) > len(self._scores):
            raise ValueError(
                f"{len(self._scores)} held-out entries cannot calibrate the level {level}; lower it to "
                f"{math.floor(1000 * len(self._scores) / (len(self._scores) + 1)) / 1000} or hold out more"
            )
        outputs = as_floats(predictions, "predictions")
        half = float(self._scores[max(place, 1) - 1]) * (self._constant + self._slope * outputs.abs())
        return outputs - half, outputs + half
