"""The loss and penalties for new rows: those of the fit, or else estimates from the model's own rows."""

import copy
import math
from collections.abc import Mapping
from typing import Any, cast

import torch
from torch import Tensor

from ..._base.precision import wide, widest
from ..._problem.problem import Problem
from ...losses._base import traits_of
from ...losses._robust import ASSUMED_NOISE
from ...losses._squared import WeightedLSLoss
from ...losses._squares import cross_gram
from ...models._cgtf import CGTF
from ...models._cp import CP
from ...models._parts import kernel_factors
from ..evidence import curvature
from .new_rows import NewRows

_TRIMMINGS = 10
_TRIM = 2.0  # standard deviations beyond which a residual is cut back
_TRIAL_VARIANCES = 100


def set_fitted_prior(rows: NewRows, settings: Mapping[str, Any], ridge: float | None) -> None:
    penalty, key = settings["penalty"], str(rows.mode)
    strength = penalty["context"].get(key, penalty["ridge"]) if ridge is None else ridge
    rows.penalise(
        strength,
        penalty["bias_ridge"].get(key, penalty["ridge"]),
        power=penalty["ridge_power"] if ridge is None else 0.0,
        mean_count=settings["mean_counts"][rows.mode],
        smooth=penalty["smooth"].get(key, 0.0),
        context=key in penalty["context"],
        l1=rows.l1,
    )
    rows.graph_strength = settings["graph_strengths"].get(key, 0.0)


def set_estimated_prior(rows: NewRows, ridge: float | None) -> None:
    """Take new rows to be Gaussian with the old ones' mean squares; the ridge is the noise's variance."""
    known, problem = rows.known, rows.problem
    size = _entry_size(known)
    if rows.graph is not None:
        edges = wide(rows.graph.weights[rows.graph.weights > 0])
        coupled = cast(CGTF, known)
        relative = coupled.relative and len(edges) > 0
        rows.graph_strength = coupled.mu * (size**2 / float(edges.square().mean()) if relative else 1.0)
    if ridge is not None:
        rows.penalise(ridge, ridge)
        return

    rows.rescale(wide(rows.old).square().mean(0).sqrt().to(rows.old.dtype))
    old_biases = None if known.biases is None else wide(known.biases[rows.mode])
    spread = max(0.0 if old_biases is None else float(old_biases.square().mean().sqrt()), 1e-4 * size)
    if problem.traits.likelihood:
        strength = 1.0
    elif not rows.has_entries:
        strength = (ASSUMED_NOISE * size) ** 2
    else:
        noise = _noise(rows, spread) or ASSUMED_NOISE * size
        if traits_of(rows.loss).robust:
            problem.loss = traits_of(rows.loss).for_noise(noise)
        strength = noise**2 * curvature(problem, noise)
    rows.penalise(strength, strength / spread**2)


def _entry_size(model: CP) -> float:
    """The root mean square of the model's entries without biases, or 1 if they are all zero."""
    factors = [wide(factor) / math.sqrt(len(factor)) for factor in model.factors]
    return math.sqrt(max(float(cross_gram(factors, factors).sum()), 0.0)) or 1.0


def _noise(rows: NewRows, spread: float) -> float:
    """The noise's likeliest deviation, with the rows left at their least-squares solution for it.

    Under a robust loss, residuals are cut back to that noise, round by round.
    """
    problem, robust = rows.problem, traits_of(rows.loss).robust
    data, values = copy.copy(problem.data), problem.entries.squares.values
    for _ in range(_TRIMMINGS if robust else 1):
        loss = problem.loss if problem.data_term.is_least_squares else WeightedLSLoss()
        for parameter in rows.parameters:
            parameter.zero_()
        variance = _likeliest_variance(Problem(problem.model, data, loss), rows.mode, spread)
        rows.penalise(variance, variance / spread**2)
        problem.variant(data=data, loss=loss).rows(rows.mode).solve()
        prediction, limit = problem.model(data.indices), _TRIM * math.sqrt(variance)
        data.values = prediction + (values - prediction).clamp(-limit, limit)
    return math.sqrt(variance)


def _likeliest_variance(problem: Problem, mode: int, spread: float) -> float:
    """The noise's variance v with the highest evidence, for rows now zero and a priori standard normal.

    With a row's Gram matrix U diag(e) U', its gradient U g, and the sum of squares s of all n entries,
    minus twice the log evidence is  n log v + sum log(1 + e / v) + (s - sum g^2 / (e + v)) / v.
    """
    squares, model = problem.entries.squares, problem.model
    count = math.prod(model.shape) if squares.background else problem.entries.count
    total = 2 * float(squares(kernel_factors(model)))
    if not 0 < total < math.inf:
        return 0.0
    eigenvalues, pulls = [], []
    for _, gram, gradient in problem.rows(mode):
        units = gram.new_tensor([1.0] * model.rank + [spread] * model.bias, dtype=widest(gram))
        values, basis = torch.linalg.eigh(gram * units * units[:, None])
        eigenvalues.append(values.clamp(min=0))
        pulls.append(((gradient * units)[:, None] @ basis)[:, 0].square())
    sizes, pull = torch.cat(eigenvalues), torch.cat(pulls)

    def surprise(variance: float) -> Tensor:
        unexplained = (total - (pull / (sizes + variance)).sum()).clamp(min=0)
        # Half an entry fewer is a weak prior for more noise, which decides where the rows can fit anything.
        return (count - 0.5) * math.log(variance) + (sizes / variance).log1p().sum() + unexplained / variance

    least = 100 * torch.finfo(squares.values.dtype).eps  # below this share, s cancels to rounding
    shares = (least ** (trial / _TRIAL_VARIANCES) for trial in range(_TRIAL_VARIANCES + 1))
    return min((share * total / count for share in shares), key=lambda variance: float(surprise(variance)))
