"""The parts of a model, as kernels and solvers need them, and the moves that they make on them."""

import copy
from collections.abc import Mapping
from typing import TypeVar

import torch
from torch import Tensor, nn

from ..data._labels import Labels
from ._constraints import checked_nonnegative
from ._plain import Factorised, core_of, innermost

Module = TypeVar("Module", bound=nn.Module)


def kernel_factors(model: Factorised, first: int = 0) -> list[Tensor]:
    """The whole model as factors of a CP model without biases, which is what kernels see.

    A mode's bias is one more component, with ones in the other modes. That of mode `first` comes
    directly after the true components, so that all that this mode may change is side by side.
    """
    factors = list(model.factors)
    if model.biases is None or model.offset is None:
        return factors
    order, columns = len(factors), []
    for mode, (factor, bias) in enumerate(zip(factors, model.biases)):
        place = (mode - first) % order
        own = bias + model.offset if place == order - 1 else bias
        before, after = (factor.new_ones(factor.shape[0], count) for count in (place, order - 1 - place))
        columns.append(torch.cat([factor, before, own[:, None], after], dim=1))
    return columns


def bias_parameters(model: Factorised) -> list[Tensor]:
    """Each mode's biases and then the offset, or nothing."""
    return [] if model.biases is None or model.offset is None else [*model.biases, model.offset]


def is_bounded(model: Factorised, mode: int) -> bool:
    """Whether a mode's factor is kept at or above zero."""
    return mode in model.nonnegative if isinstance(model.nonnegative, tuple) else bool(model.nonnegative)


def graph_weights(model: Factorised) -> Mapping[str, Tensor]:
    """The vectors d of the modes that have a graph, under the keys `str(mode)`."""
    return getattr(model, "graph_weights", {})


def name_modes(model: Factorised, labels: Labels | None) -> None:
    """Replace the names in `nonnegative` by the numbers that they have in these labels."""
    if isinstance(model.nonnegative, tuple) and isinstance(model.nonnegative[-1], str):
        names = None if labels is None else labels.names
        model.nonnegative = checked_nonnegative(model.nonnegative, len(model.factors), names)


def bounded_parameters(model: nn.Module) -> list[Tensor]:
    """All that are kept at or above zero, in one of the package's models or in any that a module holds."""
    bounded: list[Tensor] = []
    parts = [part for part in model.modules() if isinstance(part, Factorised)]
    for part in parts:
        name_modes(part, part.labels)
        bounded += [factor for mode, factor in enumerate(part.factors) if is_bounded(part, mode)]
        bounded += graph_weights(part).values()
    return bounded


@torch.no_grad()
def clip_to_bounds(model: nn.Module) -> None:
    for parameter in bounded_parameters(model):
        if parameter.requires_grad:
            parameter.clamp_(min=0)


def project(model: nn.Module) -> None:
    """After a gradient step, call the model's own `project_`, and clip any models that it holds."""
    own = innermost(model)
    getattr(own, "project_", lambda: None)()
    if core_of(model) is not model:
        clip_to_bounds(model)


def rescale(model: Factorised, mode: int, scales: Tensor) -> None:
    """Multiply the columns of one factor. The model of its graph stays as it is."""
    model.factors[mode].detach().mul_(scales)
    if str(mode) in graph_weights(model):
        graph_weights(model)[str(mode)].detach().div_(scales.square())


def reorder(model: Factorised, order: Tensor) -> None:
    """Put the components in this order."""
    for parameter in (*model.factors, *graph_weights(model).values()):
        parameter.detach().copy_(parameter.detach()[..., order])


def model_copy(model: Module) -> Module:
    """A copy with its own parameters. It shares the labels, which never change and may be large."""
    labels = getattr(model, "labels", None)
    return copy.deepcopy(model, {} if labels is None else {id(labels): labels})


def floating(device: torch.device | str | None, dtype: torch.dtype | None) -> Tensor:
    """An empty tensor that a model's parameters are to be like."""
    like = torch.empty(0, device=device, dtype=dtype)
    if not like.is_floating_point():
        raise TypeError(f"dtype must be a floating-point type, such as torch.float32, got {dtype}")
    return like


def zeroed(model: Module, device: torch.device | str | None) -> Module:
    """Give a model that was built on the meta device, which draws nothing, parameters of zero."""
    # `to_empty` would import the compiler, which takes a second.
    model._apply(lambda meta: torch.zeros(meta.shape, dtype=meta.dtype, device=device))  # noqa: SLF001
    return model
