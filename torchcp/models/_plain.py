"""Whether a model is plain, so that kernels and sweeps may stand in for it, and how to ask any other."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._base.modules import Described, first_parameter, rewiring, switched, uncompiled, without_gradients
from ..data._labels import Labels
from ..data._observations import Observations

_AT_ONCE = 1 << 16  # entries in one call of a network that is only asked
_OWN_PARAMETERS = ("factors.", "biases.", "offset", "graph_weights.")


class Factorised(Described):
    """`CP` and its kin, whose `forward` is a formula in their `factors`."""

    factors: nn.ParameterList
    nonnegative: bool | tuple[int | str, ...]
    labels: Labels | None
    biases: nn.ParameterList | None
    offset: nn.Parameter | None

    def comparable_factors(self) -> list[Tensor]:
        return list(self.factors)

    def table_models(self) -> Mapping[str, nn.Module]:
        """For coupled tables the model of each, and for a single tensor nothing."""
        return {}


class Holder:
    """A module that adds to the one in its attribute `model`, whose factors still bear penalties."""

    model: nn.Module


def core_of(model: nn.Module) -> Any:
    """The `CP` or `CoupledCP` that the model is or extends, or None for a module of another kind."""
    model = innermost(model)
    return model if isinstance(model, Factorised) else None


def described(model: nn.Module) -> Described | None:
    """The model of the package's that this is or extends, or None for a module of another kind."""
    model = innermost(model)
    return model if isinstance(model, Described) else None


def own_forward(model: nn.Module) -> str | None:
    """Why only a call tells the model's entries, or None if its factors tell them too."""
    model = uncompiled(model)
    kind = type(model)
    if core_of(model) is not model or kind.__call__ is not nn.Module.__call__:
        return "a forward of its own"
    if hasattr(kind.forward, "__wrapped__") or not str(kind.forward.__module__).startswith(f"{__package__}."):
        return "a forward of its own"
    return rewiring(model)


def own_code(model: nn.Module) -> str | None:
    """What keeps a model off the fast path, as in "it has ...", or None for a plain one."""
    if cause := own_forward(model):
        return cause
    if uncompiled(model) is not model:
        return "a compiled forward"
    named = list(model.named_parameters())
    if not is_stored(model):
        return "tied or parametrised factors"
    if extra := [name for name, _ in named if not name.startswith(_OWN_PARAMETERS)]:
        return f"the further parameter {extra[0]}"
    hooked = any(p._backward_hooks or p._post_accumulate_grad_hooks for _, p in named)  # noqa: SLF001
    return "a hook on a parameter" if hooked else None


def is_stored(model: Any) -> bool:
    """Whether each factor and bias is a parameter by itself, and so can be written to."""
    offset = getattr(model, "offset", None)
    parts = [*model.factors, *(getattr(model, "biases", None) or ()), *([] if offset is None else [offset])]
    distinct = {part.data_ptr() or id(part) for part in parts if isinstance(part, nn.Parameter)}
    return len(distinct) == len(parts)


def check_formula(model: nn.Module, user: str, remedy: str) -> Any:
    """The model as a `CP`, for a use that reads its factors and would pass over any other forward."""
    if cause := own_forward(model):
        name = type(uncompiled(model)).__name__
        raise TypeError(f"{user} works on the factors of a plain CP model, and {name} has {cause}; {remedy}")
    return uncompiled(model)


def as_entries(output: object, count: int) -> Tensor:
    """What a model has returned for so many rows of indices, as one number for each."""
    if not isinstance(output, Tensor) or output.shape not in ((count,), (count, 1)):
        got = f"shape {tuple(output.shape)}" if isinstance(output, Tensor) else f"a {type(output).__name__}"
        raise ValueError(
            f"the model's forward must return one value for each row of indices, shape ({count},), got {got}"
        )
    return output.reshape(count)


@without_gradients
def predicted(model: nn.Module, indices: Tensor) -> Tensor:
    """Any model's entries at (Q, N) indices, in evaluation mode and without gradients."""
    core = core_of(model)
    if core is uncompiled(model):
        return core.predict(indices)
    return asked(model, torch.as_tensor(indices, device=first_parameter(model).device))


def asked(model: nn.Module, indices: Tensor) -> Tensor:
    """The outputs of `forward` in evaluation mode, a bounded number at a time."""
    with switched(model, training=False):
        if torch.compiler.is_compiling():
            return as_entries(model(indices.long()), indices.shape[0])
        if len(indices) == 0:
            return first_parameter(model).new_empty(0)
        return torch.cat([as_entries(model(part.long()), len(part)) for part in indices.split(_AT_ONCE)])


def domain(model: nn.Module) -> tuple[tuple[int, ...] | None, Labels | None]:
    """The shape and the labels of the tensor that a model stands for, as far as they are known."""
    own = described(model)
    if own is not None:
        return getattr(own, "shape", None), getattr(own, "labels", None)
    return getattr(innermost(model), "_torchcp_domain", (None, None))


def set_domain(model: nn.Module, shape: tuple[int, ...] | None, labels: Labels | None) -> None:
    """Note what a model was fitted to, by which `top_k` later knows the items."""
    own = described(model)
    if own is not None:
        vars(own)["labels"] = labels
    else:
        vars(innermost(model))["_torchcp_domain"] = shape, labels


def note_data(model: nn.Module, data: Observations) -> None:
    set_domain(model, data.shape, domain(model)[1] if data.labels is None else data.labels)


def innermost(model: nn.Module) -> nn.Module:
    """The module that keeps what a fit notes: the model without a holder or a compiler around it."""
    model = uncompiled(model)
    return innermost(model.model) if isinstance(model, Holder) else model
