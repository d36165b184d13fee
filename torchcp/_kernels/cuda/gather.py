"""What all Triton kernels over factors share.

`factors` is a tuple of contiguous matrices with `rank` columns. A program takes BLOCK entries at a time, and
holds one row of WIDTH >= rank numbers for each. Entries and rows are widened to int64 before they are
multiplied, because entries x order and rows x rank can both pass 2^31.
"""

import triton
import triton.language as tl

NO_MODE = tl.constexpr(-1)


@triton.jit
def block_of(count: tl.tensor, BLOCK: tl.constexpr) -> tl.tuple:
    """This program's items of so many, and which of them exist."""
    items = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    return items, items < count


@triton.jit
def cells(rows: tl.tensor, live: tl.tensor, columns: tl.tensor, rank: tl.tensor) -> tl.tuple:
    """The offsets of some rows and columns of a matrix, and which of them exist."""
    return rows.to(tl.int64)[:, None] * rank + columns[None, :], live[:, None] & (columns < rank)[None, :]


@triton.jit
def gather(
    matrix: tl.tensor, rows: tl.tensor, live: tl.tensor, columns: tl.tensor, rank: tl.tensor
) -> tl.tensor:
    offsets, inside = cells(rows, live, columns, rank)
    return tl.load(matrix + offsets, inside, other=0.0)


@triton.jit
def product(
    factors: tl.tuple,
    indices: tl.tensor,
    entries: tl.tensor,
    live: tl.tensor,
    columns: tl.tensor,
    rank: tl.tensor,
    SKIP: tl.constexpr,
) -> tl.tensor:
    """The product of each entry's rows in all factors but the one numbered SKIP. It is 0 where not `live`."""
    result = tl.full((entries.shape[0], columns.shape[0]), 1, factors[0].dtype.element_ty)
    for mode in tl.static_range(len(factors)):
        if mode != SKIP:
            rows = tl.load(indices + entries * len(factors) + mode, live, other=0)
            result *= gather(factors[mode], rows, live, columns, rank)
    return result
