"""The natural units of any module and loss, measured on a sample of the entries."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from .._base import MEDIAN_TO_DEVIATION, first_parameter, seeded, wide, widened
from .._problem import Problem
from ..losses import RobustLoss, linearised, summed_loss
from ..models import as_entries
from ._holdout import hashed_sample

_SAMPLE, _PROBES = 2048, 4
# Multiples of a parameter's own size: the most that it is given, and beyond which it has no effect but
# rounding, as a bias has none before batch normalisation.
_MOST_GROWTH, _NUMB = 10, 1e3


class Probe:
    """Asks the model about a sample that all ranks share, and leaves no trace in its buffers.

    Attributes:
        in_data_units: Whether the loss is least where the output equals the data, as it is not for a logit.
        spread: How much the output has to vary: the data's deviation, or else 1.
        cost: What a miss of that size adds to an entry's loss.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self._device = problem, first_parameter(problem.model).device
        self.indices, self.values, self.weights = hashed_sample(problem.entries, _SAMPLE)
        values = wide(self.values)
        spread = float(values.std(correction=0))
        if isinstance(problem.loss, RobustLoss):
            spread = MEDIAN_TO_DEVIATION * float((values - values.median()).abs().median()) or spread
        spread = spread or float(values.abs().max()) or 1.0
        exact, near = self.loss(self.values), (self.loss(self.values + s * spread / 8) for s in (-1, 1))
        self.in_data_units = all(exact < missed for missed in near)
        self.spread = spread if self.in_data_units else 1.0
        centre = self.values if self.in_data_units else linearised(problem.loss, self.values)
        centre = centre if self.in_data_units or centre is not self.values else torch.zeros_like(centre)
        cost = (self.loss(centre + self.spread) + self.loss(centre - self.spread)) / 2 - self.loss(centre)
        self.cost = cost if 0 < cost < math.inf else 1.0

    @torch.no_grad()
    def loss(self, output: Tensor) -> float:
        """The mean loss of these outputs, or NaN if the loss refuses them."""
        try:
            with self._traceless(0):
                return float(summed_loss(self.problem.loss, output, self.values, self.weights)) / len(output)
        except RuntimeError:  # as `BCELoss` raises outside 0 to 1; any other cause comes back in the fit
            return math.nan

    def outputs(self, seed: int = 0) -> Tensor:
        with self._traceless(seed):
            return widened(as_entries(self.problem.model(self.indices), len(self.indices)))

    @torch.no_grad()
    def is_random(self) -> bool:
        """Whether two calls differ, as they do under dropout."""
        first, second = self.outputs(0), self.outputs(1)
        return bool((first - second).abs().max() > 1e-4 * first.abs().max())

    @torch.no_grad()
    def has_statistics(self) -> bool:
        """Whether a call changes a buffer, as batch normalisation does."""
        model = self.problem.model
        with self._traceless(0) as before:
            model(self.indices)
            return not all(map(torch.equal, before, self.problem.modules.buffers()))

    def sizes(self) -> dict[Tensor, float]:
        """For each trainable parameter, the random change of its elements that moves outputs by the spread."""
        parameters, random = self.problem.trainable(), torch.Generator("cpu").manual_seed(0)
        squares = [0.0] * len(parameters)
        for _ in range(_PROBES):  # Hutchinson's estimate of the trace of each block of J'J
            signs = 2 * torch.randint(2, self.values.shape, generator=random, device="cpu") - 1
            for place, gradient in enumerate(self.gradients(signs.to(self._device))):
                squares[place] += 0.0 if gradient is None else _rms(gradient) ** 2 * gradient.numel()
        sizes = {}
        for parameter, total in zip(parameters, squares):
            own, reach = _rms(parameter), math.sqrt(total / _PROBES / len(self.values))
            size = self.spread / reach if 0 < reach < math.inf else math.inf
            numb = size > (_NUMB * own or _NUMB**2 * max(self.spread, 1))
            sizes[parameter] = (own or 1.0) if numb else min(size, _MOST_GROWTH * own or size)
        return sizes

    @torch.enable_grad()
    def gradients(self, slopes: Tensor) -> tuple[Tensor | None, ...]:
        """Those of the outputs' weighted sum in the trainable parameters; None for one that has no part."""
        parameters = self.problem.trainable()
        with self._traceless(0):  # buffers may be needed in the backward pass
            total = (as_entries(self.problem.model(self.indices), len(slopes)) * slopes).sum()
            if not total.requires_grad:
                return (None,) * len(parameters)
            return torch.autograd.grad(total, parameters, allow_unused=True)

    @contextmanager
    def _traceless(self, seed: int) -> Iterator[list[Tensor]]:
        saved = [buffer.clone() for buffer in self.problem.modules.buffers()]
        try:
            with seeded(seed, self._device):
                yield saved
        finally:
            for buffer, before in zip(self.problem.modules.buffers(), saved):
                if buffer.shape == before.shape:
                    buffer.detach().copy_(before)


def _rms(tensor: Tensor) -> float:
    stored = tensor.coalesce().values() if tensor.is_sparse else tensor.detach()
    return float(wide(stored.abs()).norm()) / math.sqrt(max(tensor.numel(), 1))
