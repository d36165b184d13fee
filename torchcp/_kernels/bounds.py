"""The check of indices, in forms that survive PyTorch's compilers and transforms.

Left to themselves, compiled lookups wrap a negative index around, and abort the process on one past the
end if they are threaded.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._base.arguments import check_range
from .._base.deferred import is_deferred
from .dispatch import traced, transformed


def checked(indices: Tensor, tables: Sequence[Tensor]) -> Tensor:
    """The (Q, N) indices, such that using them fails unless each is a row of its mode's table."""
    sizes = [table.shape[0] for table in tables]
    if not (traced(indices) or is_deferred() or indices.is_cuda):
        check_range(indices, sizes)
        return indices
    if transformed():
        return _inside(indices, sizes)
    # Standard operators only, so that an exported program runs without this package.
    outside = torch.stack([rows >= size for rows, size in zip(indices.unbind(1), sizes)], 1) | (indices < 0)
    message = "an index is out of range; indices are zero-based, never negative"
    torch._assert_async(~outside.any(), message)  # noqa: SLF001 (the only assertion that survives tracing)
    # A compiler may put the lookups before the assertion.
    return indices.masked_fill(outside, 0) if torch.compiler.is_compiling() else indices


@torch.library.custom_op("torchcp::indices_inside", mutates_args=())
def _inside(indices: Tensor, sizes: list[int]) -> Tensor:
    """An operator, because `vmap` allows neither assertions nor a look at its tensors' values."""
    check_range(indices.reshape(-1, len(sizes)), sizes)
    return indices.clone()


@_inside.register_fake
def _(indices: Tensor, sizes: list[int]) -> Tensor:
    return torch.empty_like(indices)


@_inside.register_vmap
def _(info: Any, dimensions: tuple[int, Any], indices: Tensor, sizes: list[int]) -> tuple[Tensor, int]:
    return _inside(indices.movedim(dimensions[0], 0), sizes), 0
