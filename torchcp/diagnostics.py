"""How far to trust a fit: stability, intervals for factors and predictions, core consistency, outliers."""

import functools
import math
import statistics
from collections.abc import Mapping
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from ._base.arguments import as_floats, check_count, check_level
from ._base.precision import wide
from ._base.scale import MEDIAN_TO_DEVIATION, median_size
from ._base.shards import Shards
from ._factors.relabel import coded_as
from ._factors.trust.intervals import standard_errors
from ._factors.trust.refits import check_refittable, fitted_problem
from ._factors.trust.stability import component_stability
from ._kernels.dense import mode_products
from ._problem.checks import check_problem
from ._problem.chosen_loss import chosen_loss
from ._problem.problem import Problem
from ._training.context import generator, solver_context
from .data._dense import DenseObservations, as_observations, is_array
from .data._graph import Graph
from .data._observations import Observations
from .models._cp import CP
from .models._parts import is_bounded
from .models._plain import check_formula, domain, own_forward, predicted

__all__ = ["Intervals", "core_consistency", "factor_intervals", "outlier_scores", "stability"]

_MAX_CORE = 4096
_CHUNK_NUMBERS = 1 << 22


def stability(
    model: CP,
    data: Observations | ArrayLike,
    *,
    loss: nn.Module | None = None,
    graphs: Mapping[int, Graph] | None = None,
    seed: int = 0,
) -> Tensor:
    """For each component a score from 0 to 1, of how well refits on parts of the data find it again.

    Each of eight refits leaves out a quarter of the slices of every mode, and has the loss, penalties and
    constraints of the model's fit. The score is the component's lowest congruence with its partner in any of
    them: the product over the modes of the cosines between their columns. Below 0.9 a component fits noise,
    rests on a few slices or is not unique, and should not be interpreted.

    Args:
        model: A fitted `CP`, `CPAL1` or `CGTF`, which is left as it is.
        data: What it was fitted to: the known entries, or an array with NaN in its gaps.
        loss: That of the fit, if it was your own.
        graphs: Those of a `CGTF`'s fit.

    Examples:
        >>> from torchcp import fit, synthetic
        >>> data = synthetic.random_problem((12, 12, 12), rank=1, missing=0.2).data
        >>> result = fit(model := CP(data.shape, 2), data)
        >>> (stability(model, data) > 0.9).tolist()
        [True, False]
    """
    check_refittable(model, loss, "stability")
    with solver_context(model.factors[0].device):
        scores = component_stability(_problem_of(model, data, loss, graphs), generator(seed))
    return scores.to(model.factors[0].dtype)


def factor_intervals(
    model: CP,
    data: Observations | ArrayLike,
    level: float = 0.9,
    *,
    refits: int = 48,
    loss: nn.Module | None = None,
    graphs: Mapping[int, Graph] | None = None,
    seed: int = 0,
) -> tuple[list[Tensor], list[Tensor]]:
    """The lower and upper ends of a confidence interval for each element of the factors, as two lists.

    The standard errors come from `refits` that each leave out a random fifth of the entries, and that
    `metrics.align` brings to the model's order, signs and scales. The intervals are for true factors that are
    aligned likewise. They take the rank to be right and the entries' noise to be independent. A slice without
    entries gets an unbounded interval. The other arguments are those of `stability`.

    Examples:
        >>> from torchcp import fit, synthetic
        >>> data = synthetic.random_problem((12, 10, 8), rank=2, missing=0.2).data
        >>> result = fit(model := CP(data.shape, 2), data)
        >>> low, high = factor_intervals(model, data, refits=8)
        >>> low[0].shape, bool((low[0] < high[0]).all())
        (torch.Size([12, 2]), True)
    """
    check_level(level)
    check_refittable(model, loss, "factor_intervals")
    if len(model.shape) == 2 and model.rank > 1 and not model.nonnegative:
        raise ValueError(
            "the factors of a matrix can be rotated without changing the fit, so they have no intervals; "
            "fit with nonnegative=True"
        )
    with solver_context(model.factors[0].device):
        problem = _problem_of(model, data, loss, graphs)
        if problem.traits.background:
            raise ValueError("ImplicitLoss has no model of the noise, so its factors have no intervals")
        errors = standard_errors(problem, check_count(refits, "refits", 2), generator(seed))
    deviations = statistics.NormalDist().inv_cdf((1 + level) / 2)
    low, high = [], []
    for mode, (factor, error) in enumerate(zip(model.factors, errors)):
        half = deviations * error.to(factor.dtype)
        low.append((factor.detach() - half).clamp(min=0 if is_bounded(model, mode) else -math.inf))
        high.append(factor.detach() + half)
    return low, high


def _problem_of(
    model: CP, data: Observations | ArrayLike, loss: nn.Module | None, graphs: Mapping[int, Graph] | None
) -> Problem:
    loss = chosen_loss(model, loss, going_on=True)
    check_refittable(model, loss, "a diagnostic")
    return fitted_problem(model, _entries_for(model, data), loss, graphs)


