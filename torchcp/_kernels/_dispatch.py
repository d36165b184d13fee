"""The choice of a back end."""

from types import ModuleType

import torch
from torch import Tensor, nn

from . import _numba, _reference


def backend(tensor: Tensor) -> ModuleType:
    """The module whose primitives serve this tensor's device and dtype."""
    if tensor.dtype in (torch.float32, torch.float64) and tensor.is_cpu:
        return _numba
    return _reference


def traced(*tensors: Tensor) -> bool:
    """Whether a compiler or `torch.func` must see every operation, so that kernels cannot be used."""
    return (
        torch.compiler.is_compiling()
        or torch._C._are_functorch_transforms_active()  # the test that `Function.apply` itself makes
        or torch._C._get_tracing_state() is not None
        or any(type(tensor) not in (Tensor, nn.Parameter) or tensor.is_meta for tensor in tensors)
    )
