"""Triton kernels that visit entries.

`factors` is a tuple of contiguous matrices with `rank` columns. A program takes BLOCK entries and holds
one row of WIDTH >= rank numbers for each. Entries and rows are widened to int64 before they are
multiplied, because entries x order and rows x rank can both pass 2^31.
"""

import triton
import triton.language as tl

NO_MODE = tl.constexpr(-1)


@triton.jit
def _block(count: tl.tensor, BLOCK: tl.constexpr) -> tl.tuple:
    """This program's entries, and which of them exist."""
    entries = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    return entries, entries < count


@triton.jit
def _cells(
    matrix: tl.tensor, rows: tl.tensor, live: tl.tensor, columns: tl.tensor, rank: tl.tensor
) -> tl.tuple:
    """The addresses of some rows and columns of a matrix, and which of them exist."""
    addresses = matrix + rows.to(tl.int64)[:, None] * rank + columns[None, :]
    return addresses, live[:, None] & (columns < rank)[None, :]


@triton.jit
def _gather(
    matrix: tl.tensor, rows: tl.tensor, live: tl.tensor, columns: tl.tensor, rank: tl.tensor
) -> tl.tensor:
    addresses, inside = _cells(matrix, rows, live, columns, rank)
    return tl.load(addresses, inside, other=0.0)


@triton.jit
def _add(
    matrix: tl.tensor, rows: tl.tensor, live: tl.tensor, columns: tl.tensor, rank: tl.tensor, terms: tl.tensor
) -> None:
    addresses, inside = _cells(matrix, rows, live, columns, rank)
    tl.atomic_add(addresses, terms.to(matrix.dtype.element_ty), inside, sem="relaxed")


@triton.jit
def _product(
    start: tl.tensor,
    factors: tl.tuple,
    indices: tl.tensor,
    entries: tl.tensor,
    live: tl.tensor,
    columns: tl.tensor,
    rank: tl.tensor,
    SKIP: tl.constexpr,
) -> tl.tensor:
    """`start`, a number for each entry, times the entry's row of each factor but the one numbered SKIP."""
    product = tl.where((columns < rank)[None, :], start[:, None], 0.0)
    for mode in tl.static_range(len(factors)):
        if mode != SKIP:
            rows = tl.load(indices + entries * len(factors) + mode, live, other=0)
            product *= _gather(factors[mode], rows, live, columns, rank)
    return product


@triton.jit
def _ones(entries: tl.tensor, like: tl.tensor) -> tl.tensor:
    return tl.full(entries.shape, 1, like.dtype.element_ty)


@triton.jit
def _rows(starts: tl.tensor, bounds: tl.tensor, entries: tl.tensor) -> tl.tensor:
    """Each entry's row, by bisection between the rows in which this block and the next one begin."""
    low = tl.load(bounds + tl.program_id(0)) + tl.zeros_like(entries)
    span = tl.load(bounds + tl.program_id(0) + 1) - tl.load(bounds + tl.program_id(0)) + 1
    while span > 1:
        half = span // 2
        low = tl.where(tl.load(starts + low + half) <= entries, low + half, low)
        span -= half
    return low


@triton.jit
def _weights(weights: tl.tensor, entries: tl.tensor, live: tl.tensor, like: tl.tensor) -> tl.tensor:
    if weights is None:
        result = live.to(like.dtype.element_ty)
    else:
        result = tl.load(weights + entries, live, other=0.0)
    return result


