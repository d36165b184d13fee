"""What the other known values of a cell's channel say of it, along one ordered mode."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._base.precision import wide

RADII = (48, 4)  # of the windows that are averaged, the widest first
_SHRINKAGE = 0.2  # a window's mean counts the next wider one's as this many values
_FAR = 1e-3  # the inverse of the distance at which a known value counts as much as the window's mean


class Neighbours(NamedTuple):
    """For every cell, and never from its own value.

    Attributes:
        guesses: The nearest known value on each side, and the means of windows.
        trust: For each guess a number from 0 to 1, which grows with its nearness or its number of values.
        line, weight: The straight line between the nearest values, and the sum of their inverse distances.
    """

    guesses: list[Tensor]
    trust: list[Tensor]
    line: Tensor
    weight: Tensor


def guess_count(causal: bool) -> int:
    return (1 if causal else 2) + len(RADII)


def neighbours(
    values: Tensor, known: Tensor, axis: int, causal: bool, pull: Tensor | float = 1.0
) -> Neighbours:
    """Unknown steps at either end change nothing, so that padding does not.

    `pull` is how strongly the guesses are drawn towards 0 where the known values are few or far.
    """
    means, counts = window_means(values, known, axis, causal, pull)
    sides = [
        _nearest(values, known, axis, means[0], later) for later in ([False] if causal else [False, True])
    ]
    weight = values.new_full((), _FAR) * pull
    total = weight * means[0]
    for value, nearness in sides:
        total, weight = total + value * nearness, weight + nearness
    trust = [nearness.sqrt() for _, nearness in sides] + [1 - (1 + count).rsqrt() for count in counts]
    return Neighbours([value for value, _ in sides] + means, trust, total / weight, weight)


def shifted(x: Tensor, axis: int, steps: int) -> Tensor:
    """The values from that many steps before, or after if it is negative, and zeros beyond the ends."""
    padded = pad(x, (0, 0) * (x.ndim - 1 - axis) + (max(steps, 0), max(-steps, 0)))
    return padded.narrow(axis, max(-steps, 0), x.shape[axis])


def steps_along(like: Tensor, axis: int) -> Tensor:
    """0, 1, 2, ... in a shape that broadcasts along that axis."""
    return torch.arange(like.shape[axis], device=like.device).view(-1, *(1,) * (like.ndim - 1 - axis))


def _nearest(values: Tensor, known: Tensor, axis: int, default: Tensor, later: bool) -> tuple[Tensor, Tensor]:
    """The nearest known value on one side and its inverse distance, or else `default` and 0."""
    if later:
        value, nearness = _nearest(values.flip(axis), known.flip(axis), axis, default.flip(axis), False)
        return value.flip(axis), nearness.flip(axis)
    here = steps_along(values, axis) + 1  # so that 0 stands for no step
    steps = here * known
    counts = known.long().cumsum(axis)  # ONNX has no `cummax`, so the known steps are listed and looked up
    slots = (counts - 1).clamp(min=0)
    listed = torch.zeros_like(steps).scatter_add(axis, slots, steps)
    last = shifted(listed.gather(axis, slots) * (counts > 0), axis, 1)
    value, exists = values.gather(axis, (last - 1).clamp(min=0)), last > 0
    return value.where(exists, default), exists / (here - last).to(values.dtype)


def window_means(
    values: Tensor,
    known: Tensor,
    axis: int,
    causal: bool,
    pull: Tensor | float = 1.0,
    radii: int = len(RADII),
) -> tuple[list[Tensor], list[Tensor]]:
    """The mean of the known values in each of the widest windows, and their number."""
    steps, length = steps_along(values, axis), values.shape[axis]

    def sums(x: Tensor) -> list[Tensor]:
        running = pad(x, (0, 0) * (x.ndim - 1 - axis) + (1, 0)).cumsum(axis)

        def before(ends: Tensor) -> Tensor:
            return running.gather(axis, ends.clamp(0, length).expand_as(x))

        if causal:
            return [running.narrow(axis, 0, length) - before(steps - radius) for radius in RADII[:radii]]
        return [before(steps + radius + 1) - before(steps - radius) - x for radius in RADII[:radii]]

    means, counts = [values.new_zeros(())], sums(known.to(values.dtype))
    for total, count in zip(sums(wide(values)), counts):  # in a long series, running sums lose their digits
        total = total.to(values.dtype) * (count > 0)
        means.append((total + _SHRINKAGE * pull * means[-1]) / (count + _SHRINKAGE * pull))
    return means[1:], counts
