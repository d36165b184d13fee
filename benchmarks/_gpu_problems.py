"""Large problems that are made on the GPU, and clocks that wait for it."""

import argparse
import math
import statistics
import time
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from torchcp import Observations, functional

T = TypeVar("T")

CUBE = (1000, 1000, 1000)
WIDE = (480_000, 17_770, 2182)
CLICKS = (138_000, 27_000)
_AT_ONCE = 1 << 26


def waited(work: Callable[[], T]) -> tuple[float, T]:
    """The seconds until the device has done the work, and its result."""
    torch.cuda.synchronize()
    start = time.perf_counter()
    result = work()
    torch.cuda.synchronize()
    return time.perf_counter() - start, result


def milliseconds(work: Callable[[], object], repeats: int = 9) -> float:
    """The median of several calls, after two to warm up."""
    return 1e3 * statistics.median([waited(work)[0] for _ in range(2 + repeats)][2:])


def busy_milliseconds(work: Callable[[], object]) -> float:
    """How long the device works on a call, without the time in which it waits for the host."""
    work()
    with torch.profiler.profile(
        activities=[torch.profiler.ProfilerActivity.CUDA], acc_events=True
    ) as profile:
        waited(work)
    return sum(event.device_time_total for event in profile.key_averages()) / 1e3


def bandwidth() -> float:
    """The bytes that a large copy reads and writes in a millisecond."""
    source = torch.rand(1 << 28, device="cuda")
    return 2 * source.nbytes / milliseconds(source.clone)


def scaled(count: float, options: argparse.Namespace) -> int:
    return int(count / 10 if options.quick else count)


def planted(
    shape: Sequence[int],
    count: int,
    rank: int,
    skew: float = 1.0,
    noise: float = 0.3,
    *,
    distinct: bool = True,
) -> Observations:
    """Entries of unit size plus noise, in random order. With a skew of 3, 1% of the slices hold a fifth."""
    random = torch.Generator("cuda").manual_seed(0)
    like = {"generator": random, "device": "cuda"}
    factors = [torch.randn(size, rank, **like) for size in shape]
    orders = [torch.randperm(size, **like).int() for size in shape]
    indices = torch.empty(count, len(shape), dtype=torch.int32, device="cuda")
    for part in indices.split(_AT_ONCE):
        for column, order in zip(part.unbind(1), orders):
            places = torch.rand(len(part), dtype=torch.float64, **like) ** skew * len(order)
            column.copy_(order[places.long()])
    if distinct:
        cells = sum(column.long() * math.prod(shape[n + 1 :]) for n, column in enumerate(indices.T)).unique()
        indices = torch.stack(torch.unravel_index(cells[torch.randperm(len(cells), **like)], shape), 1)
    values = functional.predict(factors, indices).div_(rank**0.5)
    return Observations(
        indices, values.add_(torch.randn(len(values), **like), alpha=noise), shape, None, "keep"
    )


def as_ones(pairs: Tensor, shape: Sequence[int]) -> Observations:
    return Observations(pairs, torch.ones(len(pairs), device=pairs.device), shape, None, "keep")


def gowalla(options: argparse.Namespace) -> list[Observations]:
    """The training and the test clicks, on the CPU."""
    file = np.load(options.data / "clicks" / "gowalla.npz")
    return [
        as_ones(torch.from_numpy(file[part].astype(np.int64)), file["shape"].tolist())
        for part in ("train", "test")
    ]
