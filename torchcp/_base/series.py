"""Series with gaps, whose time is the first mode."""

import torch
from torch import Tensor


def without_trends(series: Tensor) -> Tensor:
    """Each column without its least-squares line, which would blur its cycles. Gaps stay NaN."""
    steps = torch.arange(len(series), dtype=series.dtype, device=series.device)[:, None]
    steps = steps.where(~series.isnan(), torch.nan)
    steps = steps - steps.nanmean(0)
    centred = series - series.nanmean(0)
    return centred - steps * ((steps * centred).nansum(0) / steps.square().nansum(0)).nan_to_num()


def preceding(known: Tensor) -> Tensor:
    """The step of the last known cell up to each one, or else the first step."""
    steps = torch.arange(len(known), device=known.device).view(-1, *[1] * (known.ndim - 1))
    return (steps * known).cummax(0).values


def following(known: Tensor) -> Tensor:
    """The step of the first known cell from each one on, or else the last step."""
    return len(known) - 1 - preceding(known.flip(0)).flip(0)
