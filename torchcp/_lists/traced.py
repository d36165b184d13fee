"""What lists need in a graph for `torch.export` or `torch.compile`, where no size may depend on a value."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

_BEYOND = 2**63 - 1  # a key that no cell has


def seen_in_graph(
    queries: Tensor, entries: Tensor, mode: int, by: Sequence[int], shape: Sequence[int]
) -> Tensor:
    """Which items each query has seen, of shape (B, items). An entry with index -1 matches nothing."""
    modes, size = [*by, mode], shape[mode]
    if math.prod(shape[other] for other in modes) >= _BEYOND:
        raise ValueError("the tensor has too many cells to export exclude; name fewer modes in seen_by")
    strides = [math.prod(shape[later] for later in modes[place + 1 :]) for place in range(len(modes))]
    keys = sum(entries[:, other] * stride for other, stride in zip(modes, strides))
    keys = torch.where((entries[:, modes] >= 0).all(1), keys, _BEYOND).sort().values
    keys = pad(keys, (0, 1), value=-1)
    keys = keys.masked_fill(keys == keys.roll(1), _BEYOND).sort().values  # distinct, and led by the -1
    lowest = sum((queries[:, other] * stride for other, stride in zip(by, strides)), 0 * queries[:, 0])
    # A query's keys are among the `size` that follow the last one below them.
    places = _last_below(keys, lowest)[:, None] + torch.arange(1, size + 1, device=keys.device)
    items = keys[places.clamp(max=keys.shape[0] - 1)] - lowest[:, None]
    own = (items >= 0) & (items < size) & (queries[:, list(by)] >= 0).all(1, keepdim=True)
    return torch.zeros_like(items).scatter_add(1, items * own, own.long()) > 0


def _last_below(keys: Tensor, limits: Tensor) -> Tensor:
    """A binary search in sorted keys, written out since ONNX has none."""
    places, last = torch.zeros_like(limits), int(keys.shape[0]) - 1
    for bit in reversed(range(last.bit_length())):
        further = (places + 2**bit).clamp(max=last)
        places = further.where(keys[further] < limits, places)
    return places
