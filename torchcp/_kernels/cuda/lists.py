"""The largest inner products, of which only the maximum of each run of items ever reaches memory.

The k largest lie in the k runs with the largest maxima, and only those runs are scored again.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from .gather import gather
from .launch import launch, padded, programs

RUN = 64  # neighbouring items, one for each bit of a word of `banned`
_RUN = tl.constexpr(RUN)
_RUNS_OF_A_PROGRAM = 8
_QUERIES = 128  # of a program
_DEPTH = 32  # columns in one matrix product


@triton.jit
def _offered(
    scores: tl.tensor, shifts: tl.tensor, bits: tl.tensor, run: tl.tensor, size: tl.tensor
) -> tl.tensor:
    """Scores of shape (queries, RUN) with their shifts, and -inf for what is banned or is no item."""
    places = tl.arange(0, _RUN)
    items = run * _RUN + places
    if shifts is None:
        scores += tl.where(items < size, 0.0, float("-inf"))[None, :]
    else:
        scores += tl.load(shifts + items, items < size, other=float("-inf"))[None, :]
    if bits is not None:
        scores = tl.where((bits[:, None] >> places[None, :].to(tl.int64)) & 1 == 0, scores, float("-inf"))
    return scores


@triton.jit(do_not_specialize=["count", "size", "runs"])
def _run_maxima(
    queries: tl.tensor,
    items: tl.tensor,
    shifts: tl.tensor,
    banned: tl.tensor,
    maxima: tl.tensor,
    count: tl.tensor,
    size: tl.tensor,
    runs: tl.tensor,
    RANK: tl.constexpr,
    QUERIES: tl.constexpr,
    DEPTH: tl.constexpr,
    RUNS: tl.constexpr,
) -> None:
    blocks = tl.cdiv(count, QUERIES)  # neighbouring programs share their items, which so stay in the cache
    rows = (tl.program_id(0) % blocks).to(tl.int64) * QUERIES + tl.arange(0, QUERIES)
    for place in range(RUNS):
        run = (tl.program_id(0) // blocks).to(tl.int64) * RUNS + place
        own = run * _RUN + tl.arange(0, _RUN)
        live = rows < tl.where(run < runs, count, 0)
        scores = tl.zeros((QUERIES, _RUN), tl.float32)
        for depth in tl.range(0, RANK, DEPTH):
            columns = depth + tl.arange(0, DEPTH)
            left = gather(queries, rows, rows < count, columns, RANK)
            right = gather(items, own, own < size, columns, RANK)
            # Three products in TF32 on the tensor cores keep the digits of float32.
            scores = tl.dot(left, tl.trans(right), scores, input_precision="tf32x3")
        if banned is None:
            scores = _offered(scores, shifts, None, run, size)
        else:
            scores = _offered(scores, shifts, tl.load(banned + rows * runs + run, live, other=0), run, size)
        # A maximum would pass over NaN, which the caller must get to see.
        tl.store(
            maxima + rows * runs + run, tl.max(tl.where(scores == scores, scores, float("inf")), 1), live
        )


@triton.jit(do_not_specialize=["k", "size", "runs"])
def _run_scores(
    queries: tl.tensor,
    items: tl.tensor,
    shifts: tl.tensor,
    banned: tl.tensor,
    chosen: tl.tensor,
    out: tl.tensor,
    found: tl.tensor,
    k: tl.tensor,
    size: tl.tensor,
    runs: tl.tensor,
    RANK: tl.constexpr,
    DEPTH: tl.constexpr,
) -> None:
    """Each program scores one of a query's k chosen runs, in plain float32."""
    number = tl.program_id(0).to(tl.int64)
    row = number // k + tl.zeros((1,), tl.int64)
    run = tl.load(chosen + number)
    own = run * _RUN + tl.arange(0, _RUN)
    terms = tl.zeros((_RUN, DEPTH), tl.float32)
    for depth in tl.range(0, RANK, DEPTH):
        columns = depth + tl.arange(0, DEPTH)
        terms += gather(queries, row, row >= 0, columns, RANK) * gather(items, own, own < size, columns, RANK)
    if banned is None:
        scores = _offered(tl.sum(terms, 1)[None, :], shifts, None, run, size)
    else:
        scores = _offered(tl.sum(terms, 1)[None, :], shifts, tl.load(banned + row * runs + run), run, size)
    places = number * _RUN + tl.arange(0, _RUN)[None, :]
    tl.store(out + places, scores)
    tl.store(found + places, tl.where(scores == float("-inf"), -1, own[None, :]))


def best_products(
    queries: Tensor, items: Tensor, shifts: Tensor | None, k: int, banned: tuple[Tensor, Tensor] | None
) -> tuple[Tensor, Tensor]:
    """As `largest_products` in float32, without the distinct (query, item) pairs that are `banned`."""
    count, (size, rank) = len(queries), items.shape
    runs = programs(size, RUN)
    bits = None
    if banned is not None:
        rows, columns = banned
        bits = rows.new_zeros(count, runs)
        bits.view(-1).index_add_(0, rows * runs + columns // RUN, 1 << columns % RUN)
    given = queries.contiguous(), items.contiguous(), None if shifts is None else shifts.contiguous(), bits
    depth = min(max(padded(rank), 16), _DEPTH)
    block = _QUERIES if count > 16 else 16
    maxima = items.new_empty(count, runs)
    grid = (programs(count, block) * programs(runs, _RUNS_OF_A_PROGRAM),)
    constants = rank, block, depth, _RUNS_OF_A_PROGRAM
    launch(_run_maxima, grid, items, *given, maxima, count, size, runs, *constants, num_stages=1)
    chosen = maxima.topk(min(k, runs), sorted=False).indices
    scores = items.new_empty(count, chosen.shape[1] * RUN)
    found = torch.empty_like(scores, dtype=torch.int64)
    launch(
        _run_scores,
        (chosen.numel(),),
        items,
        *given,
        chosen,
        scores,
        found,
        chosen.shape[1],
        size,
        runs,
        rank,
        depth,
    )
    best, order = scores.topk(k)
    return best, found.gather(1, order)
