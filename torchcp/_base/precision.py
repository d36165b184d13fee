"""The dtypes in which sums are made."""

import functools

import torch
from torch import Tensor


def widest(like: Tensor | torch.device) -> torch.dtype:
    """float64, unless the device lacks it, as Apple's does."""
    device = like.device if isinstance(like, Tensor) else like
    return torch.float64 if device.type in ("cpu", "cuda") or _has_float64(device) else torch.float32


def wide(tensor: Tensor) -> Tensor:
    """The tensor in the widest dtype of its device."""
    return tensor.to(widest(tensor))


def sent(tensor: Tensor, device: torch.device | str | None, dtype: torch.dtype | None = None) -> Tensor:
    """As `Tensor.to`, but without a dtype, float64 becomes float32 for a device that lacks it."""
    if dtype is None and device is not None and tensor.dtype == torch.float64:
        dtype = widest(torch.device(device))
    return tensor.to(device, dtype)


def widened(tensor: Tensor) -> Tensor:
    """The tensor in at least single precision: a sum in half precision stalls after a few hundred terms."""
    return tensor if tensor.dtype.itemsize >= 4 else tensor.float()


@functools.cache
def _has_float64(device: torch.device) -> bool:
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True
