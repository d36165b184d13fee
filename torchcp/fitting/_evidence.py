"""Penalties and widths from the fit itself: the noise's variance over that of the parameters."""

import dataclasses

import torch

from .._precision import wide, widest
from .._problem import Problem
from ..losses import HuberLoss
from ..losses._robust import RobustLoss
from ..models import from_description
from ._gauge import Gauge, component_sizes, data_size, predictions, residual_size
from ._search import least_noise
from ._solvers import polish

_BIAS_ROUNDS = 6
LEAST_NOISE = 1e-4  # of the data's size; on exact data, what is left is the solver's error


def noise_level(problem: Problem, gauge: Gauge) -> float:
    """The noise's standard deviation: the residuals', raised for the part that the model has absorbed."""
    return residual_size(problem, gauge) / (1 - absorbed_share(problem, gauge)) ** 0.5


def absorbed_share(problem: Problem, gauge: Gauge) -> float:
    return min(1 / gauge.entries_per_parameter(problem.model.rank), 0.75)


def follow_noise(problem: Problem, gauge: Gauge) -> float:
    """Measure the noise, and narrow a robust stand-in to it."""
    noise = noise_level(problem, gauge)
    if isinstance(problem.loss, RobustLoss):
        problem.loss = HuberLoss()._for_noise(max(noise, least_noise(problem)))
    return noise


def evidence_ridge(problem: Problem, gauge: Gauge, noise: float) -> float:
    precision = prior_precision(problem, gauge)
    return noise**2 * gauge.weight / gauge.entries * precision if precision else gauge.ridge(noise)


def prior_precision(problem: Problem, gauge: Gauge) -> float:
    """One over the mean square of the factors' elements, or 0 if they are all zero."""
    model = problem.model
    energy = sum(float(wide(model.factors[mode]).norm()) ** 2 for mode in gauge.modes)
    return model.rank * gauge.rows / energy if energy else 0.0


def bias_ridges(problem: Problem, gauge: Gauge, noise: float) -> dict[int, float]:
    """One step of MacKay's update for each mode's biases. A mode without signal gets a very large one."""
    unit, ridges = gauge.weight / gauge.entries, {}
    for mode, bias in enumerate(problem.model.biases or []):
        counts = wide(problem.entries.counts(mode))
        if problem.entries.squares.background:
            counts = torch.full_like(counts, gauge.entries / len(bias))
        determined = float((counts / (counts + problem.penalty.bias_strength(mode) / unit + 1e-30)).sum())
        energy, most = float(bias.norm(dtype=widest(bias))) ** 2, 1e3 * gauge.entries / len(bias)
        ridges[mode] = unit * max(min(noise**2 * determined / energy, most) if energy else most, 1e-12)
    return ridges


def start_biases(problem: Problem, gauge: Gauge) -> None:
    """Fit the biases alone, and give the objective the ridges that suit them."""
    model, like = problem.model, problem.model.factors[0]
    description = {"kind": "CP", "shape": model.shape, "rank": 1, "bias": True}
    plain = from_description(description, device=like.device, dtype=like.dtype)
    plain.factors.requires_grad_(False)
    assert plain.offset is not None
    if not isinstance(problem.loss, RobustLoss) and not problem.entries.squares.background:
        plain.offset.fill_(problem.entries.average())
    ridges = dict.fromkeys(range(len(model.shape)), 5 * gauge.weight / gauge.entries)
    biases = problem.variant(plain)
    for _ in range(_BIAS_ROUNDS):
        biases.penalty = dataclasses.replace(
            problem.penalty, ridge=0.0, context={}, smooth={}, bias_ridge=ridges
        )
        polish(biases, 2)
        ridges = bias_ridges(biases, gauge, residual_size(biases, gauge))
    for theirs, ours in zip(model._bias_parameters(), plain._bias_parameters()):
        theirs.copy_(ours)
    problem.penalty = dataclasses.replace(problem.penalty, bias_ridge=ridges)


def dispersion(problem: Problem, absorbed: float | None = None) -> float:
    """What the loss must be divided by to count as a log-likelihood: for least squares, the noise's variance.

    Args:
        absorbed: The share of the noise that the model has fitted; by default, its parameters' share.
    """
    gauge, least = Gauge(problem), LEAST_NOISE * data_size(problem)
    if problem.data_term.is_least_squares:
        variance = residual_size(problem, gauge) ** 2 * gauge.weight / gauge.entries
        bend = 1.0
    else:
        bend = curvature(problem, _output_step(problem, gauge))
        variance = squared_slopes(problem) / (bend * gauge.weight)
    absorbed = absorbed_share(problem, gauge) if absorbed is None else absorbed
    return max(variance / (1 - absorbed), least**2 * bend * gauge.weight / gauge.entries)


def _output_step(problem: Problem, gauge: Gauge) -> float:
    """The noise under a robust loss. Another may read the output as a logarithm, and gets a tenth of it."""
    if isinstance(problem.loss, RobustLoss):
        return max(residual_size(problem, gauge), least_noise(problem))
    return 0.1 * float(component_sizes(problem.model).norm()) or 1.0


def squared_slopes(problem: Problem) -> float:
    """The sum over the entries of the square of the loss's derivative."""
    predicted = predictions(problem)
    with torch.enable_grad():
        (slopes,) = torch.autograd.grad(problem.data_term.value_at(predicted.requires_grad_()), predicted)
    return problem.entries.shards.total(wide(slopes).square().sum())


def curvature(problem: Problem, step: float) -> float:
    """The loss's mean second derivative around the model, over a step the size of the noise.

    A penalty that suits least squares suits another loss when multiplied by this.
    """
    centre = predictions(problem)
    above, level, below = (float(problem.data_term.value_at(centre + shift)) for shift in (step, 0.0, -step))
    ratio = (above - 2 * level + below) / (step**2 * Gauge(problem).weight)
    return ratio if 0 < ratio < torch.inf else 1.0