@triton.jit
def predict(
    factors: tl.tuple,
    indices: tl.tensor,
    out: tl.tensor,
    count: tl.tensor,
    rank: tl.tensor,
    BLOCK: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    entries, live = _block(count, BLOCK)
    product = _product(
        _ones(entries, out), factors, indices, entries, live, tl.arange(0, WIDTH), rank, NO_MODE
    )
    tl.store(out + entries, tl.sum(product, 1), live)


@triton.jit
def scatter(
    factors: tl.tuple,
    indices: tl.tensor,
    slopes: tl.tensor,
    gradients: tl.tuple,
    count: tl.tensor,
    rank: tl.tensor,
    BLOCK: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    entries, live = _block(count, BLOCK)
    columns, slope = tl.arange(0, WIDTH), tl.load(slopes + entries, live, other=0.0)
    for mode in tl.static_range(len(factors)):
        rows = tl.load(indices + entries * len(factors) + mode, live, other=0)
        terms = _product(slope, factors, indices, entries, live, columns, rank, mode)
        _add(gradients[mode], rows, live, columns, rank, terms)


@triton.jit
def predict_sorted(
    own: tl.tensor,
    factors: tl.tuple,
    starts: tl.tensor,
    bounds: tl.tensor,
    others: tl.tensor,
    out: tl.tensor,
    count: tl.tensor,
    rank: tl.tensor,
    BLOCK: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    entries, live = _block(count, BLOCK)
    columns = tl.arange(0, WIDTH)
    current = _gather(own, _rows(starts, bounds, entries), live, columns, rank)
    design = _product(_ones(entries, own), factors, others, entries, live, columns, rank, NO_MODE)
    tl.store(out + entries, tl.sum(current * design, 1), live)


@triton.jit
def least_squares(
    own: tl.tensor,
    factors: tl.tuple,
    starts: tl.tensor,
    bounds: tl.tensor,
    others: tl.tensor,
    values: tl.tensor,
    weights: tl.tensor,
    background: tl.tensor,
    costs: tl.tensor,
    own_gradient: tl.tensor,
    gradients: tl.tuple,
    count: tl.tensor,
    rank: tl.tensor,
    BLOCK: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    """Each block's cost goes to its place in `costs`. Either kind of gradient may be None."""
    entries, live = _block(count, BLOCK)
    columns, rows, share = tl.arange(0, WIDTH), _rows(starts, bounds, entries), tl.load(background)
    current = _gather(own, rows, live, columns, rank)
    design = _product(_ones(entries, own), factors, others, entries, live, columns, rank, NO_MODE)
    prediction = tl.sum(current * design, 1)
    residual = prediction - tl.load(values + entries, live, other=0.0)
    slope = _weights(weights, entries, live, own) * residual
    twice = slope.to(tl.float64) * residual - prediction.to(tl.float64) * prediction * share
    tl.store(costs + tl.program_id(0), tl.sum(twice, 0) / 2)

    slope -= share * prediction
    if own_gradient is not None:
        row = tl.min(rows, 0)
        if row == tl.max(
            rows, 0
        ):  # the common case, in which all would otherwise queue for the same addresses
            total = tl.sum(slope[:, None] * design, 0).to(own_gradient.dtype.element_ty)
            tl.atomic_add(own_gradient + row * rank + columns, total, columns < rank, sem="relaxed")
        else:
            _add(own_gradient, rows, live, columns, rank, slope[:, None] * design)
    if gradients is not None:
        for mode in tl.static_range(len(factors)):
            targets = tl.load(others + entries * len(factors) + mode, live, other=0)
            terms = current * _product(slope, factors, others, entries, live, columns, rank, mode)
            _add(gradients[mode], targets, live, columns, rank, terms)


@triton.jit
def gram_matrices(
    factors: tl.tuple,
    cuts: tl.tensor,
    slots: tl.tensor,
    others: tl.tensor,
    weights: tl.tensor,
    background: tl.tensor,
    gram: tl.tensor,
    rank: tl.tensor,
    BLOCK: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """Program (s, i, j) adds entries cuts[s]:cuts[s + 1], of one row, to tile (i, j) of gram[slots[s]]."""
    first, last = tl.load(cuts + tl.program_id(0)), tl.load(cuts + tl.program_id(0) + 1)
    if first < last:
        down, across = (
            tl.program_id(1) * TILE + tl.arange(0, TILE),
            tl.program_id(2) * TILE + tl.arange(0, TILE),
        )
        tile = tl.zeros((TILE, TILE), gram.dtype.element_ty)
        while first < last:
            entries = first + tl.arange(0, BLOCK)
            live = entries < last
            curvature = _weights(weights, entries, live, gram) - tl.load(background)
            left = _product(curvature, factors, others, entries, live, down, rank, NO_MODE)
            right = _product(_ones(entries, gram), factors, others, entries, live, across, rank, NO_MODE)
            # The default, TF32, keeps three digits: too few for normal equations.
            tile = tl.dot(
                tl.trans(left), right, tile, input_precision="ieee", out_dtype=gram.dtype.element_ty
            )
            first += BLOCK
        _add(gram, tl.load(slots + tl.program_id(0)) * rank + down, down < rank, across, rank, tile)
