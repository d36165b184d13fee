"""The choice of a back end."""

import functools
import importlib
import threading
from collections.abc import Iterable, Sequence
from types import ModuleType

import torch
from torch import Tensor, nn
from torch.autograd.forward_ad import unpack_dual

from .._base.warnings import warn
from . import reference, small
from .layout import padded_width
from .self_check import compare_with_reference

_OLDEST_TRITON = (3, 5)  # before it, kernels lack tuples or products in float64
_SMALL, _ENTRIES_PER_ROW, _PREDICTIONS_PER_ENTRY = 4096, 4, 8
_checking = threading.Lock()  # autograd calls from threads of its own


def size_of(shape: Iterable[int], entries: int) -> int:
    """How large a problem is, in entries. A row's equations cost as much as several of those."""
    return entries + _ENTRIES_PER_ROW * sum(shape)


def backend(tensor: Tensor, size: int | None = None) -> ModuleType:
    """The module whose primitives serve this tensor's device and dtype, and a problem of this `size_of`."""
    if tensor.dtype not in (torch.float32, torch.float64):
        return reference
    if tensor.is_cpu:
        return small if size is not None and size <= _SMALL else _compiled()
    # The Triton kernels add atomically, in an order that changes from run to run.
    if not tensor.is_cuda or torch.are_deterministic_algorithms_enabled():
        return reference
    with _checking:
        return _trusted_triton(tensor.device, tensor.dtype)


def predicting(factors: Sequence[Tensor], indices: Tensor) -> ModuleType:
    """The back end for these predictions, which cost less than entries that are fitted."""
    return backend(factors[0], size_of(map(len, factors), len(indices) // _PREDICTIONS_PER_ENTRY))


@functools.cache
def _compiled() -> ModuleType:
    return importlib.import_module(".cpu.primitives", __package__)  # which loads Numba


@functools.cache
def _trusted_triton(device: torch.device, dtype: torch.dtype) -> ModuleType:
    """The Triton back end if it gives the reference's results on this device, or else the reference."""
    try:
        version = importlib.import_module("triton").__version__
        if tuple(map(int, version.split(".")[:2])) < _OLDEST_TRITON:
            raise ImportError(f"they need Triton 3.5, which comes with PyTorch 2.9, and this is {version}")
        kernels = importlib.import_module(".cuda.primitives", __package__)
        compare_with_reference(kernels, device, dtype)
    except torch.OutOfMemoryError:  # says nothing about the kernels, so it must not be remembered
        raise
    except (
        Exception
    ) as error:  # Triton may be absent, or fail to compile, load or launch, each in its own way
        warn(
            f"the Triton kernels cannot serve {dtype} on {device} ({type(error).__name__}: {error}). Plain "
            "PyTorch takes over, with the same results but more slowly. For the kernels, install the Triton "
            "that belongs to a recent PyTorch, and a C compiler.",
            RuntimeWarning,
        )
        return reference
    return kernels


def copied(factor: Tensor) -> bool:
    """Whether the kernels need a copy of this factor: widened, made contiguous or padded."""
    padded = factor.is_cpu and padded_width(factor.shape[1]) != factor.shape[1]
    return padded or factor.dtype.itemsize < 4 or not factor.is_contiguous()


def transformed() -> bool:
    """Whether `torch.func` is at work. There is no public test; `Function.apply` makes this one."""
    return torch._C._are_functorch_transforms_active()  # noqa: SLF001


def traced(*tensors: Tensor) -> bool:
    """Whether a compiler, a transform or forward AD must see every operation, which rules kernels out."""
    return (
        torch.compiler.is_compiling()
        or transformed()
        or torch.jit.is_tracing()
        # `make_fx` would record a kernel's result as a constant.
        or torch._C._len_torch_dispatch_stack() > 0  # noqa: SLF001
        or any(map(_is_special, tensors))
    )


def _is_special(tensor: Tensor) -> bool:
    return type(tensor) not in (Tensor, nn.Parameter) or tensor.is_meta or unpack_dual(tensor)[1] is not None
