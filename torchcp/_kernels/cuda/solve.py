"""Many small symmetric systems, each solved in the registers of one program, in float64."""

import triton
import triton.language as tl
from torch import Tensor

from .. import reference
from .launch import launch, padded

_WIDEST = 64  # a larger system does not fit the registers, and PyTorch solves it
_BOUNDED_ROUNDS = 3
_WARPS = {8: 1, 16: 1, 32: 1, 64: 8}


@triton.jit
def _element(vector: tl.tensor, k: tl.tensor) -> tl.tensor:
    return tl.sum(tl.where(tl.arange(0, vector.shape[0]) == k, vector, 0), 0)


@triton.jit
def _column(matrix: tl.tensor, k: tl.tensor) -> tl.tensor:
    return tl.sum(tl.where(tl.arange(0, matrix.shape[1])[None, :] == k, matrix, 0), 1)


@triton.jit
def _newton(
    gram: tl.tensor, slope: tl.tensor, floors: tl.tensor, noise: tl.tensor, rank: tl.tensor
) -> tl.tensor:
    """The step -gram^-1 slope by Gauss-Jordan elimination, plus L'^-1 noise for gram = L L'.

    A variable whose pivot is not above its floor stays where it is.
    """
    places = tl.arange(0, slope.shape[0])
    target = -slope
    inverses = tl.zeros_like(slope)
    k = 0
    while k < rank:
        column = _column(gram, k)
        row = tl.sum(tl.where(places[:, None] == k, gram, 0), 0)
        pivot = _element(tl.where(column > floors, column, 0), k)
        inverse = tl.where(pivot > 0, 1 / tl.where(pivot > 0, pivot, 1), 0)
        multiples = tl.where(places == k, 0, column * inverse)
        gram -= multiples[:, None] * row[None, :]
        target -= multiples * _element(target, k)
        if noise is not None:  # the rows above k are the substitution with L'
            shift = tl.sqrt(pivot) * _element(noise, k)
            target += shift * tl.where(places < k, -multiples, (places == k).to(tl.float64))
        inverses = tl.where(places == k, inverse, inverses)
        k += 1
    return target * inverses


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
        slope += _column(gram, k) * tl.sum(moved - step, 0)
        step = moved
        k += 1
    direction = _newton(gram, slope, tl.where(step > lower, floors, float("inf")), None, rank)
    room = tl.min(tl.where(direction < 0, (lower - step) / tl.where(direction < 0, direction, -1), 1), 0)
    moved = tl.maximum(step + tl.minimum(room, 1) * direction, lower)
    return slope + tl.sum(gram * (moved - step)[None, :], 1), moved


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
    gram = tl.load(grams + own[:, None] * rank + places[None, :], inside, other=0.0).to(tl.float64)
    slope = tl.load(gradients + own, live, other=0.0).to(tl.float64)
    on_diagonal = places[:, None] == places[None, :]
    gram = tl.where(on_diagonal, gram + gram * damping, gram)
    diagonal = tl.sum(tl.where(on_diagonal, gram, 0), 1)
    # Damping keeps a true pivot above this floor; one below it is rounding alone.
    floors = tl.maximum(diagonal * damping / 2, 0)
    if lowers is not None:
        lower = tl.load(lowers + own, live, other=0.0).to(tl.float64)
        step = tl.zeros_like(slope)
        for _ in range(ROUNDS):
            slope, step = _bounded_round(gram, diagonal, slope, step, lower, floors, rank)
    elif noises is not None:
        step = _newton(gram, slope, floors, tl.load(noises + own, live, other=0.0).to(tl.float64), rank)
    else:
        step = _newton(gram, slope, floors, None, rank)
    tl.store(out + own, step.to(out.dtype.element_ty), live)


def solve_rows(gram: Tensor, gradient: Tensor, lower: Tensor | None) -> Tensor:
    if gram.shape[1] > _WIDEST:
        return reference.solve_rows(gram, gradient, lower)
    return _steps(gram, gradient, None if lower is None else lower.contiguous(), None)


def draw_rows(gram: Tensor, gradient: Tensor, noise: Tensor) -> Tensor:
    if gram.shape[1] > _WIDEST:
        return reference.draw_rows(gram, gradient, noise)
    return _steps(gram, gradient, None, noise.contiguous())


def _steps(gram: Tensor, gradient: Tensor, lower: Tensor | None, noise: Tensor | None) -> Tensor:
    count, rank = gradient.shape
    out = gradient.new_empty(count, rank)
    width = padded(rank)
    systems = gram.contiguous(), gradient.contiguous(), lower, noise
    arguments = *systems, out, reference.damping(gram.dtype), rank, width, _BOUNDED_ROUNDS
    launch(_solve, (count,), out, *arguments, num_warps=_WARPS[width])
    return out
