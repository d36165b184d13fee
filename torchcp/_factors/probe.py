"""The natural units of any module and loss, measured on a sample of the entries."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from .._base.modules import first_parameter, seeded
from .._base.precision import wide, widened
from .._base.scale import MEDIAN_TO_DEVIATION
from .._problem.problem import Problem
from .._problem.softmax import masses_of
from .._training.hashes import hashed_sample
from ..losses._base import summed_loss
from ..models._plain import as_entries

_SAMPLE, _PROBES, _QUARTERINGS = 2048, 4, 20
_SUSPECT = 30  # times its own size, beyond which the size that a vector is given is checked
_IDLE = 1e-3  # the share of its own size that a parameter without any effect gets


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
        if problem.traits.competing:
            entries = problem.entries
            self.in_data_units, self.spread = False, 1.0
            self.cost = entries.average() * entries.weight / entries.count
            return
        values = wide(self.values)
        spread = float(values.std(correction=0))
        if problem.traits.robust:
            spread = MEDIAN_TO_DEVIATION * float((values - values.median()).abs().median()) or spread
        spread = spread or float(values.abs().max()) or 1.0
        if problem.traits.takes_rates:  # a miss downwards would cross zero
            self.in_data_units, self.spread = True, spread
            self.cost = self.loss(self.values + spread)
            return
        exact, near = self.loss(self.values), (self.loss(self.values + s * spread / 8) for s in (-1, 1))
        self.in_data_units = all(exact < missed for missed in near)
        self.spread = spread if self.in_data_units else 1.0
        centre = self.values if self.in_data_units else problem.traits.linearised(self.values)
        centre = centre if self.in_data_units or centre is not self.values else torch.zeros_like(centre)
        cost = (self.loss(centre + self.spread) + self.loss(centre - self.spread)) / 2 - self.loss(centre)
        self.cost = cost if 0 < cost < math.inf else 1.0

    @torch.no_grad()
    def loss(self, output: Tensor) -> float:
        """The mean loss of these outputs, or NaN if the loss refuses them."""
        values, weights = self.values, self.weights
        if self.problem.traits.competing:  # each entry against the next
            output, weights = torch.stack([output, output.roll(1)], 1), masses_of(values, weights)
            values = torch.zeros_like(self.indices[:, 0])
        try:
            with self._traceless(0):
                return float(summed_loss(self.problem.loss, output, values, weights)) / len(output)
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
        """For each trainable parameter, the size of a random change that moves outputs by the spread."""
        random = torch.Generator("cpu").manual_seed(0)
        signs = 2 * torch.randint(2, (_PROBES, len(self.values)), generator=random, device="cpu") - 1
        slopes = signs.to(self._device)
        sizes, of_loss = {}, set(self.problem.loss_parameters())
        for parameter, *gradients in zip(self.problem.trainable(), *map(self.gradients, slopes)):
            # Hutchinson's estimate of the trace of this block of J'J.
            trace = sum(_rms(each) ** 2 for each in gradients if each is not None) * parameter.numel()
            own = _rms(parameter)
            if not 0 < trace < math.inf:
                sizes[parameter] = self._size_in_loss(parameter) if parameter in of_loss else own or 1.0
                continue
            size = self.spread * math.sqrt(slopes.numel() / trace)
            suspect = parameter.ndim <= 1 and size > _SUSPECT * own > 0
            if suspect and not self._follows(parameter, gradients[0].to_dense(), slopes[0], size / 100):
                size = _IDLE * own  # its gradient is rounding error, as a bias's is before a batch norm
            sizes[parameter] = size
        return sizes

    @torch.no_grad()
    def _follows(self, parameter: Tensor, gradient: Tensor, slopes: Tensor, size: float) -> bool:
        """Whether steps of this size, along the gradient and against it, do what it promises."""
        saved, start, step = parameter.clone(), wide(self.outputs()), size * gradient.sign()
        promised, misses = float((step * gradient).sum()), []
        for sign in (1, -1):
            parameter.copy_(saved + sign * step)
            misses.append(abs(sign * float(((self.outputs() - start) * slopes).sum()) - promised))
        parameter.copy_(saved)
        return max(misses) < promised / 4

    def _size_in_loss(self, parameter: Tensor) -> float:
        """About the largest step of a parameter of the loss over which that bends by at most `cost`."""
        output, saved, size = self.outputs().detach(), parameter.detach().clone(), max(_rms(parameter), 1.0)

        def loss_at(step: float) -> float:
            parameter.detach().copy_(saved + step)
            return self.loss(output)

        for _ in range(_QUARTERINGS):
            if abs((loss_at(size) + loss_at(-size)) / 2 - loss_at(0)) <= self.cost:
                break
            size /= 4
        return size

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
