"""Adam on the rows that a batch has used."""

# ruff: noqa: SLF001 (the public parts of a sparse tensor exist only once it is sorted)

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._base.records import Record
from ._replayed import Rates, ReplayedUpdate


class SparseAdam(torch.optim.SparseAdam):
    """PyTorch's steps and state. That one sorts each gradient's rows, and waits to learn their number."""

    @functools.cached_property
    def _replayed(self) -> ReplayedUpdate:
        return ReplayedUpdate()

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            value = None if closure is None else closure()
        moved = [(p, group) for group in self.param_groups for p in group["params"] if p.grad is not None]

        def update(rates: Rates) -> None:
            for (parameter, group), (rate,) in zip(moved, rates):
                self._update(parameter, parameter.grad, group, rate)

        if moved:
            rates = [[self._count_step(*each)] for each in moved]
            tensors = [
                each
                for p, _ in moved
                for each in (p, self.state[p]["exp_avg"], p.grad._indices(), p.grad._values())
            ]
            self._replayed(
                update, rates, tensors, tuple((*group["betas"], group["eps"]) for _, group in moved)
            )
        return value

    def _count_step(self, parameter: Tensor, group: Record) -> float:
        """The parameter's rate in this step."""
        state = self.state[parameter]
        if not state:
            state.update(step=0, exp_avg=torch.zeros_like(parameter), exp_avg_sq=torch.zeros_like(parameter))
        state["step"] += 1
        momentum, memory = group["betas"]
        return group["lr"] * math.sqrt(1 - memory ** state["step"]) / (1 - momentum ** state["step"])

    def _update(self, parameter: Tensor, gradient: Tensor, group: Record, rate: float | Tensor) -> None:
        state = self.state[parameter]
        tables = [torch.atleast_1d(each) for each in (parameter, state["exp_avg"], state["exp_avg_sq"])]
        rows, sums = _by_rows(gradient)
        own, mean, square = (table.index_select(0, rows) for table in tables)
        momentum, memory = group["betas"]
        mean.lerp_(sums, 1 - momentum)
        square.lerp_(sums.square_(), 1 - memory)
        own.addcdiv_(mean * rate, square.sqrt().add_(group["eps"]), value=-1)
        for table, new in zip(tables, (own, mean, square)):
            table.index_copy_(0, rows, new)  # a row that is listed twice gets the same numbers twice


def _by_rows(gradient: Tensor) -> tuple[Tensor, Tensor]:
    """The rows that a sparse gradient lists, perhaps more than once, and at each listing the row's sum."""
    values = gradient._values()
    if gradient.ndim == 0:
        return values.new_zeros(1, dtype=torch.int64), values.sum()[None]
    rows = gradient._indices()[0]
    # Of the listings of a row, any one collects for all. The table's other places are never touched.
    listings = torch.arange(len(rows), device=rows.device)
    collectors = rows.new_empty(len(gradient)).index_copy_(0, rows, listings).index_select(0, rows)
    return rows, torch.zeros_like(values).index_add_(0, collectors, values).index_select(0, collectors)
