"""Numba compilation, one cached kernel for each combination of sizes and dtypes."""

import functools
import hashlib
from collections.abc import Callable, Hashable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np

from .cache import ForgivingCache
from .vector import FLAGS

Kernel = Callable[..., Any]
Arrays = tuple[np.ndarray, ...]
NATIVE = "void(intp)"  # the signature of a kernel that threads call without Python, with an address

# Kernels allocate nothing, so they need no reference counting, which would cost atomics in inner loops.
_SHARED: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "fastmath": set(FLAGS)}
inlined = numba.extending.register_jitable(forceinline=True, **_SHARED)


@functools.cache
def _vector_layer() -> str:
    """Numba notices edits to a kernel's own file only, so the vector layer goes into the cache key."""
    return hashlib.sha256(Path(__file__).with_name("vector.py").read_bytes()).hexdigest()[:8]


def specialised(build: Callable[..., Kernel]) -> Callable[..., Kernel]:
    """Compile the function that `build(*constants)` returns, once for each set of constants.

    The constants must determine the argument types, or else the function names them in an attribute
    `signature`. Each kernel then has cache files of its own, and processes that compile at the same
    time cannot mix up each other's.
    """

    @functools.cache
    def kernel_for(*constants: Hashable) -> Kernel:
        return _compile(build(*constants), build.__name__, constants)

    return kernel_for


@functools.cache
def address_of(kernel: Any) -> int:
    """Where C code can call a kernel whose signature is NATIVE."""
    (compiled,) = kernel.overloads.values()
    return numba.types.CompileResultWAP(compiled).__wrapper_address__()


def _compile(function: Kernel, name: str, constants: tuple[Hashable, ...]) -> Kernel:
    function.__qualname__ = "_".join([name, *map(str, constants), _vector_layer()])
    signature = getattr(function, "signature", None)
    options: dict[str, Any] = {"nogil": True, "no_cfunc_wrapper": signature != NATIVE, **_SHARED}
    kernel = numba.njit(**options)(function)
    with suppress(RuntimeError):  # no writable cache folder: compile in each process
        kernel._cache = ForgivingCache(function)  # noqa: SLF001 (Numba has no public way to choose a cache)
    if signature is not None:
        kernel.compile(signature)
        kernel.disable_compile()
    return kernel
