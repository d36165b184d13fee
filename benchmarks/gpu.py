"""The Triton kernels beside plain PyTorch and the fallback, on a GPU. Without one there is no table."""

import argparse
import contextlib
import sys
from collections.abc import Callable, Iterator
from unittest import mock

import torch

from torchcp import CP, Objective, Observations
from torchcp._kernels import dispatch, reference
from torchcp._kernels.dispatch import backend
from torchcp.optim import ALS

from ._harness import Table, fastest, main
from .kernels import by_index, cube, fused, plain

Work = Callable[[Observations, int], Callable[[], object]]


def als_sweep(data: Observations, rank: int) -> Callable[[], object]:
    return ALS(Objective(CP(data.shape, rank), data, ridge=1e-3), tol=0, accelerate=False).step


def milliseconds(work: Work, data: Observations, rank: int, *, fallback: bool = False) -> float:
    without_triton = mock.patch.object(dispatch, "_trusted_triton", lambda *_: reference)
    with data.values.device:  # parameters are made there
        call = work(data, rank)
    with without_triton if fallback else contextlib.nullcontext():
        return 1e3 * fastest(lambda: (call(), torch.cuda.synchronize()), 10)


def tables(options: argparse.Namespace) -> Iterator[Table]:
    if not torch.cuda.is_available():
        print("benchmarks.gpu needs a CUDA device and found none", file=sys.stderr)
        return
    data = cube(options).to("cuda", torch.float32)
    if backend(data.values) is reference:
        raise RuntimeError("the Triton kernels are not in use, so there is nothing to compare")
    rows = []
    for name, work, part, rank in [
        ("`Objective`", fused, data, 5),
        ("`Objective`", fused, data, 16),
        ("`Objective`", fused, data, 64),
        ("`model(indices)`", by_index, data, 16),
        ("`model(indices)`", by_index, data[:4096], 16),
        ("ALS sweep", als_sweep, data, 16),
    ]:
        own, fallback = milliseconds(work, part, rank), milliseconds(work, part, rank, fallback=True)
        peer = "" if work is als_sweep else f"{milliseconds(plain, part, rank) / own:.3g}x"
        rows.append([name, f"{len(part):,}", rank, f"{own:.3g}", peer, f"{fallback / own:.3g}x"])
    yield Table(
        f"On a GPU ({torch.cuda.get_device_name()})",
        f"Shape {data.shape}, float32, entries in random order, fastest of ten runs. "
        '"Plain" is loss and gradient by `index_select`, product, sum and autograd.',
        ["path", "entries", "rank", "Triton (ms)", "ratio to plain", "ratio to the fallback"],
        rows,
    )


if __name__ == "__main__":
    main(tables)
