"""Every solver, model, config and snippet of the manual on a real GPU, against the CPU.

Warnings are errors, so neither a kernel nor a captured step can fall back in silence.
"""

import collections
import functools
import re
import subprocess
import sys

import numpy as np
import pytest
import pytorch_lightning as pl
import torch

import torchcp
import torchcp.cli
from tests.devices.cases import CONFIGS, FITS, NOISY, PLAIN, SHAPE, fitted
from torchcp import CP, Objective, Observations, fit, synthetic
from torchcp._factors import task as _task
from torchcp._kernels.softmax import cross_entropy
from torchcp._problem import conjugate
from torchcp._training import loop
from torchcp.lightning import CompletionDataModule, CompletionModule
from torchcp.losses import ImplicitLoss
from torchcp.optim import ALS

pytestmark = [
    pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device"),
    pytest.mark.filterwarnings("ignore::torchcp.FitWarning"),
]

ROOT = CONFIGS.parent
SNIPPETS = [
    pytest.param(code, id=f"{page.name} {number}")
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    for number, code in enumerate(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    if '"cuda"' in code
]


@pytest.fixture(autouse=True)
def used(monkeypatch, tmp_path):
    """Counts of the kernels and graphs that have run. The host takes over no small problem."""
    import triton

    counts, run, replay = collections.Counter(), triton.JITFunction.run, torch.cuda.CUDAGraph.replay

    def counted(name, function, *arguments, **options):
        counts[name] += 1
        return function(*arguments, **options)

    monkeypatch.setattr(triton.JITFunction, "run", lambda *a, **k: counted("kernels", run, *a, **k))
    monkeypatch.setattr(torch.cuda.CUDAGraph, "replay", lambda graph: counted("graphs", replay, graph))
    monkeypatch.setattr(_task, "_SMALL", 0)
    monkeypatch.chdir(tmp_path)
    CP(SHAPE, 2, device="cuda")([[0, 0, 0]])  # the self-check does not count
    counts.clear()
    torch.manual_seed(0)
    return counts


@pytest.mark.parametrize("name", FITS)
def test_a_fit_reaches_what_it_does_on_the_cpu(name, used):
    (model, result), (_, expected) = fitted(name, "cuda"), fitted(name, "cpu")
    assert all(parameter.is_cuda for parameter in model.parameters()) and (used or "softmax" in name)
    assert result.value == pytest.approx(expected.value, rel=0.1)


@pytest.mark.parametrize("loss", [None, ImplicitLoss(0.1)], ids=["explicit", "implicit"])
@pytest.mark.parametrize("options", [{}, {"bias": True}, {"nonnegative": True}], ids=str)
@pytest.mark.parametrize("inexact", [False, True])
def test_many_sweeps_follow_those_of_the_cpu(loss, options, inexact, monkeypatch, used):
    monkeypatch.setattr(conjugate, "_LEAST_SAVING", 0)
    monkeypatch.setattr(conjugate, "_LEAST_WORK", 0 if inexact else 1e30)
    data = synthetic.random_problem((90, 40, 30), 4, missing=0.7).data
    data = Observations(data.indices, data.values.abs() / data.values.std(), data.shape)
    start, values = CP(data.shape, 6, **options), []
    for device in ("cpu", "cuda"):
        (model := CP(data.shape, 6, device=device, **options)).load_state_dict(start.state_dict())
        solver = ALS(Objective(model, data, loss, ridge=0.1, ridge_power=0.5), tol=0)
        values.append([float(solver.step()) for _ in range(12)])
    assert used["graphs"] >= 11 and values[1] == pytest.approx(values[0], rel=5e-3)


@pytest.mark.filterwarnings("ignore:The AccumulateGrad node")  # from PyTorch's own warm-up
def test_a_model_by_index_can_be_captured(used):
    model, indices = CP(SHAPE, 3, bias=True, device="cuda"), PLAIN.indices.cuda()
    graphed = torch.cuda.make_graphed_callables(model, (indices.clone(),))
    values = graphed(indices.flip(0))
    (gradient,) = torch.autograd.grad(values.square().sum(), model.factors[0])
    (twin := CP(SHAPE, 3, bias=True)).load_state_dict(model.state_dict())
    expected = twin(PLAIN.indices.flip(0))
    (slope,) = torch.autograd.grad(expected.square().sum(), twin.factors[0])
    torch.testing.assert_close((values, gradient), (expected, slope), check_device=False)
    assert used["graphs"] == 2


@pytest.mark.parametrize("call", ["model", "model.components"])
def test_a_bad_index_on_the_device_stops_it(call):
    code = (
        "import torch, torchcp; model = torchcp.CP((5, 6), 2, device='cuda');"
        f"print({call}(torch.tensor([[0, -1]], device='cuda')))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT)
    assert done.returncode and "an index is out of range" in done.stderr + done.stdout


def test_work_that_waits_is_run_plainly_and_leaves_the_device_usable():
    code = """
import torch
from torchcp._base.capture import Graphs
graphs, one = Graphs(), torch.ones(1, device="cuda")
print([graphs("waits", lambda: (one + torch.rand_like(one) // 1).item(), one.device) for _ in range(3)])
print([graphs("does not", lambda: one + 1, one.device).item() for _ in range(3)])
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT)
    assert done.stdout.splitlines() == ["[1.0, 1.0, 1.0]", "[2.0, 2.0, 2.0]"], done.stderr
    assert "cannot be captured" in done.stderr


@pytest.mark.parametrize("bias", [False, True])
def test_lists_are_those_of_the_cpu(bias, used):
    model = CP((150, 9000), 24, bias=bias)
    for parameter in model.parameters():
        torch.nn.init.normal_(parameter)
    queries = torch.nn.functional.pad(torch.arange(150)[:, None], (0, 1))
    best = torchcp.top_k(model, queries, 1, 3)[1]
    pairs = torch.stack([queries[:, :1].expand_as(best), best], 2).flatten(0, 1)
    options = {"exclude": Observations(pairs, torch.ones(len(pairs)), model.shape), "among": range(7, 9000)}
    expected = torchcp.top_k(model, queries, 1, 5, **options)
    found = torchcp.top_k(model.cuda(), queries, 1, 5, **options)
    torch.testing.assert_close(found, expected, check_device=False)
    assert used["kernels"] == 2


def test_the_softmax_in_mixed_precision_is_near_the_exact_one():
    inputs = [(0.3 * torch.randn(shape)).cuda().requires_grad_() for shape in ((50, 21), (1501, 21), (1501,))]
    targets, masses = torch.randint(1501, (50,)).cuda(), torch.rand(50).cuda()
    scores = (inputs[0] @ inputs[1].T + inputs[2]).double()
    exact = torch.nn.functional.cross_entropy(scores, targets, reduction="none") @ masses.double()
    ours = cross_entropy(*inputs, targets, masses)
    assert ours.item() == pytest.approx(exact.item(), rel=1e-3)
    for found, expected in zip(torch.autograd.grad(ours, inputs), torch.autograd.grad(exact, inputs)):
        assert (found - expected).norm() < 0.01 * expected.norm()


def series():
    truth = (torch.arange(12)[:, None] / 3 + 6 * torch.rand(64, 1, 1) + torch.arange(3)).sin()
    return truth, truth.masked_fill(torch.rand_like(truth) < 0.3, torch.nan)


def test_a_layer_learns_from_captured_steps_as_on_the_cpu(used):
    (truth, x), errors = series(), []
    for device in ("cpu", "cuda"):
        fit(layer := torchcp.CompletionLayer((12, 3), [0], rank=2, width=16, device=device), x, max_iter=100)
        errors.append((layer.eval()(x.to(device)).detach().cpu() - truth)[x.isnan()].abs().mean().item())
    assert used["graphs"] > 190 and errors[1] < 1.5 * errors[0] < 0.3


def test_captured_steps_are_the_plain_ones(used, monkeypatch):
    captured = fitted("adam", "cuda")[0]
    monkeypatch.setattr(loop, "can_capture", lambda device: False)
    torch.testing.assert_close(
        captured.to_dense(), fitted("adam", "cuda")[0].to_dense(), rtol=1e-3, atol=1e-4
    )
    assert used["graphs"]


def test_a_ranker_lists_as_on_the_cpu(used):
    alike = torch.arange(200)[:, None] % 5 == torch.arange(150) % 5
    cells = (torch.rand(200, 150) < 0.3 * alike + 0.005).nonzero()
    (train, test), recalls = Observations(cells, torch.ones(len(cells)), (200, 150)).split(0.2), []
    for device in ("cpu", "cuda"):
        fit(ranker := torchcp.Ranker(train.shape, device=device), train)
        recalls.append(torchcp.recommend.evaluate(ranker, test, k=20, exclude=train).recall)
    assert used["graphs"] and recalls[1] == pytest.approx(recalls[0], abs=0.03)


@pytest.mark.parametrize("shape", [(400, 12), (30, 20, 24)])
def test_complete_fills_as_on_the_cpu(shape, used):
    random = np.random.default_rng(0)
    waves = [np.sin(np.arange(size)[:, None] / [3, 7] + random.normal(size=2)) for size in shape]
    truth = np.tanh(2 * CP.from_factors(waves).to_dense().detach().numpy()) + 0.05 * random.normal(size=shape)
    x = np.where(random.random(shape) < 0.3, np.nan, truth)
    errors = [np.std(torchcp.complete(x, device=device) - truth) for device in ("cpu", "cuda")]
    assert used["kernels"] and errors[1] == pytest.approx(errors[0], rel=0.15)


def test_new_rows_and_files(tmp_path):
    torchcp.save(model := fitted("ratings", "cpu")[0], tmp_path / "model")
    new = Observations([[12, 0, 0], [12, 1, 2], [12, 4, 3]], [1.0, 2.0, 1.0], (13, 10, 8))
    loaded = torchcp.load(tmp_path / "model", device="cuda")
    here, there = (torchcp.fold_in(each, new, 0).predict([[12, 2, 2]]) for each in (model, loaded))
    assert there.is_cuda and there.item() == pytest.approx(here.item(), rel=0.02)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("sparse", "precision"), [(False, "32-true"), (True, "32-true"), (False, "bf16-mixed")]
)
def test_lightnings_mini_batches_follow_those_of_the_cpu(sparse, precision, used):
    histories = []
    for accelerator in ("cpu", "cuda"):
        module = CompletionModule(CP(SHAPE, 2, bias=True, sparse=sparse), "adam", init="random", ridge=1e-3)
        trainer = pl.Trainer(
            accelerator=accelerator, devices=1, max_epochs=4, precision=precision, barebones=True
        )
        trainer.fit(module, datamodule=CompletionDataModule(NOISY, 0.1, batch_size=100))
        histories.append(module.history)
    assert used["graphs" if precision == "32-true" else "kernels"] and histories[1] == pytest.approx(
        histories[0], rel=1e-2
    )


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")  # Lightning's own
@pytest.mark.parametrize("config", sorted(path.name for path in CONFIGS.glob("*.yaml")))
def test_every_config_trains_as_on_the_cpu(config, monkeypatch, used):
    fit, losses = pl.Trainer.fit, []

    @functools.wraps(fit)
    def watched(trainer, model, *arguments, **options):
        fit(trainer, model, *arguments, **options)
        losses.append(model.history[-1])

    monkeypatch.setattr(pl.Trainer, "fit", watched)
    for accelerator in ("cpu", "cuda"):
        options = [f"--trainer.accelerator={accelerator}", "--trainer.devices=1", "--trainer.strategy=auto"]
        options += ["--trainer.max_epochs=8", "--trainer.enable_progress_bar=false"]
        assert torchcp.cli.main(["fit", "--config", str(CONFIGS / config), *options]) == 0
    assert used and losses[1] == pytest.approx(losses[0], rel=0.2)


@pytest.mark.parametrize("code", SNIPPETS)
def test_the_manuals_snippets_run(code):
    before = torch.cuda.memory_stats()["allocation.all.allocated"]
    exec(code, {"torch": torch, "torchcp": torchcp})
    assert torch.cuda.memory_stats()["allocation.all.allocated"] > before


def test_running_out_of_memory_leaves_the_model_and_says_what_to_lower():
    class Greedy(torch.optim.SGD):
        def step(self, closure=None):
            super().step(closure)
            torch.empty(1 << 42, device="cuda")

    model = CP(SHAPE, 2, device="cuda")
    before = model.to_dense()
    with pytest.raises(torch.OutOfMemoryError, match="lower the rank"):
        fit(model, PLAIN, optimizer=Greedy)
    assert model.to_dense().equal(before) and torchcp.models._fitted_loss.loss_note(model) is None
