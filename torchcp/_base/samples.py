"""Dense batches whose gaps are NaN or a mask."""

import contextlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .arguments import as_tensor
from .deferred import require


def known_values(x: Any, mask: Any = None) -> tuple[Tensor, Tensor]:
    """The values with zeros in their gaps, and where they are known. Gradients reach only known values."""
    if isinstance(x, np.ma.MaskedArray):
        x = np.ma.filled(x if x.dtype.kind == "f" else x.astype(float), np.nan)
    x = x if isinstance(x, Tensor) else as_tensor(x, "x")
    if x.is_complex():
        raise TypeError(f"x must be real, got {x.dtype}; give torch.view_as_real(x)")
    known = ~x.isnan()
    if mask is not None:
        known = known & _as_mask(mask, x)
    values = x.where(known, x.new_zeros(()))
    require(~values.isinf().any(), "x has infinite values; make them NaN, or hide them with the mask")
    return values, known


def without_autocast(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    if device.type != "meta" and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


def _as_mask(mask: Any, x: Tensor) -> Tensor:
    mask = (mask if isinstance(mask, Tensor) else as_tensor(mask, "mask")).to(x.device)
    if mask.ndim != x.ndim or any(own != size and own != 1 for own, size in zip(mask.shape, x.shape)):
        raise ValueError(
            f"mask must have the shape of x, {tuple(x.shape)}, or 1 in place of some sizes, "
            f"got {tuple(mask.shape)}"
        )
    if mask.dtype != torch.bool:
        require(
            ((mask == 0) | (mask == 1)).all(),
            "mask must hold only 1 for a known value and 0 for a gap; compare it first, as in mask > 0",
        )
    return mask.bool()
