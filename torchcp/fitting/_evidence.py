"""Penalties and widths from the fit itself: the noise's variance over that of the parameters."""

import dataclasses

import torch

from ..losses import HuberLoss
from ..losses._robust import RobustLoss
from ..models import from_description
from ..objective import Objective
from ._gauge import Gauge, predictions, residual_size
from ._search import least_noise
from ._solvers import polish

_BIAS_ROUNDS = 6


def noise_level(objective: Objective, gauge: Gauge) -> float:
    """The noise's standard deviation: the residuals', raised for the part that the model has absorbed."""
    absorbed = min(1 / gauge.entries_per_parameter(objective.model.rank), 0.75)
    return residual_size(objective, gauge) / (1 - absorbed) ** 0.5


def follow_noise(objective: Objective, gauge: Gauge) -> float:
    """Measure the noise, and narrow a robust stand-in to it."""
    noise = noise_level(objective, gauge)
    if isinstance(objective.loss, RobustLoss):
        objective.loss = HuberLoss()._for_noise(max(noise, least_noise(objective)))
    return noise


def evidence_ridge(objective: Objective, gauge: Gauge, noise: float) -> float:
    model = objective.model
    energy = sum(float(model.factors[mode].norm(dtype=torch.float64)) ** 2 for mode in gauge.modes)
    variance = noise**2 * gauge.weight / gauge.entries
    return variance * model.rank * gauge.rows / energy if energy else gauge.ridge(noise)


def bias_ridges(objective: Objective, gauge: Gauge, noise: float) -> dict[int, float]:
    """One step of MacKay's update for each mode's biases. A mode without signal gets a very large one."""
    unit, ridges = gauge.weight / gauge.entries, {}
    for mode, bias in enumerate(objective.model.biases or []):
        counts = objective._counts(mode).double()
        if objective._squares.background:
            counts = torch.full_like(counts, gauge.entries / len(bias))
        determined = float((counts / (counts + objective._penalty.bias_strength(mode) / unit + 1e-30)).sum())
        energy, most = float(bias.norm(dtype=torch.float64)) ** 2, 1e3 * gauge.entries / len(bias)
        ridges[mode] = unit * max(min(noise**2 * determined / energy, most) if energy else most, 1e-12)
    return ridges


def start_biases(objective: Objective, gauge: Gauge) -> None:
    """Fit the biases alone, and give the objective the ridges that suit them."""
    model, like = objective.model, objective.model.factors[0]
    description = {"kind": "CP", "shape": model.shape, "rank": 1, "bias": True}
    plain = from_description(description, device=like.device, dtype=like.dtype)
    plain.factors.requires_grad_(False)
    assert plain.offset is not None
    if not isinstance(objective.loss, RobustLoss) and not objective._squares.background:
        plain.offset.fill_(objective._average())
    ridges = dict.fromkeys(range(len(model.shape)), 5 * gauge.weight / gauge.entries)
    biases = objective._variant(plain)
    for _ in range(_BIAS_ROUNDS):
        biases._penalty = dataclasses.replace(
            objective._penalty, ridge=0.0, context={}, smooth={}, bias_ridge=ridges
        )
        polish(biases, 2)
        ridges = bias_ridges(biases, gauge, residual_size(biases, gauge))
    for theirs, ours in zip(model._bias_parameters(), plain._bias_parameters()):
        theirs.copy_(ours)
    objective._penalty = dataclasses.replace(objective._penalty, bias_ridge=ridges)


def curvature(objective: Objective, step: float) -> float:
    """The loss's mean second derivative around the model, over a step the size of the noise.

    A penalty that suits least squares suits another loss when multiplied by this.
    """
    centre = predictions(objective)
    above, level, below = (float(objective._loss_at(centre + shift)) for shift in (step, 0.0, -step))
    ratio = (above - 2 * level + below) / (step**2 * Gauge(objective).weight)
    return ratio if 0 < ratio < torch.inf else 1.0
