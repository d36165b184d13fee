"""A thread pool for kernels that release the GIL.

Numba's own `parallel=True` changes PyTorch's thread count and does not survive a fork.
"""

import itertools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

import torch

T = TypeVar("T")

_WORK_PER_THREAD = 400_000  # multiply-adds; less is done before another thread has woken


def _new_pool() -> None:
    global _pool
    _pool = ThreadPoolExecutor(max(os.cpu_count() or 1, 32), "torchcp")  # threads start on demand


_pool: ThreadPoolExecutor
_new_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_pool)


def cuts(count: int, work_each: int, *, at_most: int | None = None) -> list[tuple[int, int]]:
    """Even ranges that cover `count` items, one for each thread that is worth waking."""
    parts = min(torch.get_num_threads(), count * work_each // _WORK_PER_THREAD, count)
    parts = max(1, parts if at_most is None else min(parts, at_most))
    return list(itertools.pairwise(count * part // parts for part in range(parts + 1)))


def run(task: Callable[[int], T], parts: int) -> list[T]:
    """The results of task(0), ..., task(parts - 1), run side by side."""
    if parts == 1:
        return [task(0)]
    futures = [_pool.submit(task, part) for part in range(1, parts)]
    try:
        own = task(0)
    finally:
        wait(futures)
    return [own, *(future.result() for future in futures)]
