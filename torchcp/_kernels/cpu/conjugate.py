"""A Numba kernel that takes a few steps of conjugate gradients for each row, without its Gram matrix.

A group of rows goes together. Each part of the matrices that all rows share is then read once for the group,
and its entries' design rows stay in the cache from one step to the next.
"""

from typing import Any

import numpy as np
from numba import uintp

from .compile import Arrays, Kernel, inlined, specialised
from .entries import Entries, Model, product
from .vector import add_outer, full, integers, load, prefetch, store, tile_of, total

GROUP = 12  # rows
VECTORS = 5  # scratch matrices with a row for each of those
_HEIGHT = 6  # rows of a product that stay in registers, two for each
_AHEAD = 4  # entries whose rows are asked for early


@inlined
def _times(
    rows: np.ndarray, matrix: np.ndarray, out: np.ndarray, turned: np.ndarray, width: int, lanes: int
) -> None:
    """out = rows @ matrix, where the matrix is stored as panels of `lanes` columns."""
    for tile_number in range(GROUP // _HEIGHT):
        for row in range(_HEIGHT):
            for k in range(width):
                turned.flat[(tile_number * width + k) * _HEIGHT + row] = rows[tile_number * _HEIGHT + row, k]
    for panel in range(width // lanes):
        for tile_number in range(GROUP // _HEIGHT):
            tile = tile_of(full(rows, 0, lanes), _HEIGHT)
            for k in range(width):
                numbers = (tile_number * width + k) * _HEIGHT
                tile = add_outer(turned, numbers, load(matrix, panel * width + k, lanes), tile)
            for row in range(_HEIGHT):
                store(out, (tile_number * _HEIGHT + row) * (width // lanes) + panel, tile[row])


@specialised
def conjugate_rows(order: int, width: int, dtype: str, lanes: int) -> Kernel:
    """`shared` may be empty. A single row of `curvature` serves all rows."""
    rest, line = order - 1, 16 if dtype == "float32" else 8

    def kernel(
        model: Model,
        entries: Entries,
        system: tuple[Any, ...],
        scratch: tuple[Arrays, np.ndarray],
        out: np.ndarray,
        steps: int,
        first: int,
        last: int,
    ) -> None:
        (own, factors), (starts, others, values, weights, background) = model, entries
        gradient, curvature, shared, inverse, diagonal, share = system
        (residual, direction, bent, smoothed, turned), sizes = scratch
        one, zero = full(own, 1, width), full(own, 0, width)
        for top in range(first, last, GROUP):
            count = min(GROUP, last - top)
            for k in range(count):
                store(direction, k, load(own, top + k, width))
                store(out, top + k, zero)
            # The product with the row itself gives the gradient, and those with the directions the curvature.
            for step in range(steps + 1):
                if step == 0 and len(shared):
                    _times(direction, shared, bent, turned, width, lanes)
                for k in range(count):
                    row, current = top + k, load(direction, k, width)
                    summed = load(bent, k, width) if len(shared) else zero
                    bend = own.dtype.type(0)
                    for entry in range(starts[row], starts[row + 1]):
                        if step == 0 and entry + _AHEAD < len(others):
                            ahead = integers(others, entry + _AHEAD, rest)
                            for mode in range(rest):
                                for offset in range(0, width, line):
                                    prefetch(factors[mode], ahead[mode], offset)
                        design = product(one, factors, integers(others, entry, rest), -1, 0, 1, width)
                        along, target = total(design * current), values[uintp(entry)]
                        slope = along if step else along - target
                        slope = slope * weights[uintp(entry)] if len(weights) else slope
                        if step < steps:
                            summed += (slope - background * along) * design
                        else:  # the last step needs only its length
                            bend += (slope - background * along) * along
                    if step == 0:
                        store(residual, k, zero - summed - load(gradient, row, width))
                        continue
                    summed += current * load(curvature, row if len(curvature) > 1 else 0, width)
                    bend += total(summed * current)
                    length = sizes[k] / bend if bend > 0 else 0
                    store(out, row, load(out, row, width) + length * current)
                    store(residual, k, load(residual, k, width) - length * summed)
                if step == steps:
                    break
                _times(residual, inverse, smoothed, turned, width, lanes)
                for k in range(count):
                    size = total(load(residual, k, width) * load(smoothed, k, width))
                    kept = size / sizes[k] if step and sizes[k] > 0 else 0
                    store(direction, k, load(smoothed, k, width) + kept * load(direction, k, width))
                    pulled = load(residual, k, width) - load(diagonal, 0, width) * load(smoothed, k, width)
                    store(bent, k, share * pulled + kept * load(bent, k, width))
                    sizes[k] = size

    return kernel
