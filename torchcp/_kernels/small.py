"""The primitives for small problems on a CPU, which would never repay loading a compiler."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from .._base import check_range
from . import reference
from .layout import Layout
from .reference import (
    conjugate_rows,
    draw_rows,
    least_squares,
    predict_sorted,
    row_gradients,
    solve_rows,
    sort,
)

__all__ = [
    "conjugate_rows",
    "draw_rows",
    "least_squares",
    "predict",
    "predict_sorted",
    "row_gradients",
    "row_systems",
    "scatter",
    "solve_rows",
    "sort",
]

_MOST_PADDING = 32  # places for each entry


def predict(factors: Sequence[Tensor], indices: Tensor) -> Tensor:
    check_range(indices, [len(factor) for factor in factors])
    return reference.predict([factor.detach() for factor in factors], indices)


def scatter(factors: Sequence[Tensor], indices: Tensor, slopes: Tensor) -> list[Tensor]:
    check_range(indices, [len(factor) for factor in factors])
    return reference.scatter(factors, indices, slopes)


def row_systems(factors: Sequence[Tensor], layout: Layout) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """With every row padded to the longest, all Gram matrices are one batched product."""
    starts, rank = layout.starts.numpy(), factors[0].shape[1]
    counts = np.diff(starts)
    if not 0 < layout.rows * counts.max() <= _MOST_PADDING * len(layout):
        yield from reference.row_systems(factors, layout)
        return
    offsets = np.arange(counts.max())
    places, inside = np.minimum(starts[:-1, None] + offsets, len(layout) - 1), offsets < counts[:, None]
    own, rest = layout.apart([factor.detach().numpy() for factor in factors])
    others = layout.others.numpy().take(places, 0)
    designs = rest[0].take(others[..., 0], 0)
    for mode in range(1, len(rest)):
        designs *= rest[mode].take(others[..., mode], 0)
    designs.reshape(-1, rank)[np.flatnonzero(~inside)] = 0
    batch, values = torch.from_numpy(designs), torch.from_numpy(layout.values.detach().numpy()[places])
    predictions = batch.bmm(torch.from_numpy(own)[:, :, None])[:, :, 0]
    slopes, weighted = predictions - values, batch
    if layout.weights is not None or layout.background:
        weights = torch.ones_like(values) if layout.weights is None else layout.weights[places]
        slopes = slopes * weights - layout.background * predictions
        weighted = batch * (weights - layout.background)[:, :, None]
    gradients = slopes[:, None].bmm(batch)[:, 0]
    for rows in layout.blocks(rank):
        yield rows, batch[rows].mT.bmm(weighted[rows]), gradients[rows]
