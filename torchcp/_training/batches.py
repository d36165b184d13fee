"""Batches of entries, in the forms in which loaders give them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

Columns = tuple[Tensor, Tensor, Tensor | None]  # indices, values and weights


class Batch(NamedTuple):
    """What a step gets: indices of shape (B, N), and values and weights of shape (B,) or None.

    Examples:
        >>> import torch
        >>> indices, values, weights = Batch(torch.tensor([[0, 2]]), torch.tensor([4.5]))
    """

    indices: Tensor
    values: Tensor | None = None
    weights: Tensor | None = None


class BatchError(TypeError):
    """A batch does not hold entries."""


def as_batch(batch: object) -> Batch:
    """The entries in what a loader has given: `(indices, values[, weights])`, or a mapping of those names."""
    parts = [batch.get(name) for name in Batch._fields] if isinstance(batch, Mapping) else batch
    if isinstance(parts, list | tuple) and len(parts) in (2, 3):
        indices, values, weights = (*parts, None)[:3]
        if isinstance(indices, list | tuple) and indices and all(_is_column(each) for each in indices):
            indices = torch.stack(list(indices), dim=-1)  # a tuple of coordinates, collated
        if isinstance(indices, Tensor) and indices.ndim == 2 and not indices.is_floating_point():
            shapes = ((len(indices),), (len(indices), 1))
            numbers: list[Any] = [values] if weights is None else [values, weights]
            if all(isinstance(column, Tensor) and column.shape in shapes for column in numbers):
                return Batch(indices, *(column.reshape(-1) for column in numbers))
    raise BatchError(
        "a batch must be (indices, values) or (indices, values, weights), with integer indices of shape "
        f"(B, N) and the others of shape (B,), got {_outline(batch)}; stack the modes' columns in one tensor"
    )


def indices_of(batch: Any) -> Any:
    if isinstance(batch, Mapping) and "indices" in batch:
        return batch["indices"]
    return batch[0] if isinstance(batch, list | tuple) else batch


def _is_column(item: object) -> bool:
    return isinstance(item, Tensor) and item.ndim == 1


def _outline(item: object) -> str:
    if isinstance(item, list | tuple):
        return f"({', '.join(map(_outline, item[:6]))})"
    return f"{str(item.dtype)[6:]} {tuple(item.shape)}" if isinstance(item, Tensor) else type(item).__name__
