"""Kernels and whole fits on a GPU, beside their peers and the machine's CPU."""

import argparse
import sys
from collections.abc import Iterator

import torch

from . import _gpu_fits, _gpu_kernels
from ._harness import Table, main

TABLES = [
    _gpu_kernels.sweeps,
    _gpu_kernels.gradients,
    _gpu_kernels.row_lengths,
    _gpu_kernels.lists,
    _gpu_fits.default_fits,
    _gpu_fits.knowledge_graph,
    _gpu_fits.largest_fit,
    _gpu_fits.training_steps,
    _gpu_fits.layer,
]


def tables(options: argparse.Namespace) -> Iterator[Table]:
    if not torch.cuda.is_available() or options.data is None:
        print("benchmarks.gpu needs a CUDA device and --data", file=sys.stderr)
        return
    for table in TABLES:
        yield table(options)
        torch.cuda.empty_cache()


if __name__ == "__main__":
    main(tables)
