"""An optimizer's update as a CUDA graph, under rates that change from step to step."""

from collections.abc import Callable, Hashable, Sequence

import torch
from torch import Tensor

from .._base.capture import Graphs, can_capture

Rates = Sequence[Sequence[float]] | Tensor  # a few numbers for each group of parameters


class ReplayedUpdate:
    """The graph reads its rates from memory. It serves for as long as the gradients stay where they are."""

    def __init__(self) -> None:
        self._graphs: Graphs[None] = Graphs()
        self._rates = torch.empty(0, device="cpu")

    def __call__(
        self, update: Callable[[Rates], None], rates: Rates, tensors: Sequence[Tensor], fixed: Hashable
    ) -> None:
        """`tensors` are all that the update reads and writes, and `fixed` the other numbers that it uses."""
        device = tensors[0].device
        if not can_capture(device):
            update(rates)
            return
        given = torch.tensor(rates, dtype=torch.promote_types(tensors[0].dtype, torch.float32), device="cpu")
        if (self._rates.shape, self._rates.device) != (given.shape, device):
            self._rates = torch.empty_like(given, device=device)
        self._rates.copy_(given, non_blocking=True)
        key = fixed, self._rates.data_ptr(), *((each.data_ptr(), each.numel()) for each in tensors)
        self._graphs(key, lambda: update(self._rates), device)
