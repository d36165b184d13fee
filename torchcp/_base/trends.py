"""Series without their straight lines, which would hide or blur their cycles."""

import torch
from torch import Tensor


def without_trends(series: Tensor) -> Tensor:
    """The residuals of each column from its least-squares line. Gaps are NaN, and stay so."""
    steps = torch.arange(len(series), dtype=series.dtype, device=series.device)[:, None]
    steps = steps.where(~series.isnan(), torch.nan)
    steps = steps - steps.nanmean(0)
    centred = series - series.nanmean(0)
    return centred - steps * ((steps * centred).nansum(0) / steps.square().nansum(0)).nan_to_num()
