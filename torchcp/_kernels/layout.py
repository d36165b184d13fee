"""What the primitives are given: entries sorted by one mode, and the other terms of their rows."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")

_BLOCK_NUMBERS = 1 << 20  # the Gram matrices of one block of rows stay in the cache
_DEVICE_BLOCK_NUMBERS = 1 << 26  # elsewhere a launch is dear, and only memory bounds a block


def padded_width(rank: int) -> int:
    step = 8 if rank <= 8 else 16 if rank <= 96 else 32
    return -(-rank // step) * step


def row_blocks(rows: int, rank: int, like: Tensor) -> Iterator[slice]:
    """Ranges of rows whose Gram matrices together take a bounded amount of memory."""
    step = max(64, (_BLOCK_NUMBERS if like.is_cpu else _DEVICE_BLOCK_NUMBERS) // max(rank, 8) ** 2)
    return (slice(first, min(first + step, rows)) for first in range(0, rows, step))


class SharedSystem(NamedTuple):
    """What is added to the equations that the entries give each row, and how to precondition the sum.

    Attributes:
        gradient: Shape (I, R).
        curvature: A diagonal of the Hessian for each row, or one for all: shape (I, R) or (1, R).
        shared: A further Hessian for every row, which adds its product with the row to the gradient; or None.
        inverse: Near that of a row's whole Hessian. A column in which it is zero does not move.
        share, diagonal: In the other columns, shared = share (inverse^-1 - diag(diagonal)). So the product of
            `shared` with a preconditioned vector needs no matrix.
    """

    gradient: Tensor
    curvature: Tensor
    shared: Tensor | None
    inverse: Tensor
    share: float
    diagonal: Tensor


class Pieces(NamedTuple):
    """The entries of a layout in ranges, each within one row."""

    table: Tensor  # (P, 3) int64: each piece's row, its first entry and the end of its entries
    host_starts: Tensor  # (rows + 1,) on the CPU: row i has the pieces starts[i]:starts[i + 1]

    def span(self, rows: slice) -> tuple[int, int]:
        return int(self.host_starts[rows.start]), int(self.host_starts[rows.stop])


@dataclass(frozen=True, eq=False)
class Layout:
    """Entries grouped by their index in `mode`, which is called their row.

    With prediction p, value y and weight w, an entry costs (w (p - y)^2 - background p^2) / 2.
    The background is the weight with which the caller counts every cell, listed or not, as a zero
    through Gram matrices; a listed entry takes its own share of that back.
    """

    mode: int
    starts: Tensor  # (rows + 1,) int64: row i owns the entries starts[i]:starts[i + 1]
    host_starts: Tensor  # the same on the CPU, where reading it does not wait for the device
    others: Tensor  # (Q, N - 1) int32: the indices in the other modes, in order
    values: Tensor  # (Q,)
    weights: Tensor | None  # (Q,)
    background: float = 0.0
    cache: dict[Hashable, Any] = field(default_factory=dict, repr=False)  # shared by all with these `starts`

    def __len__(self) -> int:
        return self.values.shape[0]

    @property
    def rows(self) -> int:
        return self.starts.shape[0] - 1

    def apart(self, per_mode: Sequence[T]) -> tuple[T, list[T]]:
        """The item of this layout's mode, and those of the other modes."""
        return per_mode[self.mode], [item for mode, item in enumerate(per_mode) if mode != self.mode]

    def with_rows(self, factors: Sequence[Tensor], rows: Tensor) -> list[Tensor]:
        """The factors with another for this layout's mode."""
        return [rows if mode == self.mode else factor for mode, factor in enumerate(factors)]

    def pieces(self, most: int) -> Pieces:
        """Pieces of at most so many entries. Only the first call waits for the device."""
        if most not in self.cache:
            counts = (self.starts.diff() + most - 1) // most
            starts = torch.nn.functional.pad(counts.cumsum(0), (1, 0))
            host_starts = starts.cpu()
            numbers = torch.arange(int(host_starts[-1]), device=starts.device)
            rows = torch.searchsorted(starts[1:], numbers, right=True)
            firsts = self.starts[rows] + (numbers - starts[rows]) * most
            table = torch.stack([rows, firsts, (firsts + most).minimum(self.starts[rows + 1])], dim=1)
            self.cache[most] = Pieces(table, host_starts)
        return self.cache[most]

    def blocks(self, rank: int) -> Iterator[slice]:
        return row_blocks(self.rows, rank, self.values)

    def span(self, rows: slice) -> tuple[int, int]:
        """The range of entries that some rows own."""
        return int(self.host_starts[rows.start]), int(self.host_starts[rows.stop])

    def row_of(self, first: int, last: int) -> Tensor:
        """The row of each of a range of entries."""
        places = torch.arange(first, last, device=self.starts.device)
        return torch.searchsorted(self.starts[1:], places, right=True, out_int32=True)

    def indices(self, first: int = 0, last: int | None = None) -> Tensor:
        """The full coordinates of a range of entries, shape (entries, N)."""
        others = self.others[first:last]
        rows = self.row_of(first, first + others.shape[0])
        return torch.cat([others[:, : self.mode], rows[:, None], others[:, self.mode :]], dim=1)
