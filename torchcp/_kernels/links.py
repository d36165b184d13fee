"""The strongest links of each row, from runs of a sequence: the largest terms of a sparse product."""

import torch
from torch import Tensor

from .._base.precision import wide

_FEW = 1 << 20  # terms and cells, up to which a dense table is done before a compiler would be loaded
_DEVICE_TERMS, _DEVICE_CELLS = 1 << 27, 1 << 34  # up to which a device's dense tables beat the CPU's heaps
_BLOCK = 1 << 26  # cells of one table


def strongest_links(
    starts: Tensor, runs: Tensor, weights: Tensor, sequence: Tensor, scales: Tensor, decay: float, width: int
) -> tuple[Tensor, Tensor]:
    """For each row, the `width` items with the largest sums, and those sums.

    Row i owns the runs `starts[i]:starts[i + 1]`. Run r adds `weights[r] decay^j scales[item]` to the item
    at `sequence[runs[r, 0] + j]`, up to the place `runs[r, 1]`. Weights and scales must be positive.

    Returns:
        Items (int32) and sums (float32) of shape (rows, width), largest first. Spare places have sum 0.
    """
    lengths, rows = (runs[:, 1] - runs[:, 0]).clamp(min=0).long(), len(starts) - 1
    terms, cells = int(lengths.sum()), rows * len(scales)
    if terms + cells > _FEW if starts.is_cpu else terms > _DEVICE_TERMS or cells > _DEVICE_CELLS:
        from .cpu.links import linked  # which loads Numba

        items, sums = linked(
            starts.cpu(), runs.cpu(), weights.cpu(), sequence.cpu(), scales.cpu(), decay, width
        )
        return items.to(starts.device), sums.to(starts.device)
    parts, step = [], max(_BLOCK // len(scales), 1)
    for top in range(0, rows, step):
        own = starts[top : top + step + 1]
        block = slice(*own[[0, -1]].tolist())
        counts = lengths[block]
        owners = torch.repeat_interleave(counts)
        steps = torch.arange(len(owners), device=owners.device) - (counts.cumsum(0) - counts)[owners]
        items = sequence[runs[block, 0][owners] + steps].long()
        added = wide(weights[block][owners]) * decay ** wide(steps.float()) * scales[items]
        table = added.new_zeros(len(own) - 1, max(len(scales), width))
        table.index_put_((torch.repeat_interleave(own.diff())[owners].long(), items), added, accumulate=True)
        parts.append(table.float().topk(width))
    sums, items = (torch.cat(column) for column in zip(*parts))
    return (items * (sums > 0)).int(), sums
