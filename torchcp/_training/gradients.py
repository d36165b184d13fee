"""Sparse and dense gradients alike, on their way to an optimizer; and learning rates in units."""

from collections.abc import Iterable

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._base.shards import Shards


def average_gradients(parameters: Iterable[Tensor], shards: Shards) -> None:
    """Replace each gradient by its mean over the ranks. Sparse ones stay sparse."""
    if not shards.active:
        return
    for parameter in parameters:
        gradient = parameter.grad
        if gradient is not None:
            summed = shards.sum_sparse(gradient) if gradient.is_sparse else shards.sum(gradient)
            parameter.grad = summed / shards.processes


def densify_gradients(parameters: Iterable[Tensor]) -> None:
    """For Adam, which takes no sparse ones, where a network has sparse embeddings beside other layers."""
    for parameter in parameters:
        if parameter.grad is not None and parameter.grad.is_sparse:
            parameter.grad = parameter.grad.to_dense()


def clip_gradients(parameters: Iterable[Tensor], limit: float, *, by_norm: bool) -> None:
    """By their joint norm, or element by element."""
    stored = []
    for parameter in parameters:
        if parameter.grad is not None and parameter.grad.is_sparse:
            parameter.grad = parameter.grad.coalesce()
        if parameter.grad is not None:
            stored.append(parameter.grad.values() if parameter.grad.is_sparse else parameter.grad)
    scale = (limit / (torch.nn.utils.get_total_norm(stored) + 1e-6)).clamp(max=1)
    for values in stored:
        if by_norm:
            values.mul_(scale)
        else:
            values.clamp_(-limit, limit)


def in_units(optimizer: Optimizer) -> Optimizer:
    """The optimizer, made to step at each group's "lr" times its "unit".

    Between steps "lr" is then a plain number, which a scheduler or a tuner may set for all groups alike.
    """
    optimizer.register_step_pre_hook(_apply_units)
    optimizer.register_step_post_hook(_remove_units)
    return optimizer


def _apply_units(optimizer: Optimizer, *_: object) -> None:
    for group in optimizer.param_groups:
        group["lr"] = group.setdefault("share", group["lr"]) * group.get("unit", 1.0)


def _remove_units(optimizer: Optimizer, *_: object) -> None:
    for group in optimizer.param_groups:
        group["lr"] = group.pop("share", group["lr"])
