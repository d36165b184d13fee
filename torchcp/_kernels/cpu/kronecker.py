"""Products of a dense float32 array with a square matrix along each of its modes.

BLAS is slow on such thin products, and would start its threads once for each. Here a product takes the first
axis and puts it last, so that after one for each mode the axes are in order again.
"""

import ctypes
import math
from collections.abc import Sequence

import numpy as np
import torch
from numba import float32, int64
from torch import Tensor

from .compile import NATIVE, Arrays, Kernel, address_of, inlined, specialised
from .threads import cuts, run_native
from .vector import TILE, add_outer, array_at, fetch_add, full, load, prefetch, register_bytes, store, tile_of

# A task is a list of integers. Its head holds the parts that are taken and that are done, the parts of a
# step, the steps, the cells, the length of a part's room, and the addresses of the rooms, the input, the
# result and a spare array. Each step then has its mode's size, and the addresses of its panels and any gains.
_HEAD = 10


class KroneckerBasis:
    """U, the Kronecker product of one square matrix for each of the leading modes, which then come last."""

    def __init__(self, matrices: Sequence[Tensor]) -> None:
        self._lanes = register_bytes() // 4
        self._forward = [self._panels(each) for each in matrices]
        self._backward = [self._panels(each.T) for each in matrices]

    @staticmethod
    def serves(shape: Sequence[int], mode: int) -> bool:
        """Whether the mode has enough fibers to fill a tile."""
        return math.prod(shape) >= TILE * shape[mode]

    def analyse(self, values: Tensor) -> Tensor:
        """U' values."""
        return self._product(values, self._forward, {})

    def synthesise(self, coefficients: Tensor) -> Tensor:
        """U coefficients."""
        return self._product(coefficients, self._backward, {})

    def filtered(self, values: Tensor, gains: Tensor) -> Tensor:
        """U diag(gains) U' values, where every mode has a matrix."""
        return self._product(values, self._forward + self._backward, {values.ndim - 1: gains.contiguous()})

    def _panels(self, matrix: Tensor) -> Tensor:
        padded = torch.nn.functional.pad(matrix, (0, -len(matrix) % self._lanes))
        return padded.unflatten(1, (-1, self._lanes)).transpose(0, 1).contiguous()

    def _product(self, values: Tensor, steps: list[Tensor], gains: dict[int, Tensor]) -> Tensor:
        """By each step's panels in turn, and after some steps by their gains. The kernel checks nothing."""
        values, sizes = values.contiguous(), [panels.shape[1] for panels in steps]
        fitting = all(
            (each.shape, each.dtype) == (values.shape, torch.float32) for each in (values, *gains.values())
        )
        shape, order = list(values.shape), len(self._forward)
        assert fitting and shape[:order] == sizes[:order] and values.numel() >= TILE * max(sizes)
        parts, length = len(cuts(values.numel(), sum(sizes))), 2 * TILE * (max(sizes) + self._lanes)
        buffers = values.new_empty(parts, length), values, torch.empty_like(values), torch.empty_like(values)
        task = [0, 0, parts, len(steps), values.numel(), length, *(each.data_ptr() for each in buffers)]
        for step, (size, panels) in enumerate(zip(sizes, steps)):
            task += [size, panels.data_ptr(), gains[step].data_ptr() if step in gains else 0]
        run_native(address_of(_mode_products(self._lanes)), (ctypes.c_int64 * len(task))(*task), parts)
        return buffers[2].view(shape[order:] + shape[:order])


@inlined
def _strip(arrays: Arrays, room: np.ndarray, size: int, top: int, lanes: int) -> None:
    """TILE rows of gains * (source' @ matrix). The matrix is stored as panels of `lanes` columns."""
    source, panels, gains, target = arrays
    columns, rows, fibers = room, room[TILE * size :], len(source) // size
    for k in range(size):
        store(columns, k, load(source[k * fibers + top :], 0, TILE))
        prefetch(source, 0, k * fibers + top + 4 * TILE)
    for panel in range((size - 1) // lanes, -1, -1):  # what spills over a row's end is then overwritten
        tile, own = tile_of(full(source, 0, lanes), TILE), panels[panel * size * lanes :]
        for k in range(size):
            tile = add_outer(columns, k * TILE, load(own, k, lanes), tile)
        for row in range(TILE):
            store(rows[row * size + panel * lanes :], 0, tile[row])
    for k in range(size):
        part = load(rows, k, TILE)
        store(target[top * size :], k, part * load(gains[top * size :], k, TILE) if len(gains) else part)


@specialised
def _mode_products(lanes: int) -> Kernel:
    """Any number of threads run this at once. Each takes the next part, and waits for the step before it."""

    def kernel(address: int) -> None:
        task = array_at(address, _HEAD, int64)
        parts, count, cells, length = task[2], task[3], task[4], task[5]
        steps = array_at(address + 8 * _HEAD, 3 * count, int64)
        rooms = array_at(task[6], parts * length, float32)
        for _ in range(count * parts):
            step, part = divmod(fetch_add(task, 0, 1), parts)
            if step >= count:
                break
            size, turn, done = steps[3 * step], (count - step) % 2, 0
            source = array_at(task[8 + turn] if step else task[7], cells, float32)
            panels = array_at(steps[3 * step + 1], size * (size + lanes), float32)
            gains = array_at(steps[3 * step + 2], cells if steps[3 * step + 2] else 0, float32)
            target = array_at(task[9 - turn], cells, float32)
            room, fibers = rooms[part * length :], cells // size
            while done < step * parts:
                done = fetch_add(task, 1, 0)
            strips = (fibers + TILE - 1) // TILE
            for strip in range(strips * part // parts, strips * (part + 1) // parts):
                _strip((source, panels, gains, target), room, size, min(strip * TILE, fibers - TILE), lanes)
            fetch_add(task, 1, 1)

    kernel.signature = NATIVE  # type: ignore[attr-defined]
    return kernel
