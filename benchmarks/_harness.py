"""What every benchmark shares: options, timing, peak memory and Markdown tables."""

import argparse
import ctypes
import functools
import importlib
import multiprocessing
import os
import platform
import re
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import torch

T = TypeVar("T")


@dataclass
class Table:
    """Figures under a title, with the method that produced them."""

    title: str
    method: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]

    def __str__(self) -> str:
        lines = [self.header, ["---"] * len(self.header), *self.rows]
        body = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
        return f"### {self.title}\n\n{self.method}\n\n{body}\n"


def parser() -> argparse.ArgumentParser:
    options = argparse.ArgumentParser()
    options.add_argument("--data", type=Path, help="folder of real data; its tables are left out without it")
    options.add_argument("--splatt", type=Path, help="the SPLATT binary; its column is left out without it")
    options.add_argument("--pypots", type=Path, help="a Python that has PyPOTS; SAITS is left out without it")
    options.add_argument("--earlier", type=Path, help="a checkout of the release to compare completion with")
    options.add_argument("--quick", action="store_true", help="small sizes, to see that everything runs")
    return options


def main(tables: Callable[[argparse.Namespace], Iterator[Table]]) -> None:
    for table in tables(parser().parse_args()):
        print(table, flush=True)


def machine() -> str:
    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = name[1] if name else platform.processor()
    vectors = torch.backends.cpu.get_cpu_capability()
    card = f"{torch.cuda.get_device_name()} and " if torch.cuda.is_available() else ""
    return f"{card}{processor} ({vectors}), {os.cpu_count()} cores, PyTorch {torch.__version__}"


def section(name: str, options: argparse.Namespace) -> str:
    """One module's tables as Markdown, printed as they come."""
    tables = []
    for table in importlib.import_module(f"benchmarks.{name}").tables(options):
        print(table, flush=True)
        tables.append(str(table))
    if not tables:
        return "Not measured.\n"
    return "\n".join([f"`python -m benchmarks {name}` on {machine()}.\n", *tables])


def timed(function: Callable[[], T]) -> tuple[float, T]:
    """Seconds taken by one call, and its result."""
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def fastest(function: Callable[[], object], repeats: int = 5) -> float:
    """Seconds taken by the fastest of several calls, after one to warm up."""
    function()
    return min(timed(function)[0] for _ in range(repeats))


def fastest_in_turns(functions: Sequence[Callable[[], object]], repeats: int = 5) -> list[float]:
    """As `fastest` for each function. They take turns, so that a drifting machine slows all alike."""
    rounds = [[timed(function)[0] for function in functions] for _ in range(repeats + 1)]
    return [min(times[1:]) for times in zip(*rounds)]


def peak_rate() -> float:
    """The float32 multiply-adds a second of a large product, by the faster of PyTorch's two libraries.

    Measure it beside what it is compared with, since a machine's speed drifts.
    """
    square = torch.rand(2048, 2048)
    forms = [square, *([square.to_mkldnn()] if torch.backends.mkldnn.is_available() else [])]
    return 2048**3 / min(
        fastest(functools.partial(torch.nn.functional.linear, each, each), 3) for each in forms
    )


def in_new_process(function: Callable[..., T], *arguments: Any) -> T:
    """Call a module-level function in a fresh interpreter, so that its memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def least_in_new_processes(function: Callable[[Any], Any], sizes: Sequence[Any], repeats: int) -> list[Any]:
    """For each size the least result of several, in turns. The first process may have kernels to compile."""
    rounds = [[in_new_process(function, size) for size in sizes] for _ in range(repeats)]
    return [min(results) for results in zip(*rounds)]


def _status(field: str) -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(field))


def peak_memory() -> int:
    """The most bytes this process has held (Linux)."""
    return _status("VmHWM")


def reset_peak_memory() -> int:
    """Forget the peak so far, and return the bytes held now (Linux)."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)  # or the next arrays would reuse freed memory, and go uncounted
    Path("/proc/self/clear_refs").write_text("5")
    return _status("VmRSS")
