"""How much memory this process may use, and the refusal of what needs more."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import torch

_PROCESS, _CGROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")
_TRIFLE = 2**24  # bytes that are not worth asking the system about


class TooLargeError(MemoryError, ValueError):
    """An array was refused because it cannot fit in memory."""


def available_memory() -> int:
    """The least that the machine, a container and the process's own limits leave to this process."""
    if not hasattr(os, "sysconf"):
        return 2**40
    import resource  # which Windows lacks

    page, mapped, held, data = os.sysconf("SC_PAGE_SIZE"), 0, 0, 0
    with suppress(OSError):
        mapped, held, _, _, _, data = (page * int(n) for n in (_PROCESS / "statm").read_text().split()[:6])
    rooms = [limit - held for limit in (page * os.sysconf("SC_PHYS_PAGES"), *_container_limits())]
    for kind, used in ((resource.RLIMIT_AS, mapped), (resource.RLIMIT_DATA, data)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            rooms.append(limit - used)
    return max(min(rooms), 0)


def shortage(needed: float, device: torch.device | None = None) -> str | None:
    """If so many bytes do not fit on the device, the words that say so."""
    if needed <= _TRIFLE or (device and device.type == "meta"):
        return None
    on_gpu = device and device.type == "cuda"
    available = torch.cuda.get_device_properties(device).total_memory if on_gpu else available_memory()
    if needed <= available:
        return None
    return f"needs {needed / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} GB are available"


def check_memory(shape: Sequence[int], itemsize: int, device: torch.device, remedy: str) -> None:
    """Refuse an array larger than the device's memory, before anything is allocated."""
    if lack := shortage(math.prod(shape) * itemsize, device):
        raise TooLargeError(f"an array of shape {tuple(shape)} {lack}; {remedy}")


def large_empty(shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> torch.Tensor:
    """As `torch.empty`. On a CPU it is NumPy memory, whose huge pages are quicker to write at first."""
    if device.type != "cpu":
        return torch.empty(shape, dtype=dtype, device=device)
    return torch.from_numpy(np.empty(math.prod(shape) * dtype.itemsize, np.uint8)).view(dtype).view(shape)


def _container_limits() -> Iterator[int]:
    """The limits of this process's control group and of those above it, in both versions of cgroups."""
    try:
        groups = [line.split(":", 2) for line in (_PROCESS / "cgroup").read_text().splitlines()]
    except OSError:
        return
    for _, controllers, name in groups:
        if controllers and "memory" not in controllers.split(","):
            continue
        group = Path(name.lstrip("/"))
        root, file = (
            (_CGROUPS / "memory", "memory.limit_in_bytes") if controllers else (_CGROUPS, "memory.max")
        )
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):  # a group outside the container, or the word "max"
                yield int((root / folder / file).read_text())
