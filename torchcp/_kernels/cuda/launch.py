"""The launch of a kernel, and the sizes of its programs."""

from collections.abc import Sequence

import torch
import triton
from torch import Tensor

Matrices = tuple[Tensor, ...]

_BLOCK_NUMBERS = 1024  # entries x width of one program, which keeps a few such arrays in registers


def launch(
    kernel: triton.KernelInterface, grid: tuple[int, ...], like: Tensor, *arguments: object, **options: object
) -> None:
    if all(grid):
        with torch.cuda.device_of(like):  # Triton launches on the current device, wherever its arguments are
            kernel[grid](*arguments, enable_fp_fusion=True, **options)


def padded(rank: int) -> int:
    return max(8, 1 << (rank - 1).bit_length())


def tiling(rank: int) -> tuple[int, int]:
    """The number of rows that a program takes at a time, and their padded length."""
    width = padded(rank)
    return max(1, _BLOCK_NUMBERS // width), width


def programs(count: int, block: int) -> int:
    return -(-count // block)


def contiguous(factors: Sequence[Tensor]) -> Matrices:
    return tuple(factor if factor.is_contiguous() else factor.detach().contiguous() for factor in factors)
