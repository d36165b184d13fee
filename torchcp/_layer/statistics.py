"""A module whose buffers are statistics of the data."""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn


class Statistics(nn.Module):
    """They stay in single precision when the layer is cast to half, in which they would overflow."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def converted(tensor: Tensor) -> Tensor:
            result = fn(tensor)
            narrowed = result.is_floating_point() and result.dtype.itemsize < 4
            return tensor.to(result.device, torch.float32) if narrowed else result

        return super()._apply(converted, recurse)
