"""Threads for kernels that release the GIL.

After each operation PyTorch's OpenMP workers spin for a while, on the very cores that a kernel needs
next. So kernels run on those workers where they can, and otherwise on a pool. Numba's own
`parallel=True` would change PyTorch's thread count, and does not survive a fork.
"""

import ctypes
import itertools
import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

import torch

T = TypeVar("T")

_WORK_PER_THREAD = 400_000  # multiply-adds; less is done before another thread has started
_Region = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def _find_openmp() -> Any:
    """The entry point of the OpenMP runtime that PyTorch has loaded, or None."""
    if sys.platform != "linux" or not torch.backends.openmp.is_available():
        return None
    parallel = getattr(ctypes.CDLL(None), "GOMP_parallel", None)
    if parallel is not None:
        parallel.argtypes, parallel.restype = [_Region, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint], None
    return parallel


def _new_pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(os.cpu_count() or 1, 32), "torchcp")  # threads start on demand


def _after_fork() -> None:
    """A child has none of its parent's threads, and OpenMP would wait for them for ever."""
    global _openmp, _pool
    _openmp, _pool = None, _new_pool()


_openmp, _pool = _find_openmp(), _new_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def cuts(count: int, work_each: int, *, at_most: int | None = None) -> list[tuple[int, int]]:
    """Even ranges that cover `count` items, one for each thread that is worth waking."""
    parts = min(torch.get_num_threads(), count * work_each // _WORK_PER_THREAD, count)
    parts = max(1, parts if at_most is None else min(parts, at_most))
    return list(itertools.pairwise(count * part // parts for part in range(parts + 1)))


def run(task: Callable[[int], T], parts: int) -> list[T]:
    """The results of task(0), ..., task(parts - 1), run side by side."""
    if parts == 1:
        return [task(0)]
    waiting, results, errors = iter(range(parts)), {}, []

    def work(_: object = None) -> None:
        try:
            for part in waiting:
                results[part] = task(part)
        except BaseException as error:  # none may cross OpenMP's frames, nor leave other threads writing
            errors.append(error)

    if _openmp is not None:
        _openmp(_Region(work), None, torch.get_num_threads(), 0)
    else:
        others = [_pool.submit(work) for _ in range(1, parts)]
        work()
        wait(others)
    if errors:
        raise errors[0]
    return [results[part] for part in range(parts)]
