"""Which known values to hide, so that a layer learns to fill gaps like the real ones."""

import torch
from torch import Tensor

from .neighbours import steps_along

_SHARE = 0.2  # of a sample's known values that it loses, on average
_BORROWING = 0.25  # the share of samples that lose another sample's gaps, and not single cells
_SILENCED = 0.01  # the chance that a sample loses a whole channel
_NEARLY_COMPLETE = 0.05  # a share of gaps that is too small to learn from
_WORST = 0.8  # the largest share of made-up gaps


def hide(known: Tensor) -> Tensor:
    """Some of a batch's known cells, drawn from torch's generator without waiting for the device.

    A sample loses single cells, or those in the gaps of another sample, shifted along the ordered modes.
    Where that one has next to no gaps, made-up blocks of all sizes and shares stand in for them.
    """
    cells = (0, *range(2, known.ndim))

    def chance(channels: int = 1) -> Tensor:
        return torch.rand(channels, known.shape[1], *(1,) * (known.ndim - 2), device=known.device)

    def count(chosen: Tensor) -> Tensor:
        return chosen.sum(cells, keepdim=True)

    noise, gaps = torch.rand(known.shape, device=known.device), ~known.roll(1, 1)
    blocks, log_run = noise, (1.5 * chance() - 0.5).clamp(min=0)
    for axis in cells[1:]:
        size, steps = known.shape[axis], steps_along(known, axis)
        gaps = gaps.gather(axis, ((steps + (chance() * size).long()) % size).expand_as(known))
        run = (log_run * steps.new_full((), size / 2, dtype=noise.dtype).log()).exp().long().clamp(min=1)
        blocks = blocks.gather(axis, (steps // run * run).expand_as(known))

    # Where borrowed gaps would hide too much, only those in a band along one mode are used.
    width, start = 1.5 * _SHARE * count(known) / count(known & gaps).clamp(min=1), chance()
    along, band = (chance() * len(cells)).long(), torch.zeros_like(known)
    for number, axis in enumerate(cells):
        band = band | (
            (along == number) & ((steps_along(known, axis) / known.shape[axis] + start) % 1 < width)
        )

    hidden = torch.where(chance() < _BORROWING, gaps & band, noise < _SHARE * (0.5 + chance()))
    complete = count(gaps) < _NEARLY_COMPLETE * count(torch.ones_like(known))
    hidden = torch.where(complete & (chance() < 0.5), blocks < _WORST * chance(), hidden)
    return known & (hidden | (chance(known.shape[0]) < _SILENCED))
