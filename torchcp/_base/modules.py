"""Any `nn.Module`, handled without knowing its class."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ParamSpec, Protocol, TypeVar

import torch
from torch import Tensor, nn

from .records import Record

_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class HasParameters(Protocol):
    @property
    def parameters(self) -> Callable[..., Iterator[nn.Parameter]]: ...


class Described(nn.Module):
    """One of the package's own models, which `from_description` can build again.

    Attributes:
        inputs: What `forward` takes.
    """

    inputs = "indices"

    def describe(self) -> Record:
        raise NotImplementedError

    def labelled_sizes(self) -> list[int]:
        """The sizes of the modes that the model's `labels` are of."""
        raise NotImplementedError

    def comparable_factors(self) -> list[Tensor]:
        """Matrices whose columns are determined but for their order, signs and scales."""
        raise TypeError(
            f"a {type(self).__name__} has no components that could be paired with another model's"
        )

    def size_like(self, weights: Mapping[str, Tensor]) -> None:
        """Give the tensors that take their sizes from a fit those of some saved weights."""


def rewiring(module: nn.Module) -> str | None:
    """What makes a call of this instance differ from its class's `forward`, or None."""
    if "forward" in module.__dict__:
        return "a forward of its own"
    return "a hook" if is_hooked(module) else None


def is_hooked(module: nn.Module) -> bool:
    return any(getattr(module, name, None) for name in _HOOKS)


def uncompiled(module: Any) -> Any:
    """The module that `torch.compile` has wrapped, or else the module itself."""
    return getattr(module, "_orig_mod", module)


def first_parameter(module: HasParameters) -> Tensor:
    """The floating-point parameter whose dtype and device stand for the module's."""
    for parameter in module.parameters():
        if parameter.is_floating_point():
            return parameter
    raise TypeError(f"the model must have floating-point parameters, and {type(module).__name__} has none")


def snapshot(module: nn.Module) -> Record:
    """A copy of the module's `state_dict`."""
    return {name: x.clone() if isinstance(x, Tensor) else x for name, x in module.state_dict().items()}


@contextlib.contextmanager
def switched(module: nn.Module, *, training: bool) -> Iterator[None]:
    """The module in training or evaluation mode. If it is in training mode, parts in the other stay there."""
    modes = [(part, part.training) for part in module.modules()]
    if not (training and module.training):
        module.train(training)
    try:
        yield
    finally:
        for part, mode in modes:
            part.training = mode


@contextlib.contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """A module's own draws, as for dropout, follow this seed, and leave the caller's generators alone."""
    backend = getattr(torch, device.type, None)
    accelerator: Any = backend if device.type != "cpu" and hasattr(backend, "get_rng_state") else None
    with torch.random.fork_rng(
        [device] if accelerator else [], device_type=device.type if accelerator else "cuda"
    ):
        torch.default_generator.manual_seed(seed)
        if accelerator:
            accelerator.set_rng_state(torch.Generator(device).manual_seed(seed).get_state(), device)
        yield


def without_gradients(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """`torch.no_grad` for a function that users export, and that returns a tensor or a tuple of them there.

    An exported program that switches gradients off leaves them off in its caller when it raises.
    So a traced call detaches its result instead.
    """

    @functools.wraps(function)
    def call(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> Any:
        if not torch.compiler.is_compiling():
            with torch.no_grad():
                return function(*arguments, **options)
        result: Any = function(*arguments, **options)
        if isinstance(result, tuple):
            return tuple(part.detach() for part in result)
        return result.detach() if isinstance(result, Tensor) else result

    return call
