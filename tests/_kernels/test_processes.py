"""The CPU kernels among threads, across a fork, and in installations that cannot be written to."""

import errno
import json
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

import torchcp
from torchcp import CP, Objective, Observations
from torchcp._kernels.cpu import threads as _threads
from torchcp._kernels.cpu.compile import specialised


@pytest.fixture
def threaded(monkeypatch):
    monkeypatch.setattr(_threads, "_WORK_PER_THREAD", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)


def objective_for(seed):
    random = np.random.default_rng(seed)
    model = CP.from_factors(random.normal(size=(size, 3)) for size in (20, 15, 10))
    return Objective(model, Observations.from_dense(random.normal(size=model.shape)))


def evaluate(objective):
    """The value and gradient, by the fused kernel and by index."""
    model, data = objective.model, objective.data
    values = [objective(), objective.loss(model(data.indices), data.values)]
    numbers = [[value, *torch.autograd.grad(value, list(model.factors))] for value in values]
    return np.stack([torch.cat([part.detach().flatten() for part in parts]) for parts in numbers])


def test_python_threads_at_once(threaded):
    seeds = [0, 0, 0, 1, 2, 3]  # three threads share an objective, whose entries are not sorted yet
    objectives, barrier = {seed: objective_for(seed) for seed in seeds}, threading.Barrier(len(seeds))

    def work(seed):
        barrier.wait(60)
        return [evaluate(objectives[seed]) for _ in range(10)]

    with ThreadPoolExecutor(len(seeds)) as pool:
        results = list(pool.map(work, seeds))
    for seed, repeats in zip(seeds, results):
        np.testing.assert_array_equal(repeats, [evaluate(objective_for(seed))] * 10)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded", "ignore:This DataLoader will create")
def test_forked_workers_after_the_parent_has_used_its_pool(threaded):
    objectives = [objective_for(seed) for seed in range(4)]
    expected = [evaluate(objective).tolist() for objective in objectives]
    loader = DataLoader(
        objectives,
        batch_size=None,
        collate_fn=lambda objective: evaluate(objective).tolist(),
        num_workers=2,
        multiprocessing_context="fork",
        timeout=60,
    )
    assert list(loader) == expected


FORKING = """
import multiprocessing, torch, torchcp

def work():
    data = torchcp.synthetic.random_problem((60, 60, 60), 2, missing=0.1).data
    torchcp.fit(torchcp.CP(data.shape, 2), data)
    print(torch.get_num_threads(), flush=True)

torch.set_num_threads(2)
work()
child = multiprocessing.get_context("fork").Process(target=work, daemon=True)
child.start()
child.join(120)
work()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork and GNU OpenMP")
def test_a_child_fits_with_all_threads_after_its_parent_has():
    assert subprocess.check_output([sys.executable, "-c", FORKING], text=True).split() == ["2"] * 3


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs interval timers")
def test_no_interrupt_is_lost_among_the_threads():
    """A lost one would be reported as unraisable, or leave the loop to end by itself."""
    program = """if True:
        import signal, time, torch
        from torchcp._kernels.cpu.threads import run
        torch.set_num_threads(2)
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        for attempt in range(500):
            try:
                signal.setitimer(signal.ITIMER_REAL, 1e-4 + attempt * 1e-6)
                while signal.getitimer(signal.ITIMER_REAL)[0]:
                    run(abs, 2)
                time.sleep(1)
                print("lost")
            except KeyboardInterrupt:
                pass
    """
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


PROGRAM = """
import json, sys, torch, torchcp
from numba.core import event
from torchcp._kernels.dispatch import backend

model = torchcp.CP.from_factors([torch.ones(2, 1), torch.ones(2, 1)])
with event.install_recorder("numba:compile") as compilations:
    if "solve" in sys.argv:  # this kernel is typed ahead of its first call, unlike the others
        gram = torch.ones(2, 1, 1)
        model.factors[0].data += backend(gram).solve_rows(gram, torch.full((2, 1), -2.0), None)
    value = model(torch.ones(10**5, 2).long())[0].item()  # enough for Numba
print(json.dumps([torchcp.__file__, round(value, 3), len(compilations.buffer) > 0, "triton" in sys.modules]))
"""


@pytest.fixture
def installation(tmp_path):
    """A copy of the package beside which nothing can be cached.

    Permissions would not stop root, so a file stands wherever a cache folder would go.
    """
    package = tmp_path / "site" / "torchcp"
    shutil.copytree(Path(torchcp.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    for source in package.rglob("__init__.py"):
        source.with_name("__pycache__").touch()
    return package


def run(installation, home, *arguments):
    """The program's result, whether it compiled anything, and whether it imported Triton."""
    variables = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    variables |= {"HOME": str(home), "XDG_CACHE_HOME": str(home / "cache")}
    command = [sys.executable, "-W", "error", "-c", PROGRAM, *arguments]
    done = subprocess.run(command, cwd=installation.parent, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    source, *report = json.loads(done.stdout)
    assert Path(source).parent.samefile(installation)
    return report


@pytest.mark.exhaustive
def test_a_read_only_installation_caches_at_home_and_a_second_process_compiles_nothing(
    installation, tmp_path
):
    assert run(installation, tmp_path, "solve") == [3, True, False]
    assert run(installation, tmp_path, "solve") == [3, False, False]


@pytest.mark.exhaustive
def test_nothing_writable_at_all(installation):
    assert run(installation, installation / "__pycache__") == [1, True, False]


@pytest.mark.parametrize("damage", ["index", "code", "full"])
def test_a_damaged_or_full_cache_falls_back_to_compiling(tmp_path, monkeypatch, damage):
    def build():
        return lambda number: number + 1

    def no_room(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    with monkeypatch.context() as disk:
        if damage == "full":
            disk.setattr(os, "replace", no_room)
        assert specialised(build)()(1) == 2
    for file in tmp_path.rglob("*.nbi" if damage == "index" else "*.nbc"):
        data = file.read_bytes()
        file.write_bytes(b"" if damage == "index" else data[:500] + bytes(500) + data[1000:])
    for hits in (0, 1):  # compiled, and then found in the mended cache
        kernel = specialised(build)()
        assert (kernel(1), kernel.stats.cache_hits.total()) == (2, hits)
