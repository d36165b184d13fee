"""Everything on the emulated device, against the CPU. test_devices.py runs this in a process of its own.

The device is slow. Only with TORCHCP_EXHAUSTIVE=1 does every case run, both with float64 and without.
"""

import datetime
import functools
import math
import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import pytorch_lightning as pl
import torch

import torchcp
from tests.devices import cases, emulated
from tests.devices.cases import BIASED, CONFIGS, LINKED, NOISY, PLAIN, SHAPE, fitted
from tests.devices.emulated import DEVICE
from torchcp import CGTF, CP, CPAL1, Graph, Objective, Observations, fit
from torchcp._base.precision import _has_float64
from torchcp._base.shards import Shards
from torchcp._factors import task as _task
from torchcp._tasks import task_for
from torchcp._training.context import solver_context
from torchcp._training.feed import Feed
from torchcp._training.holdout import lost_fibers
from torchcp._training.loop import Run
from torchcp._training.options import FitOptions
from torchcp.cli import main
from torchcp.lightning import CompletionDataModule, CompletionModule
from torchcp.losses import _dense_squares
from torchcp.optim import ADMM, ALS, MM, Gibbs

pytestmark = pytest.mark.filterwarnings("ignore::torchcp.FitWarning")

EXHAUSTIVE = os.environ.get("TORCHCP_EXHAUSTIVE") == "1"
FITS = [name for name in cases.FITS if EXHAUSTIVE or name not in ("automatic", "ratings", "coupled")]


@pytest.fixture(params=["float64"] * EXHAUSTIVE + ["no float64"])
def device(request, monkeypatch):
    monkeypatch.setattr(emulated.settings, "float64", request.param == "float64")
    monkeypatch.setattr(_task, "_SMALL", 0)  # or the host would do the work
    _has_float64.cache_clear()
    yield DEVICE
    _has_float64.cache_clear()


def test_the_device_is_strict(device):
    with pytest.raises(RuntimeError, match="both the CPU and the device"):
        torch.ones(2, device=device) + torch.ones(2)
    with emulated.counting() as counts:
        assert (torch.ones(2, device=device) * 3).sum().item() == 6
    assert counts == {"operations": 4, "waits": 1}


@pytest.mark.parametrize("name", FITS)
def test_a_fit_reaches_what_it_does_on_the_cpu(device, name):
    (model, result), (_, expected) = fitted(name, device), fitted(name, "cpu")
    assert {parameter.device.type for parameter in model.parameters()} == {DEVICE}
    assert result.value == pytest.approx(expected.value, rel=0.05)


@pytest.mark.parametrize("gap", [0.0, math.nan])
def test_an_array_is_multiplied_on_the_device(device, gap, monkeypatch):
    monkeypatch.setattr(_dense_squares, "_LEAST_ENTRIES", 0)
    monkeypatch.setattr(_dense_squares, "_PARTIAL_WORK", 0)
    x = PLAIN.to_dense().float().nan_to_num(gap)
    for solver in ("als", "lbfgs"):
        options = {"solver": solver, "init": "random", "ridge": 0.01, "max_iter": 2}
        there, here = (fit(CP(SHAPE, 2, device=each), x.to(each), **options) for each in (device, "cpu"))
        assert there.value == pytest.approx(here.value, rel=1e-3)


@pytest.mark.exhaustive
def test_the_diagnostics_and_automatic_starts_run_on_the_device(device):
    x = PLAIN.to_dense().float().to(device)
    fit(model := CP(SHAPE, 2, device=device), x)
    low, high = torchcp.diagnostics.factor_intervals(model, x, refits=2)
    assert torchcp.diagnostics.stability(model, x).min() > 0.9 and (low[0] < high[0]).all()
    assert torchcp.diagnostics.core_consistency(model, x) > 90
    for name in ("absent counts", "tucker", "parafac2"):
        there, here = (fitted(name, each, init="auto", ridge="auto")[1] for each in (device, "cpu"))
        assert there.value == pytest.approx(here.value, rel=0.1)
    assert fit(torchcp.Tucker(SHAPE, (2, 2, 2), device=device), x.nan_to_num()).converged


def test_a_layer_fills_as_on_the_cpu_and_trains(device, tmp_path):
    torch.manual_seed(0)
    x = torch.randn(8, 6, 3).cumsum(1).masked_fill(torch.rand(8, 6, 3) < 0.3, torch.nan)
    layer = torchcp.CompletionLayer((6, 3), [0], rank=2, width=4, device=device)
    assert all(map(math.isfinite, fit(layer, x, max_iter=2).history))
    with emulated.counting() as counts:
        layer.loss(x.to(device)).backward()
    assert counts["waits"] == 1  # to refuse infinite values
    torchcp.save(layer, tmp_path / "layer")
    there = [each.cpu() for each in layer.distribution(x.to(device))]
    torch.testing.assert_close(there, list(torchcp.load(tmp_path / "layer").distribution(x)))


