"""Batches of small linear systems."""

import torch
from torch import Tensor

_LARGEST_BATCHED = 96  # from about 150 unknowns, MKL's batched LU can hang when it has several threads


def solve_each(systems: Tensor, targets: Tensor) -> Tensor:
    """The solution of each (R, R) system for its (R,) target, differentiably and without a check."""
    if torch.onnx.is_in_onnx_export():
        return _eliminated(systems, targets)
    if systems.is_cpu and systems.shape[-1] > _LARGEST_BATCHED and len(systems):
        return torch.stack([torch.linalg.solve_ex(*each)[0] for each in zip(systems, targets)])
    return torch.linalg.solve_ex(systems, targets[..., None])[0][..., 0]


def _eliminated(systems: Tensor, targets: Tensor) -> Tensor:
    """Gauss-Jordan elimination, as ONNX has no solver. Positive definite systems need no pivoting."""
    rows = torch.cat([systems, targets[..., None]], dim=-1)
    for place, unit in enumerate(torch.eye(systems.shape[-1], dtype=rows.dtype, device=rows.device)):
        pivot_row = rows[..., place, :] / rows[..., place, place, None]
        rows = rows - (rows[..., place] - unit)[..., None] * pivot_row[..., None, :]
    return rows[..., -1]
