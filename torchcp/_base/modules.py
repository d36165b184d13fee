"""Any `nn.Module`, handled without knowing its class."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")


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


def first_parameter(module: nn.Module) -> Tensor:
    """The floating-point parameter whose dtype and device stand for the module's."""
    for parameter in module.parameters():
        if parameter.is_floating_point():
            return parameter
    raise TypeError(f"the model must have floating-point parameters, and {type(module).__name__} has none")


def snapshot(module: nn.Module) -> dict[str, Any]:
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
