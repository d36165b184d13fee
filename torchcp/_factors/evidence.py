"""Penalties and widths from the fit itself: the noise's variance over that of the parameters."""

import dataclasses

import torch

from .._base.precision import wide, widest
from .._problem.problem import Problem
from ..losses._robust import HuberLoss
from ..models import from_description
from ..models._parts import bias_parameters
from .minimisation import polish
from .scales import Scales, component_sizes, data_size, least_noise, predictions, residual_size

_BIAS_ROUNDS, _FIRST_BIAS_RIDGE = 6, 5  # the second in entries: a slice with so many keeps half of its mean
_MOST_BIAS_RIDGE = 1e3  # times a slice's entries, which leaves its bias at zero
_MOST_ABSORBED = 0.75  # of the noise; a ridge keeps a model from fitting all that its parameters could
LEAST_NOISE = 1e-4  # of the data's size; on exact data, what is left is the solver's error


def noise_level(problem: Problem, scales: Scales) -> float:
    """The noise's standard deviation: the residuals', raised for the part that the model has absorbed."""
    return residual_size(problem, scales) / (1 - absorbed_share(problem, scales)) ** 0.5


def absorbed_share(problem: Problem, scales: Scales) -> float:
    return min(1 / scales.entries_per_parameter(problem.model.rank), _MOST_ABSORBED)


def follow_noise(problem: Problem, scales: Scales) -> float:
    """Measure the noise, and narrow a robust stand-in to it."""
    noise = noise_level(problem, scales)
    narrow_loss(problem, noise)
    return noise


def narrow_loss(problem: Problem, noise: float) -> None:
    """Replace a robust loss by a Huber loss that suits the noise."""
    if problem.traits.robust:
        problem.loss = HuberLoss().for_noise(max(noise, least_noise(problem)))


def evidence_ridge(problem: Problem, scales: Scales, noise: float) -> float:
    precision = prior_precision(problem, scales)
    return noise**2 * scales.weight / scales.entries * precision if precision else scales.ridge(noise)


def prior_precision(problem: Problem, scales: Scales) -> float:
    """One over the mean square of the factors' elements, or 0 if they are all zero."""
    model = problem.model
    energy = sum(float(wide(model.factors[mode]).norm()) ** 2 for mode in scales.modes)
    return model.rank * scales.rows / energy if energy else 0.0


def bias_ridges(problem: Problem, scales: Scales, noise: float) -> dict[int, float]:
    """One step of MacKay's update for each mode's biases. A mode without signal gets a very large one."""
    unit, ridges = scales.weight / scales.entries, {}
    for mode, bias in enumerate(problem.model.biases or []):
        counts = wide(problem.entries.counts(mode))
        if problem.entries.squares.background:
            counts = torch.full_like(counts, scales.entries / len(bias))
        determined = float((counts / (counts + problem.penalty.bias_strength(mode) / unit + 1e-30)).sum())
        energy = float(bias.norm(dtype=widest(bias))) ** 2
        most = _MOST_BIAS_RIDGE * scales.entries / len(bias)
        ridges[mode] = unit * max(min(noise**2 * determined / energy, most) if energy else most, 1e-12)
    return ridges


def start_biases(problem: Problem, scales: Scales) -> None:
    """Fit the biases alone, and give the objective the ridges that suit them."""
    model, like = problem.model, problem.model.factors[0]
    description = {"kind": "CP", "shape": model.shape, "rank": 1, "bias": True}
    plain = from_description(description, device=like.device, dtype=like.dtype)
    plain.factors.requires_grad_(False)
    assert plain.offset is not None
    if not problem.traits.robust and not problem.entries.squares.background:
        plain.offset.fill_(problem.entries.average())
    ridges = dict.fromkeys(range(len(model.shape)), _FIRST_BIAS_RIDGE * scales.weight / scales.entries)
    for _ in range(_BIAS_ROUNDS):
        biases = problem.variant(plain).penalised(ridge=0.0, context={}, smooth={}, bias_ridge=ridges)
        polish(biases, 2)
        ridges = bias_ridges(biases, scales, residual_size(biases, scales))
    for theirs, ours in zip(bias_parameters(model), bias_parameters(plain)):
        theirs.copy_(ours)
    problem.penalty = dataclasses.replace(problem.penalty, bias_ridge=ridges)


def dispersion(problem: Problem, absorbed: float | None = None) -> float:
    """What the loss is divided by to count as a log-likelihood: for least squares, the noise's variance.

    `absorbed` is the share of the noise that the model has fitted; by default, its parameters' share.
    """
    scales, least = Scales(problem), LEAST_NOISE * data_size(problem)
    if problem.data_term.is_least_squares:
        variance = residual_size(problem, scales) ** 2 * scales.weight / scales.entries
        bend = 1.0
    else:
        bend = curvature(problem, _output_step(problem, scales))
        variance = squared_slopes(problem) / (bend * scales.weight)
    variance /= 1 - (absorbed_share(problem, scales) if absorbed is None else min(absorbed, _MOST_ABSORBED))
    return max(variance, least**2 * bend * scales.weight / scales.entries)


def _output_step(problem: Problem, scales: Scales) -> float:
    """The noise under a robust loss. Another may read the output as a logarithm, and gets a tenth of it."""
    if problem.traits.robust:
        return max(residual_size(problem, scales), least_noise(problem))
    return 0.1 * float(component_sizes(problem.model).norm()) or 1.0


def squared_slopes(problem: Problem) -> float:
    """The sum over the entries of the square of the loss's derivative."""
    if problem.traits.takes_rates:  # a few rates near zero would decide it, so its expected value stands in
        return problem.entries.weight**2 / problem.entries.count * curvature(problem, 0.0)
    predicted = predictions(problem)
    with torch.enable_grad():
        (slopes,) = torch.autograd.grad(problem.data_term.value_at(predicted.requires_grad_()), predicted)
    return problem.entries.shards.total(wide(slopes).square().sum())


def curvature(problem: Problem, step: float) -> float:
    """The loss's mean second derivative around the model, over a step the size of the noise.

    A penalty that suits least squares suits another loss when multiplied by this.
    """
    if problem.traits.takes_rates:  # a step would cross zero; this is the Fisher information at the mean rate
        return 1 / (problem.entries.average() or 1.0)
    centre = predictions(problem)
    above, level, below = (float(problem.data_term.value_at(centre + shift)) for shift in (step, 0.0, -step))
    ratio = (above - 2 * level + below) / (step**2 * Scales(problem).weight)
    return ratio if 0 < ratio < torch.inf else 1.0
