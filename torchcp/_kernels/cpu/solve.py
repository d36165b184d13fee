"""A Numba kernel for many small symmetric systems, in float64.

Each lane of a vector holds another row's system, so one kernel serves every rank at full width.
Of a matrix of vectors, only the lower triangle is stored.
"""

import math

import numpy as np

from .compile import Arrays, Kernel, inlined, specialised
from .vector import VectorValue, full, if_greater, load, store, total

LANES = 8
VECTORS = 7  # scratch vectors of length `rank`, beside two matrices


@inlined
def place(i: int, j: int) -> int:
    return (i * (i + 1) >> 1) + j


@inlined
def eliminate(
    gram: np.ndarray,
    slope: np.ndarray,
    free: np.ndarray,
    scratch: Arrays,
    share: float,
    rank: int,
    lanes: int,
) -> None:
    """Factorise gram = L D L' where `free` is 1, and overwrite `slope` with -(L D)^-1 slope."""
    triangle, scaled, pivots = scratch
    for i in range(rank):
        own = place(i, 0)
        for j in range(i + 1):  # `scaled` holds row i of L D
            element, other = load(gram, own + j, lanes), place(j, 0)
            for k in range(j):
                element -= load(scaled, k, lanes) * load(triangle, other + k, lanes)
            store(scaled, j, element)
            if j < i:
                store(triangle, own + j, element * load(pivots, j, lanes))
        # Damping keeps a true pivot above this floor; one below it is rounding alone.
        floor = _at_least(0, load(gram, own + i, lanes) * (share / 2))
        store(pivots, i, if_greater(element, floor, load(free, i, lanes) / element, 0))
        element = load(slope, i, lanes)
        for k in range(i):
            element -= load(triangle, own + k, lanes) * load(slope, k, lanes)
        store(slope, i, element)
    for i in range(rank):
        store(slope, i, 0 - load(slope, i, lanes) * load(pivots, i, lanes))


@inlined
def substitute(triangle: np.ndarray, slope: np.ndarray, rank: int, lanes: int) -> None:
    """Overwrite `slope` with L'^-1 slope. After `eliminate`, that is the Newton step."""
    for i in range(rank - 1, 0, -1):
        element, own = load(slope, i, lanes), place(i, 0)
        for k in range(i):
            store(slope, k, load(slope, k, lanes) - load(triangle, own + k, lanes) * element)


@inlined
def _slope(gram: np.ndarray, gradient: np.ndarray, step: np.ndarray, i: int, rank: int) -> VectorValue:
    slope = load(gradient, i, LANES)
    for k in range(rank):
        slope += load(gram, place(max(i, k), min(i, k)), LANES) * load(step, k, LANES)
    return slope


@inlined
def _at_least(vector: VectorValue | float, bound: VectorValue) -> VectorValue:
    return if_greater(bound, vector, bound, vector)


@inlined
def _bounded_step(matrices: Arrays, vectors: Arrays, share: float, rank: int, rounds: int) -> None:
    """Each round makes a sweep of coordinate descent, and a Newton step among the free variables."""
    (gram, triangle), (gradient, lower, step, direction, free, scaled, pivots) = matrices, vectors
    for _ in range(rounds):
        for i in range(rank):
            curvature, bound = load(gram, place(i, i), LANES), load(lower, i, LANES)
            move = if_greater(curvature, 0, _slope(gram, gradient, step, i, rank) / curvature, 0)
            store(step, i, _at_least(load(step, i, LANES) - move, bound))
            store(free, i, if_greater(load(step, i, LANES), bound, 1, 0))
        for i in range(rank):
            store(direction, i, _slope(gram, gradient, step, i, rank))
        eliminate(gram, direction, free, (triangle, scaled, pivots), share, rank, LANES)
        substitute(triangle, direction, rank, LANES)
        room = full(step, 1, LANES)
        for i in range(rank):
            gap, fall = load(step, i, LANES) - load(lower, i, LANES), 0 - load(direction, i, LANES)
            room = if_greater(room * fall, gap, gap / fall, room)
        for i in range(rank):
            moved = load(step, i, LANES) + room * load(direction, i, LANES)
            store(step, i, _at_least(moved, load(lower, i, LANES)))
        doubt = 1 - room  # the solution is exact if no step was cut short and no bound pulls inwards
        for i in range(rank):
            pull = if_greater(_slope(gram, gradient, step, i, rank), 0, 0, 1)
            doubt += pull * (1 - load(free, i, LANES))
        if total(doubt) == 0:
            break


@specialised
def solve_rows(dtype: str, rounds: int) -> Kernel:
    """The third of the systems holds bounds if there are `rounds`, or else any noise. Any strides serve."""

    def kernel(
        systems: Arrays,
        out: np.ndarray,
        matrices: Arrays,
        vectors: Arrays,
        share: float,
        first: int,
        last: int,
    ) -> None:
        grams, gradients, extras = systems
        gram, triangle = matrices
        gradient, lower, step, _, free, scaled, pivots = vectors
        rank = out.shape[1]
        for start in range(first, last, LANES):
            count = min(LANES, last - start)
            for lane in range(count):
                for i in range(rank):
                    for j in range(i + 1):
                        gram[place(i, j), lane] = grams[start + lane, i, j]
                    gram[place(i, i), lane] *= 1 + share
                    gradient[i, lane] = gradients[start + lane, i]
                    step[i, lane] = 0 if rounds else gradient[i, lane]
                    lower[i, lane] = extras[start + lane, i] if rounds else 0
                    free[i, lane] = 1
            if rounds == 0:
                eliminate(gram, step, free, (triangle, scaled, pivots), share, rank, LANES)
                for lane in range(count if len(extras) else 0):
                    for i in range(rank):
                        step[i, lane] += math.sqrt(pivots[i, lane]) * extras[start + lane, i]
                substitute(triangle, step, rank, LANES)
            else:
                _bounded_step(matrices, vectors, share, rank, rounds)
            for lane in range(count):
                for i in range(rank):
                    out[start + lane, i] = step[i, lane]

    matrix = "float64[:, ::1]"
    kernel.signature = (  # type: ignore[attr-defined]
        f"(Tuple(({dtype}[:, :, :], {dtype}[:, :], {dtype}[:, :])), {dtype}[:, ::1], "
        f"UniTuple({matrix}, 2), UniTuple({matrix}, {VECTORS}), float64, intp, intp)"
    )
    return kernel
