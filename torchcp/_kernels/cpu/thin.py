"""Products of a large matrix with a few vectors.

BLAS first copies the matrix into panels, which for so few vectors takes longer than the arithmetic. These
kernels read it once, a few rows at a time. Their inner loops are long, so Numba vectorises them itself.
"""

import numpy as np
import torch
from torch import Tensor

from .compile import Kernel, inlined, specialised
from .threads import cuts, run

_ROWS = 4  # of the matrix, which are read side by side
_SPAN = 4096  # columns, whose part of the vectors stays in the cache
_TERMS = 256  # rows that are added up in the matrix's dtype; a long float32 sum drifts


@inlined
def _four_rows(matrix: np.ndarray, row: int, start: int, end: int) -> tuple[np.ndarray, ...]:
    """The last row stands in for those beyond it."""
    last = len(matrix) - 1
    return (
        matrix[row][start:end],
        matrix[min(row + 1, last)][start:end],
        matrix[min(row + 2, last)][start:end],
        matrix[min(row + 3, last)][start:end],
    )


@specialised
def _inner_products(dtype: str) -> Kernel:
    zero = np.dtype(dtype).type(0)

    def kernel(vectors: np.ndarray, matrix: np.ndarray, out: np.ndarray, first: int, last: int) -> None:
        for start in range(0, matrix.shape[1], _SPAN):
            for row in range(first, last, _ROWS):
                a, b, c, d = _four_rows(matrix, row, start, start + _SPAN)
                for k in range(0, len(vectors), 2):
                    u = vectors[k][start : start + _SPAN]
                    v = vectors[k + 1][start : start + _SPAN]
                    au = bu = cu = du = av = bv = cv = dv = zero
                    for j in range(len(u)):
                        au += a[j] * u[j]
                        bu += b[j] * u[j]
                        cu += c[j] * u[j]
                        du += d[j] * u[j]
                        av += a[j] * v[j]
                        bv += b[j] * v[j]
                        cv += c[j] * v[j]
                        dv += d[j] * v[j]
                    for place, (with_u, with_v) in enumerate(((au, av), (bu, bv), (cu, cv), (du, dv))):
                        out[k, row + place] += with_u
                        out[k + 1, row + place] += with_v

    return kernel


@specialised
def _combinations(dtype: str) -> Kernel:
    def kernel(
        vectors: np.ndarray, matrix: np.ndarray, out: np.ndarray, room: np.ndarray, first: int, last: int
    ) -> None:
        for start in range(first, last, _SPAN):
            end = min(start + _SPAN, last)
            for row in range(0, len(matrix), _ROWS):
                a, b, c, d = _four_rows(matrix, row, start, end)
                for k in range(len(vectors)):
                    sums = room[k]
                    p, q = vectors[k, row], vectors[k, row + 1]
                    r, s = vectors[k, row + 2], vectors[k, row + 3]
                    for j in range(len(a)):
                        sums[j] += p * a[j] + q * b[j] + r * c[j] + s * d[j]
                    if (row + _ROWS) % _TERMS == 0 or row + _ROWS >= len(matrix):
                        totals = out[k][start:end]
                        for j in range(len(totals)):
                            totals[j] += sums[j]
                            sums[j] = 0

    return kernel


def inner_products(vectors: Tensor, matrix: Tensor) -> Tensor:
    """vectors @ matrix' in float64, for a contiguous matrix."""
    cells = matrix.numpy()
    padded = torch.nn.functional.pad(vectors, (0, 0, 0, len(vectors) % 2)).contiguous().numpy()
    groups = -(-len(cells) // _ROWS)
    out = np.zeros((len(padded), groups * _ROWS))
    kernel = _inner_products(cells.dtype.name)
    ranges = cuts(groups, _ROWS * padded.size)
    run(lambda part: kernel(padded, cells, out, *(_ROWS * each for each in ranges[part])), len(ranges))
    return torch.from_numpy(out[: len(vectors), : len(cells)])


def combinations(vectors: Tensor, matrix: Tensor) -> Tensor:
    """vectors @ matrix in float64, for a contiguous matrix."""
    cells = matrix.numpy()
    padded = torch.nn.functional.pad(vectors, (0, -len(cells) % _ROWS)).contiguous().numpy()
    out = np.zeros((len(padded), cells.shape[1]))
    kernel = _combinations(cells.dtype.name)
    ranges = cuts(cells.shape[1], padded.size)
    rooms = np.zeros((len(ranges), len(padded), _SPAN + 16), cells.dtype)  # rows that share no cache sets
    run(lambda part: kernel(padded, cells, out, rooms[part], *ranges[part]), len(ranges))
    return torch.from_numpy(out)
