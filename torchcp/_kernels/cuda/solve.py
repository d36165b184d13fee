"""Many small symmetric systems, each solved in the registers of one program.

A thread holds a column. Taking a row out of the matrix then needs no word from another thread.
"""

import triton
import triton.language as tl
from torch import Tensor

from .. import reference
from .launch import launch, padded

WIDEST_SYSTEM = 64  # a larger one does not fit the registers, and PyTorch solves it
_BOUNDED_ROUNDS = 3
_WARP = 32  # threads


@triton.jit
def _element(vector: tl.tensor, k: tl.tensor) -> tl.tensor:
    return tl.sum(tl.where(tl.arange(0, vector.shape[0]) == k, vector, 0), 0)


@triton.jit
def _row(matrix: tl.tensor, k: tl.tensor) -> tl.tensor:
    return tl.sum(tl.where(tl.arange(0, matrix.shape[0])[:, None] == k, matrix, 0), 0)


@triton.jit
def _newton(
    gram: tl.tensor, slope: tl.tensor, floors: tl.tensor, noise: tl.tensor, rank: tl.tensor
) -> tl.tensor:
    """The step -gram^-1 slope by Gauss-Jordan elimination, plus L'^-1 noise for gram = L L'.

    A variable whose pivot is not above its floor stays where it is.
    """
    places = tl.arange(0, slope.shape[0])
    step = -slope
    k = 0
    while k < rank:
        row = _row(gram, k)
        pivot = _element(tl.where(row > floors, row, 0), k)
        inverse = tl.where(pivot > 0, 1 / tl.where(pivot > 0, pivot, 1), 0)
        # As in the sweep operator, the matrix stays symmetric, so a row serves for its column.
        multiples = tl.where(places == k, -inverse, row * inverse)
        gram = tl.where(places[None, :] == k, 0, gram) - row[:, None] * multiples[None, :]
        solved = _element(step, k) * inverse
        step = tl.where(places == k, solved, step - row * solved)
        if noise is not None:  # the places before k make the substitution with L'
            shift = tl.sqrt(inverse) * _element(noise, k)
            step += tl.where(places == k, shift, tl.where(places < k, -row * shift, 0))
        k += 1
    return step


@triton.jit
def _bounded_round(
    gram: tl.tensor,
    diagonal: tl.tensor,
    slope: tl.tensor,
    step: tl.tensor,
    lower: tl.tensor,
    floors: tl.tensor,
    rank: tl.tensor,
) -> tl.tuple:
    """A sweep of coordinate descent, and a Newton step among the free variables as far as the first bound."""
    places = tl.arange(0, slope.shape[0])
    inverses = tl.where(diagonal > 0, 1 / tl.where(diagonal > 0, diagonal, 1), 0)
    k = 0
    while k < rank:
        moved = tl.where(places == k, tl.maximum(step - slope * inverses, lower), step)
        slope += _row(gram, k) * tl.sum(moved - step, 0)
        step = moved
        k += 1
    direction = _newton(gram, slope, tl.where(step > lower, floors, float("inf")), None, rank)
    room = tl.min(tl.where(direction < 0, (lower - step) / tl.where(direction < 0, direction, -1), 1), 0)
    moved = tl.maximum(step + tl.minimum(room, 1) * direction, lower)
    return slope + tl.sum(gram * (moved - step)[:, None], 0), moved


@triton.jit(do_not_specialize=["rank"])
def _solve(
    grams: tl.tensor,
    gradients: tl.tensor,
    lowers: tl.tensor,
    noises: tl.tensor,
    out: tl.tensor,
    damping: tl.tensor,
    rank: tl.tensor,
    WIDTH: tl.constexpr,
    ROUNDS: tl.constexpr,
) -> None:
    places = tl.arange(0, WIDTH)
    live = places < rank
    own = tl.program_id(0).to(tl.int64) * rank + places
    inside = live[:, None] & live[None, :]
    gram = tl.load(grams + own[:, None] * rank + places[None, :], inside, other=0.0)
    slope = tl.load(gradients + own, live, other=0.0)
    on_diagonal = places[:, None] == places[None, :]
    gram = tl.where(on_diagonal, gram + gram * damping, gram)
    diagonal = tl.sum(tl.where(on_diagonal, gram, 0), 0)
    # Damping keeps a true pivot above this floor; one below it is rounding alone.
    floors = tl.maximum(diagonal * damping / 2, 0)
    if lowers is not None:
        lower = tl.load(lowers + own, live, other=0.0)
        step = tl.zeros_like(slope)
        for _ in range(ROUNDS):
            slope, step = _bounded_round(gram, diagonal, slope, step, lower, floors, rank)
    elif noises is not None:
        step = _newton(gram, slope, floors, tl.load(noises + own, live, other=0.0), rank)
    else:
        step = _newton(gram, slope, floors, None, rank)
    tl.store(out + own, step, live)


def solve_rows(gram: Tensor, gradient: Tensor, lower: Tensor | None) -> Tensor:
    if gram.shape[1] > WIDEST_SYSTEM:
        return reference.solve_rows(gram, gradient, lower)
    return _steps(gram, gradient, None if lower is None else lower.contiguous(), None)


def draw_rows(gram: Tensor, gradient: Tensor, noise: Tensor) -> Tensor:
    if gram.shape[1] > WIDEST_SYSTEM:
        return reference.draw_rows(gram, gradient, noise)
    return _steps(gram, gradient, None, noise.contiguous())


def _steps(gram: Tensor, gradient: Tensor, lower: Tensor | None, noise: Tensor | None) -> Tensor:
    count, rank = gradient.shape
    out = gradient.new_empty(count, rank)
    width = padded(rank)
    systems = gram.contiguous(), gradient.contiguous(), lower, noise
    arguments = *systems, out, reference.damping(gram.dtype), rank, width, _BOUNDED_ROUNDS
    launch(_solve, (count,), out, *arguments, num_warps=max(width // _WARP, 1))
    return out