def by_steps(name):
    kind, data, options = cases.FITS[name]
    return kind(SHAPE, 2), data, {"init": "random", "ridge": 0.1} | options


CLICKS = Observations.from_sparse((torch.arange(108).view(9, 12) * 7 % 11 < 4).float().to_sparse())
STEPPED = {
    **{name: functools.partial(by_steps, name) for name in FITS if "adam" in name or "softmax" in name},
    "layer": lambda: (torchcp.CompletionLayer((6, 3), [0], rank=2, width=4), torch.randn(8, 6, 3), {}),
    "ranker": lambda: (torchcp.Ranker(CLICKS.shape), CLICKS, {}),
}


@pytest.mark.parametrize("name", STEPPED)
def test_a_step_never_waits(device, name):
    model, data, options = STEPPED[name]()
    task = task_for(model.to(device), FitOptions(**options))
    with solver_context(torch.device(device)):
        task.start(Feed(train=data, graphs=LINKED.graphs if isinstance(model, CGTF) else None))
        run = Run(task, task.optimizer())
        run._step(0)
        with emulated.counting() as counts:
            run._step(1)
    assert counts["operations"] > 10 and counts["waits"] == 0


def test_a_ranker_lists_as_on_the_cpu(device, tmp_path):
    clicks = CLICKS
    side = {"times": range(len(clicks)), "graphs": {0: torchcp.Graph.from_edges([[0, 1]], 9)}}
    fit(ranker := torchcp.Ranker(clicks.shape, device=device), clicks.to(device), **side)
    torchcp.save(ranker, tmp_path / "ranker")
    results = [
        [each.top_k([[0, 3], []], 3)[0].cpu(), torchcp.top_k(each, [[1, 0]], 1, 3, clicks)[0].cpu()]
        for each in (ranker, torchcp.load(tmp_path / "ranker"))
    ]
    torch.testing.assert_close(*results, rtol=1e-3, atol=1e-3)


def test_complete_returns_what_it_was_given(device):
    x = np.outer(np.arange(1, 21), np.arange(1, 19)) + np.random.default_rng(0).normal(0, 0.1, (20, 18))
    given = torch.tensor(np.where(np.arange(x.size).reshape(x.shape) % 7, x, np.nan), dtype=torch.float32)
    filled = torchcp.complete(given.to(device), bounds=(0, None))
    assert filled.device.type == DEVICE and abs(filled.cpu().numpy() - x).max() < 2


@pytest.mark.parametrize("name", ["als", "admm", "implicit"] + ["ratings"] * EXHAUSTIVE)
def test_lists_new_rows_and_files(device, name, tmp_path):
    torchcp.save(model := fitted(name, "cpu")[0], tmp_path / "model")
    new = Observations([[12, 0, 0], [12, 1, 2], [12, 4, 3]], [1.0, 2.0, 1.0], (13, 10, 8))
    results = []
    for each in (model, torchcp.load(tmp_path / "model", device=device)):
        _, scores = torchcp.top_k(each, [[0, 0, 1], [3, 0, 2]], k=3, exclude=NOISY)
        larger = torchcp.fold_in(each, new, 0)
        results.append([scores.cpu(), larger.predict([[12, 2, 2]]).cpu(), each.to_dense().cpu()])
    torch.testing.assert_close(*results, rtol=0.02, atol=0.02)


class Accelerator(pl.accelerators.CPUAccelerator):
    def setup_device(self, device):
        pass


def strategy():
    return pl.strategies.SingleDeviceStrategy(torch.device(DEVICE, 0), Accelerator())


@pytest.mark.parametrize(
    "config", sorted(path.name for path in CONFIGS.glob("*.yaml" if EXHAUSTIVE else "[gm]*.yaml"))
)
@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")  # Lightning's own
def test_every_config_trains(device, config, monkeypatch, tmp_path):
    build = pl.Trainer.__init__

    @functools.wraps(build)
    def on_the_device(trainer, **options):
        placed = {"strategy": strategy(), "accelerator": "auto", "devices": "auto", "limit_train_batches": 3}
        build(trainer, **options | placed)

    monkeypatch.setattr(pl.Trainer, "__init__", on_the_device)
    monkeypatch.chdir(tmp_path)
    options = ["--trainer.max_epochs=2", "--trainer.accelerator=cpu", "--trainer.enable_progress_bar=false"]
    options += ['--data.arguments={"shape": [30, 20, 10], "rank": 3, "missing": 0.5}'] * (
        config in ("gpu.yaml", "ddp.yaml", "minibatch.yaml")
    )
    with emulated.counting() as counts:
        assert main(["fit", "--config", str(CONFIGS / config), *options, "-o", "model.safetensors"]) == 0
    assert counts["operations"] > 100
    assert all(parameter.isfinite().all() for parameter in torchcp.load("model.safetensors").parameters())


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_module_that_was_scored_on_the_cpu_moves_on(device):
    module, data = CompletionModule(CP(SHAPE, 2), "lbfgs"), CompletionDataModule(PLAIN, 0.1, test=0.1)
    pl.Trainer(accelerator="cpu", max_epochs=5, barebones=True).fit(module, datamodule=data)
    trainers = pl.Trainer(accelerator="cpu", logger=False), pl.Trainer(strategy=strategy(), logger=False)
    here, there = (trainer.test(module, datamodule=data, verbose=False)[0] for trainer in trainers)
    assert there == pytest.approx(here, rel=1e-4)


