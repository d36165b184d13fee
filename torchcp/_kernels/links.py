"""The strongest links of each row, from runs of a sequence: the largest terms of a sparse product."""

import torch
from torch import Tensor

_FEW = 1 << 20  # terms and cells, up to which a dense table is done before a compiler would be loaded


def strongest_links(
    starts: Tensor, runs: Tensor, weights: Tensor, sequence: Tensor, scales: Tensor, decay: float, width: int
) -> tuple[Tensor, Tensor]:
    """For each row, the `width` items with the largest sums, and those sums. All is on the CPU.

    Row i owns the runs `starts[i]:starts[i + 1]`. Run r adds `weights[r] decay^j scales[item]` to the item
    at `sequence[runs[r, 0] + j]`, up to the place `runs[r, 1]`. Weights and scales must be positive.

    Returns:
        Items (int32) and sums (float32) of shape (rows, width), largest first. Spare places have sum 0.
    """
    lengths, rows = (runs[:, 1] - runs[:, 0]).clamp(min=0).long(), len(starts) - 1
    if int(lengths.sum()) + rows * len(scales) > _FEW:
        from .cpu.links import linked  # which loads Numba

        return linked(starts, runs, weights, sequence, scales, decay, width)
    owners = torch.repeat_interleave(lengths)
    steps = torch.arange(len(owners), device="cpu") - (lengths.cumsum(0) - lengths)[owners]
    cells = torch.repeat_interleave(starts.diff())[owners].long(), sequence[runs[owners, 0] + steps].long()
    terms = weights[owners].double() * decay ** steps.double() * scales[cells[1]]
    table = terms.new_zeros(rows, max(len(scales), width)).index_put_(cells, terms, accumulate=True)
    sums, items = table.float().topk(width)
    return (items * (sums > 0)).int(), sums
