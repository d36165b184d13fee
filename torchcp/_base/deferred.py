"""Checks of values that need not make the host wait for a device."""

import contextlib
import contextvars
from collections.abc import Iterator

import torch
from torch import Tensor

_deferring = contextvars.ContextVar("deferring", default=False)


@contextlib.contextmanager
def deferred_checks(device: torch.device) -> Iterator[None]:
    """Within it, a check that fails stops the device with an assertion, and not the host with an error.

    A CPU has no wait to save, and Apple's devices have no assertions.
    """
    token = _deferring.set(device.type not in ("cpu", "mps"))
    try:
        yield
    finally:
        _deferring.reset(token)


def is_deferred() -> bool:
    return torch.compiler.is_compiling() or _deferring.get()


def fails(condition: Tensor, message: str) -> bool:
    """Whether a condition is known to be false. If the check is deferred, it is asserted with the message."""
    if is_deferred() or condition.is_meta:
        torch._assert_async(condition, message)  # noqa: SLF001 (the only assertion that survives tracing)
        return False
    return not torch._C._are_functorch_transforms_active() and not condition  # noqa: SLF001 (vmap has no `if`)


def require(condition: Tensor, message: str) -> None:
    """Raise unless the condition holds, also from within a compiled or exported graph."""
    if fails(condition, message):
        raise ValueError(message)