def sweep_counts(solver, rows):
    random, shape = np.random.default_rng(0), (rows, 9, 8)
    indices = np.column_stack([np.arange(2 * rows) % rows, random.integers(8, size=(2 * rows, 2))])
    data = Observations(indices, random.random(len(indices)), shape, duplicates="keep")
    graphs = {0: Graph.from_edges(np.arange(rows).reshape(-1, 2), rows)} if solver is ADMM else None
    kind = {MM: CPAL1, ADMM: functools.partial(CGTF, graph_modes=[0])}.get(solver, BIASED)
    objective = Objective(
        kind(shape, 2, device=DEVICE), data, ridge=float(solver is not Gibbs), graphs=graphs
    )
    stepper = (
        Gibbs(objective, burn_in=4)
        if solver is Gibbs
        else solver(objective, accelerate=False, **{"rho": 100} if graphs else {})
    )
    stepper.step(), stepper.step()
    with emulated.counting() as counts:
        stepper.step()
    return counts


@pytest.mark.parametrize("solver", [ALS, MM, ADMM, Gibbs])
def test_a_sweep_waits_twice_and_its_launches_do_not_grow_with_the_rows(solver, monkeypatch):
    # Linked rows take two turns, and whether a chain links them is a random draw.
    monkeypatch.setattr("torchcp.optim._sampling.wishart._SHORTEST_ORDERED", math.inf)
    torch.manual_seed(0)
    few, many = sweep_counts(solver, 1000), sweep_counts(solver, 100_000)
    assert few == many and few["waits"] <= 2


@pytest.mark.parametrize("options", [{}, {"starts": 2, "validation": LINKED.data[::9], "init": "random"}])
def test_the_host_solves_a_small_problem(options):
    model, expected = CGTF(SHAPE, 2, device=DEVICE), CGTF(SHAPE, 2)
    with emulated.counting() as counts:
        fit(model, LINKED.data.to(DEVICE), LINKED.graphs, max_iter=10, **options)
    fit(expected, LINKED.data, LINKED.graphs, max_iter=10, **options)
    assert model.factors[0].device.type == DEVICE and counts["operations"] < 40 and counts["waits"] < 20
    torch.testing.assert_close(model.to_dense().cpu(), expected.to_dense(), rtol=0.02, atol=0.02)


def as_nccl(collective):
    """A collective that refuses tensors on the CPU."""

    def checked(*arguments, **options):
        tensors = [each for each in arguments if isinstance(each, torch.Tensor)]
        assert all(each.device.type == DEVICE and each.is_contiguous() for each in tensors), collective
        return collective(*map(emulated.on_host, tensors), *arguments[len(tensors) :], **options)

    return checked


def be_a_rank(rank):
    warnings.simplefilter("ignore", torchcp.FitWarning)
    store, patience = Path("store").resolve().as_uri(), datetime.timedelta(seconds=300)
    torch.distributed.init_process_group("gloo", store, patience, world_size=2, rank=rank)
    for name in ("all_reduce", "reduce_scatter_single", "all_gather_single", "all_to_all_single"):
        setattr(torch.distributed, name, as_nccl(getattr(torch.distributed, name)))
    values = {name: fitted(name, DEVICE, slice(rank, None, 2), distributed=True)[1].value for name in FITS}
    assert lost_fibers(PLAIN[rank::2], Shards(True, torch.device(DEVICE))) is None
    torch.save(values, f"rank{rank}.pt")


@pytest.mark.exhaustive
def test_two_ranks_send_tensors_of_the_device_only(tmp_path):
    variables = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    variables |= {"PYTHONPATH": str(CONFIGS.parent), "OMP_NUM_THREADS": "1"}
    ranks = [subprocess.Popen([sys.executable, __file__, rank], cwd=tmp_path, env=variables) for rank in "01"]
    try:
        assert [process.wait(600) for process in ranks] == [0, 0]
    finally:
        for process in ranks:
            process.kill()
            process.wait()
    first, second = (torch.load(tmp_path / f"rank{rank}.pt") for rank in "01")
    assert first == second == pytest.approx({name: fitted(name, "cpu")[1].value for name in FITS}, rel=0.05)


if __name__ == "__main__":
    be_a_rank(int(sys.argv[1]))