def _entries_for(model: nn.Module, data: Observations | ArrayLike) -> Observations:
    """The data in the model's indices."""
    entries = as_observations(data)
    shape, labels = domain(model)
    if shape is not None:
        entries = coded_as(entries, shape, labels, "data", "Leave those entries out")
    check_problem(model, entries)
    return entries


def outlier_scores(model: nn.Module, data: Observations | ArrayLike) -> Tensor:
    """The magnitude of each entry's residual, in robust standard deviations of all residuals.

    After a robust fit, a score above 4 or so marks an outlier. The scores of an array have its shape, with
    NaN in its gaps.

    Examples:
        >>> x = torch.tensor([[1.1, 0.9, 1.1], [0.9, 1.1, 9.0]])
        >>> model = CP.from_factors([torch.ones(2, 1), torch.ones(3, 1)])
        >>> (outlier_scores(model, Observations.from_dense(x)) > 4).tolist()
        [False, False, False, False, False, True]
    """
    entries = _entries_for(model, data)
    prediction = _predictions(model, entries)
    sizes = (prediction - entries.values.to(prediction.device)).abs()
    if not len(sizes):
        return sizes
    # Where most entries fit exactly, rounding errors must not pass for outliers.
    rounding = torch.finfo(prediction.dtype).eps ** 0.5 * median_size(
        entries.values, Shards(False, sizes.device)
    )
    scores = sizes / (max(MEDIAN_TO_DEVIATION * float(sizes.median()), rounding) or 1.0)
    if not is_array(data):
        return scores
    return as_observations(data).to(scores.device).with_values(scores).to_dense()


@torch.no_grad()
def _predictions(model: Any, data: Observations) -> Tensor:
    if not isinstance(data, DenseObservations) or own_forward(model) or model.refinement is not None:
        return predicted(model, data.indices)
    cells = model.to_dense()
    return data.to(cells.device).at_entries(cells)


@torch.no_grad()
def core_consistency(model: CP, data: Observations | ArrayLike) -> float:
    """How near the best Tucker core for the model's factors is to a CP model's, on the known entries.

    This is 100 (1 - |G - I|^2 / R) for the least-squares core G and the superdiagonal I (Bro and Kiers).
    Near 100 the data has the structure of a CP model; below about 50 the rank is too high.

    Examples:
        >>> model = CP((5, 4, 3), rank=2)
        >>> round(core_consistency(model, Observations.from_dense(model.to_dense())))
        100
    """
    entries = _entries_for(model, data)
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
    gram, slope = _core_equations(model, factors, entries.to(norms.device))
    # Solved for G - I from the residuals, on equilibrated columns, since components may differ in size.
    unit = gram.diagonal().rsqrt().nan_to_num(posinf=0)
    squares, axes = torch.linalg.eigh(gram * unit * unit[:, None])
    inverses = squares.reciprocal().where(squares > size * torch.finfo(gram.dtype).eps * squares[-1], 0)
    deviation = unit * (axes @ (inverses * (axes.T @ (unit * slope))))
    return 100 * (1 - (float(deviation.square().sum()) + int((~alive).sum())) / rank)


def _core_equations(model: CP, factors: list[Tensor], data: Observations) -> tuple[Tensor, Tensor]:
    """The Gram matrix of the core's elements, and their products with the model's residuals."""
    order, rank = len(factors), model.rank
    size = rank**order
    if isinstance(data, DenseObservations):
        like = model.factors[0]
        residuals = (data.array.to(like.dtype) - model.to_dense()).nan_to_num_()
        slope = wide(mode_products(residuals, [factor.to(like.dtype) for factor in factors])).flatten()
        if data.known is None:
            return functools.reduce(torch.kron, [factor.T @ factor for factor in factors]), slope
        pairs = [(factor[:, :, None] * factor[:, None]).flatten(1) for factor in factors]
        gram = mode_products(wide(data.known), pairs).reshape([rank] * 2 * order)
        return gram.permute(*range(0, 2 * order, 2), *range(1, 2 * order, 2)).reshape(size, size), slope
    gram, slope = factors[0].new_zeros(size, size), factors[0].new_zeros(size)
    for first in range(0, len(data), step := _CHUNK_NUMBERS // size):
        part = data[first : first + step].to(gram.dtype)
        rows = [factor[column] for factor, column in zip(factors, part.indices.T)]
        design = functools.reduce(lambda left, right: (left[:, :, None] * right[:, None]).flatten(1), rows)
        weighted = design if part.weights is None else design * part.weights[:, None]
        gram += weighted.T @ design
        slope += weighted.T @ (part.values - model(part.indices))
    return gram, slope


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
        check_level(level)
        if (place := math.ceil(level * (len(self._scores) + 1) - 1e-9)) > len(self._scores):
            raise ValueError(
                f"{len(self._scores)} held-out entries cannot calibrate the level {level}; lower it to "
                f"{math.floor(1000 * len(self._scores) / (len(self._scores) + 1)) / 1000} or hold out more"
            )
        outputs = as_floats(predictions, "predictions")
        half = float(self._scores[max(place, 1) - 1]) * (self._constant + self._slope * outputs.abs())
        return outputs - half, outputs + half
