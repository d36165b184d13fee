"""Work that repeats on a GPU, replayed as a CUDA graph: one launch in place of hundreds."""

import gc
import threading
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

import torch

from .warnings import warn

Result = TypeVar("Result")

_MOST_GRAPHS = 4
_local = (
    threading.local()
)  # a thread's last graph on each device, which keeps their shared memory for the next


def can_capture(device: torch.device) -> bool:
    if device.type != "cuda" or torch.compiler.is_compiling():
        return False
    if torch.are_deterministic_algorithms_enabled() or torch.is_anomaly_enabled():  # whose operations wait
        return False
    return not (torch.is_autocast_enabled("cuda") or torch.cuda.is_current_stream_capturing())


class Graphs(Generic[Result]):
    """Work is run plainly the first time that its key comes, and is replayed from the second time on.

    It must not wait for the device, and the key must tell all that a graph fixes: shapes, addresses and
    Python's numbers. All graphs of a thread share their memory, so a result holds only until the next replay
    of one that is older. A copy of this object starts empty.
    """

    def __init__(self) -> None:
        self._seen: list[Hashable] = []
        self._graphs: dict[Hashable, Callable[[], Result] | None] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Graphs, ()

    def __call__(self, key: Hashable, work: Callable[[], Result], device: torch.device) -> Result:
        if key in self._graphs:
            return (self._graphs[key] or work)()
        if key not in self._seen or len(self._graphs) == _MOST_GRAPHS:
            self._seen = [key, *self._seen[:_MOST_GRAPHS]]
            return work()
        try:
            self._graphs[key] = _captured(work, device)
        except torch.OutOfMemoryError:
            raise
        except RuntimeError as error:
            warn(f"a step cannot be captured as a CUDA graph, and so is slower: {error}", RuntimeWarning)
            self._graphs[key] = None
            _captured(lambda: torch.zeros(1, device=device), device)  # only its end frees PyTorch's generator
        return (self._graphs[key] or work)()


def _captured(work: Callable[[], Result], device: torch.device) -> Callable[[], Result]:
    """`torch.cuda.graph` would also collect garbage and empty the cache, which outlasts a small fit."""
    stream, last = vars(_local).pop(str(device), None) or (torch.cuda.Stream(device), None)
    graph = torch.cuda.CUDAGraph()
    collecting = gc.isenabled()
    gc.disable()  # freeing another graph would spoil the capture
    try:
        with torch.cuda.device(device), torch.cuda.stream(stream):
            graph.capture_begin(None if last is None else last.pool(), capture_error_mode="thread_local")
            try:
                result = work()
            finally:
                graph.capture_end()
    finally:
        if collecting:
            gc.enable()
    vars(_local)[str(device)] = stream, graph

    def replay() -> Result:
        graph.replay()
        return result

    return replay
