"""Adam on the rows that a batch has used."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._base.records import Record


class SparseAdam(torch.optim.SparseAdam):
    """PyTorch's steps and state. That one sorts each gradient's rows, and waits to learn how many there are."""

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            value = None if closure is None else closure()
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    self._update(parameter, parameter.grad, group)
        return value

    def _update(self, parameter: Tensor, gradient: Tensor, group: Record) -> None:
        state = self.state[parameter]
        if not state:
            state.update(step=0, exp_avg=torch.zeros_like(parameter), exp_avg_sq=torch.zeros_like(parameter))
        state["step"] += 1
        tables = [torch.atleast_1d(each) for each in (parameter, state["exp_avg"], state["exp_avg_sq"])]
        rows, sums = _by_rows(gradient)
        own, mean, square = (table.index_select(0, rows) for table in tables)
        momentum, memory = group["betas"]
        mean.lerp_(sums, 1 - momentum)
        square.lerp_(sums.square_(), 1 - memory)
        size = group["lr"] * math.sqrt(1 - memory ** state["step"]) / (1 - momentum ** state["step"])
        own.addcdiv_(mean, square.sqrt().add_(group["eps"]), value=-size)
        for table, new in zip(tables, (own, mean, square)):
            table.index_copy_(0, rows, new)  # a row that is listed twice gets the same numbers twice


def _by_rows(gradient: Tensor) -> tuple[Tensor, Tensor]:
    """The rows that a sparse gradient lists, perhaps more than once, and at each listing the row's whole sum."""
    values = gradient._values()  # noqa: SLF001 (the public form must be sorted first)
    if gradient.ndim == 0:
        return values.new_zeros(1, dtype=torch.int64), values.sum()[None]
    rows = gradient._indices()[0]  # noqa: SLF001
    # Of the listings of a row, any one collects for all. The table's other places are never touched.
    listings = torch.arange(len(rows), device=rows.device)
    collectors = rows.new_empty(len(gradient)).index_copy_(0, rows, listings).index_select(0, rows)
    return rows, torch.zeros_like(values).index_add_(0, collectors, values).index_select(0, collectors)
