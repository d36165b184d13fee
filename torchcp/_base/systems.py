"""Batches of small linear systems."""

import torch
from torch import Tensor

_LARGEST_BATCHED = 96  # from about 150 unknowns, MKL's batched LU can hang when it has several threads


def solve_each(systems: Tensor, targets: Tensor) -> Tensor:
    """The solution of each (R, R) system for its (R,) target, differentiably and without a check."""
    if systems.is_cpu and systems.shape[-1] > _LARGEST_BATCHED and len(systems):
        return torch.stack([torch.linalg.solve_ex(*each)[0] for each in zip(systems, targets)])
    return torch.linalg.solve_ex(systems, targets[..., None])[0][..., 0]
