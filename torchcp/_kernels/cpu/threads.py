"""Threads for kernels that release the GIL.

After each operation PyTorch's OpenMP workers spin for a while, on the very cores that a kernel needs
next. So kernels run on those workers where they can, and otherwise on a pool. Numba's own
`parallel=True` would change PyTorch's thread count, and does not survive a fork.
"""

import ctypes
import functools
import itertools
import math
import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

import torch

T = TypeVar("T")

_WORK_PER_THREAD = 400_000  # multiply-adds; less is done before another thread has started
_SOFT_PAUSE = 1  # omp_pause_soft; a hard one tears down Intel's runtime under the threads that use it
_Region = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def _from_openmp(name: str, *argument_types: type) -> Callable[..., int] | None:
    """A function of the OpenMP runtime that PyTorch has loaded, or None."""
    if sys.platform != "linux" or not torch.backends.openmp.is_available():
        return None
    if (function := getattr(ctypes.CDLL(None), name, None)) is not None:
        function.argtypes = argument_types
    return function


def _new_pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(os.cpu_count() or 1, 32), "torchcp")  # threads start on demand


def _before_fork() -> None:
    """A child has none of its parent's workers, and GNU's runtime would wait for them for ever.

    A pause ends them there. Intel's and LLVM's runtimes start new workers in a child by themselves.
    """
    global _child_has_workers
    paused = _pause is not None and _pause(_SOFT_PAUSE) == 0
    _child_has_workers = _openmp is None or paused or _restarts_itself


def _in_child() -> None:
    global _pool
    _pool = _new_pool()
    if not _child_has_workers:  # one thread needs no workers
        torch.set_num_threads(1)


_openmp = _from_openmp("GOMP_parallel", _Region, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint)
_pause = _from_openmp("omp_pause_resource_all", ctypes.c_int)
_restarts_itself = _from_openmp("kmp_get_blocktime") is not None
_child_has_workers = False
_pool = _new_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)


def cuts(count: int, work_each: int, *, at_most: int | None = None) -> list[tuple[int, int]]:
    """Even ranges that cover `count` items, one for each thread that is worth waking."""
    shares = count * work_each // _WORK_PER_THREAD
    # Threads take Python's lock in turn, so the best number of them grows as the root of the work.
    parts = min(torch.get_num_threads(), math.isqrt(2 * shares), count)
    parts = max(1, parts if at_most is None else min(parts, at_most))
    return list(itertools.pairwise(count * part // parts for part in range(parts + 1)))


def run(task: Callable[[int], T], parts: int) -> list[T]:
    """The results of task(0), ..., task(parts - 1), run side by side."""
    if parts == 1:
        return [task(0)]
    waiting, results, errors = iter(range(parts)), {}, []

    def worker() -> Iterator[None]:
        # No exception may cross OpenMP's frames. A function could meet Ctrl-C before it reaches its `try`,
        # but a generator waits inside it.
        try:
            yield
            for part in waiting:
                results[part] = task(part)
        except BaseException as error:
            errors.append(error)

    threads = parts if _openmp is None else torch.get_num_threads()
    workers = [worker() for _ in range(threads)]
    for each in workers:
        next(each)
    work = functools.partial(
        next, map(next, workers)
    )  # runs the next worker, with no Python frame of its own
    if _openmp is not None:
        _openmp(_Region(work), None, threads, 0)
    else:
        others = [_pool.submit(work, None) for _ in range(1, threads)]
        work(None)
        wait(others)
    for each in workers:  # OpenMP may have started fewer threads
        next(each, None)
    if errors:
        raise errors[0]
    return [results[part] for part in range(parts)]


def run_native(address: int, task: Any, parts: int) -> None:
    """Call a C function on a task from several threads. That spares them the wait for Python's lock."""
    if parts > 1 and _openmp is not None:
        _openmp(_Region(address), task, torch.get_num_threads(), 0)
    else:
        run(lambda _: _Region(address)(task), parts)
