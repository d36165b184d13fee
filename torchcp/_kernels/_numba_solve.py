"""A Numba kernel for many small symmetric systems, in float64.

Each lane of a vector holds another row's system, so one kernel serves every rank at full width.
A matrix of vectors is stored by rows: its element (i, j) is the row `i * rank + j` of an array.
"""

from typing import Any

from ._compile import Kernel, inlined, specialised
from ._vector import full, if_greater, load, store

LANES = 8
VECTORS = 6  # scratch vectors of length `rank`, beside two matrices


@inlined
def _newton(gram: Any, slope: Any, free: Any, triangle: Any, pivots: Any, share: float, rank: int) -> None:
    """Overwrite `slope` with -gram^-1 slope among the variables where `free` is 1, through L D L'."""
    for i in range(rank):
        for j in range(i + 1):
            element = load(gram, j * rank + i, LANES)
            for k in range(j):  # the upper triangle holds L D transposed, the lower one L
                element -= load(triangle, k * rank + i, LANES) * load(triangle, j * rank + k, LANES)
            if j < i:
                store(triangle, j * rank + i, element)
                store(triangle, i * rank + j, element * load(pivots, j, LANES))
            else:  # damping keeps a true pivot above this floor; one below it is rounding alone
                floor = if_greater(load(gram, i * rank + i, LANES), 0, load(gram, i * rank + i, LANES), 0)
                store(pivots, i, if_greater(element, floor * (share / 2), load(free, i, LANES) / element, 0))
    for i in range(rank):
        element = load(slope, i, LANES)
        for k in range(i):
            element -= load(triangle, i * rank + k, LANES) * load(slope, k, LANES)
        store(slope, i, element)
    for i in range(rank - 1, -1, -1):
        element = 0 - load(slope, i, LANES) * load(pivots, i, LANES)
        for k in range(i + 1, rank):
            element -= load(triangle, k * rank + i, LANES) * load(slope, k, LANES)
        store(slope, i, element)


@inlined
def _slope(gram: Any, gradient: Any, step: Any, i: int, rank: int) -> Any:
    slope = load(gradient, i, LANES)
    for k in range(rank):
        slope += load(gram, min(i, k) * rank + max(i, k), LANES) * load(step, k, LANES)
    return slope


@inlined
def _at_least(vector: Any, bound: Any) -> Any:
    return if_greater(bound, vector, bound, vector)


@specialised
def solve_rows(dtype: str, rounds: int) -> Kernel:
    """With no `rounds` there are no bounds. The systems may have any strides."""

    def kernel(
        systems: Any, out: Any, matrices: Any, vectors: Any, share: float, first: int, last: int
    ) -> None:
        grams, gradients, lowers = systems
        gram, triangle = matrices
        gradient, lower, step, direction, free, pivots = vectors
        rank = out.shape[1]
        for start in range(first, last, LANES):
            count = min(LANES, last - start)
            for lane in range(count):
                for i in range(rank):
                    for j in range(i, rank):
                        gram[i * rank + j, lane] = grams[start + lane, i, j]
                    gram[i * rank + i, lane] *= 1 + share
                    gradient[i, lane] = gradients[start + lane, i]
                    step[i, lane] = 0 if rounds else gradient[i, lane]
                    lower[i, lane] = lowers[start + lane, i] if rounds else 0
                    free[i, lane] = 1
            if rounds == 0:
                _newton(gram, step, free, triangle, pivots, share, rank)
            for _ in range(rounds):
                for i in range(rank):
                    curvature, bound = load(gram, i * rank + i, LANES), load(lower, i, LANES)
                    move = if_greater(curvature, 0, _slope(gram, gradient, step, i, rank) / curvature, 0)
                    store(step, i, _at_least(load(step, i, LANES) - move, bound))
                    store(free, i, if_greater(load(step, i, LANES), bound, 1, 0))
                for i in range(rank):
                    store(direction, i, _slope(gram, gradient, step, i, rank))
                _newton(gram, direction, free, triangle, pivots, share, rank)
                room = full(step, 1, LANES)
                for i in range(rank):
                    gap, fall = load(step, i, LANES) - load(lower, i, LANES), 0 - load(direction, i, LANES)
                    room = if_greater(room * fall, gap, gap / fall, room)
                for i in range(rank):
                    moved = load(step, i, LANES) + room * load(direction, i, LANES)
                    store(step, i, _at_least(moved, load(lower, i, LANES)))
            for lane in range(count):
                for i in range(rank):
                    out[start + lane, i] = step[i, lane]

    matrix = "float64[:, ::1]"
    kernel.signature = (  # type: ignore[attr-defined]
        f"(Tuple(({dtype}[:, :, :], {dtype}[:, :], {dtype}[:, :])), {dtype}[:, ::1], "
        f"UniTuple({matrix}, 2), UniTuple({matrix}, {VECTORS}), float64, intp, intp)"
    )
    return kernel
