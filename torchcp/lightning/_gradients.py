"""What Lightning does for dense gradients only, and for learning rates that are alike in all groups."""

import contextlib
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor
from torch.optim import Optimizer


def clip(parameters: Iterable[Tensor], limit: float, *, by_norm: bool) -> None:
    """Clip sparse and dense gradients alike, by their joint norm or element by element."""
    stored = []
    for parameter in parameters:
        if parameter.grad is not None and parameter.grad.is_sparse:
            parameter.grad = parameter.grad.coalesce()
        if parameter.grad is not None:
            stored.append(parameter.grad.values() if parameter.grad.is_sparse else parameter.grad)
    scale = (limit / (torch.nn.utils.get_total_norm(stored) + 1e-6)).clamp(max=1)
    for values in stored:
        values.mul_(scale) if by_norm else values.clamp_(-limit, limit)


@contextlib.contextmanager
def rates_as_shares(optimizer: Optimizer) -> Iterator[None]:
    """Read the rates that `lr_find` tries as shares of each parameter's size, as `learning_rate` is read."""
    rates = [group["lr"] for group in optimizer.param_groups]
    for group in optimizer.param_groups:
        group["lr"] *= group.get("size", 1.0)
    try:
        yield
    finally:
        for group, rate in zip(optimizer.param_groups, rates):
            group["lr"] = rate
