"""The state of PyTorch under which a fit runs, and its own generators."""

import contextlib
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from .._base.arguments import check_count

_DRAWN_ON_THE_HOST = 1 << 16


@contextlib.contextmanager
def solver_context(device: torch.device) -> Iterator[None]:
    """No graph is recorded but by closures, and the caller's autocast does not reach Gram matrices."""
    with torch.inference_mode(False), torch.no_grad(), torch.autocast(device.type, enabled=False):
        yield


def on_the_host() -> contextlib.AbstractContextManager[object]:
    """Tensors that are made without a device lie on the CPU. As a context, a device slows every call."""
    cpu = torch.device("cpu")
    return contextlib.nullcontext() if torch.get_default_device() == cpu else cpu


def generator(seed: int) -> torch.Generator:
    return torch.Generator("cpu").manual_seed(check_count(seed, "seed", 0))


def normal(shape: Sequence[int], random: torch.Generator, like: Tensor) -> Tensor:
    """Standard normal numbers, alike for every dtype, and unless they are many for every device."""
    device = like.device if math.prod(shape) > _DRAWN_ON_THE_HOST else random.device
    if device != random.device:
        seed = int(torch.randint(2**62, (), generator=random, device=random.device))
        random = torch.Generator(device).manual_seed(seed)
    return torch.randn(tuple(shape), generator=random, dtype=torch.float32, device=device).to(like)
