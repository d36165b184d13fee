"""What lists need in a graph for `torch.export` or `torch.compile`, where no size may depend on a value."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor


def seen_in_graph(
    queries: Tensor, entries: Tensor, mode: int, by: Sequence[int], shape: Sequence[int]
) -> Tensor:
    """Which items each query has seen, of shape (B, items). An entry with index -1 matches nothing."""
    modes = [*by, mode]
    if math.prod(shape[other] for other in modes) >= 2**63:
        raise ValueError("the tensor has too many cells to export exclude; name fewer modes in seen_by")
    strides = [math.prod(shape[later] for later in modes[place + 1 :]) for place in range(len(modes))]
    keys = sum(entries[:, other] * stride for other, stride in zip(modes, strides))
    keys = torch.where((entries[:, modes] >= 0).all(1), keys, -1).sort().values
    cells = torch.arange(shape[mode], device=queries.device).expand(queries.shape[0], -1)
    for other, stride in zip(by, strides):
        cells = cells + queries[:, other, None] * stride
    places = torch.searchsorted(keys, cells.contiguous()).clamp(max=keys.shape[0] - 1)
    return (keys[places] == cells) & (queries[:, list(by)] >= 0).all(1, keepdim=True)
