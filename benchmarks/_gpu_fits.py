"""Whole fits on a GPU, beside the same machine's CPU."""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor

import torchcp
from torchcp import CP, Objective, Observations, fit
from torchcp.lightning import CompletionDataModule, CompletionModule
from torchcp.losses import ImplicitLoss, SoftmaxLoss
from torchcp.metrics import rmse
from torchcp.optim import ALS
from torchcp.recommend import evaluate

from ._gpu_kernels import squared_error
from ._gpu_problems import CLICKS, WIDE, as_ones, gowalla, milliseconds, planted, scaled, waited
from ._harness import Table
from .softmax import filtered_ranks, read_triples

Job = Callable[[str], tuple[float, float]]  # from a device to the seconds and the score

BATCH = 8192
GRAPH_RANK = 4000
LONG = (100_000, 10_000, 1000)


def default_fits(options: argparse.Namespace) -> Table:
    rows = []
    for name, job, repeats in _jobs(options):
        (here, score), (there, same) = (
            min(job(device) for _ in range(repeats)) for device in ("cpu", "cuda")
        )
        rows.append(
            [name, f"{here:.3g}", f"{there:.3g}", f"{here / there:.1f}", f"{score:.4f}", f"{same:.4f}"]
        )
    return Table(
        "Default fits",
        f"On {torch.get_num_threads()} threads of the CPU and on the card, with the data already there and "
        "the kernels compiled. Scores are on held-out entries: the RMSE, and for gowalla the recall at 20.",
        ["fit", "CPU (s)", "GPU (s)", "speed-up", "score on the CPU", "on the GPU"],
        rows,
    )


def _jobs(options: argparse.Namespace) -> Iterator[tuple[str, Job, int]]:
    for size, count in ((30, 5e3), (200, 4e5), (1000, 5e6)):
        data = planted((size,) * 3, scaled(count / 0.9, options), 5)
        yield f"{len(data) * 9 // 10:,} entries, rank 5", partial(_values, data, 5, False), 3
    data = planted(CLICKS, scaled(2e7, options), 10, 3, 0.8)
    data.values = (3.5 + 0.8 * data.values).round().clamp(1, 5)
    yield f"{len(data) * 9 // 10:,} ratings, rank 16", partial(_values, data, 16, True), 2
    yield "gowalla, rank 64", partial(_clicks, *gowalla(options)), 3
    for name, repeats in (("panel/birmingham", 2), ("series/metr", 1), ("tables/letter", 1)):
        yield (
            f"`complete` on {name.partition('/')[2]}",
            partial(_filled, np.load(options.data / f"{name}.npz")),
            repeats,
        )


def _values(data: Observations, rank: int, bias: bool, device: str) -> tuple[float, float]:
    data, cut = data.to(device), len(data) // 10
    seconds, _ = waited(partial(fit, model := CP(data.shape, rank, bias=bias, device=device), data[cut:]))
    return seconds, rmse(data.values[:cut], model.predict(data.indices[:cut]))


def _clicks(train: Observations, test: Observations, device: str) -> tuple[float, float]:
    model = CP(train.shape, 64, device=device)
    seconds, _ = waited(partial(fit, model, train.to(device), loss=ImplicitLoss()))
    return seconds, evaluate(model.cuda(), test, k=20, exclude=train).recall


def _filled(file: np.lib.npyio.NpzFile, device: str) -> tuple[float, float]:
    hidden = file[next(name for name in file.files if name.startswith("hide"))]
    seconds, filled = waited(partial(torchcp.complete, np.where(hidden, np.nan, file["x"]), device=device))
    return seconds, float(np.sqrt(np.mean(((filled - file["x"]) / file["unit"])[hidden] ** 2)))


def knowledge_graph(options: argparse.Namespace) -> Table:
    shape, parts = read_triples(options.data / "clicks" / "fb15k237.npz")
    model = CP(shape, 16 if options.quick else GRAPH_RANK, device="cuda")
    seconds, result = waited(partial(fit, model, as_ones(parts[0], shape), loss=SoftmaxLoss([1, 2])))
    valid, test = (filtered_ranks(model, part, torch.cat(parts)) for part in parts[1:])
    scores = (f"{each.float().mean():.4f}" for each in (1 / valid, 1 / test, test <= 1, test <= 10))
    return Table(
        "FB15k-237",
        "Toutanova and Chen (2015), with inverse relations. The fit is the default one under "
        "`SoftmaxLoss(modes=[1, 2])`, and is scored as [kinship](#softmax) is.",
        ["rank", "ridge", "MRR, validation", "MRR, test", "hits at 1", "hits at 10", "seconds"],
        [[model.rank, f"{result.ridge:.3g}", *scores, f"{seconds:.0f}"]],
    )


def largest_fit(options: argparse.Namespace) -> Table:
    rows = []
    for count in (1e8, 1e8, 1e9):  # the first compiles
        data = planted(LONG, scaled(count, options), 16, distinct=False)
        model = CP(LONG, 16, device="cuda")
        torch.cuda.reset_peak_memory_stats()
        seconds, result = waited(partial(fit, model, data))
        peak, part = torch.cuda.max_memory_allocated() / 1e9, data[:1_000_000]
        error = rmse(part.values, model.predict(part.indices))
        sweep = milliseconds(ALS(Objective(model, data, ridge=result.ridge), tol=0).step, 1)
        rows.append([f"{len(data):,}", f"{error:.4f}", f"{seconds:.3g}", f"{sweep:.3g}", f"{peak:.1f}"])
        del data, part
    return Table(
        "A billion entries",
        f"Default fits at rank 16 to planted entries of {LONG}, with int32 indices and noise of 0.3. The "
        "start is searched on a sample where the entries are plentiful. The peak includes the data.",
        ["entries", "RMSE", "fit (s)", "a sweep (ms)", "peak (GB)"],
        rows[1:],
    )


class _Idle(pl.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.weight = torch.nn.Parameter(torch.ones(1))

    def training_step(self, batch: object, batch_idx: int) -> Tensor:
        return self.weight.sum()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD(self.parameters())


def _last_epoch(module: pl.LightningModule, data: object) -> float:
    ends = []
    clock = pl.callbacks.LambdaCallback(
        on_train_epoch_end=lambda *_: ends.append(waited(time.perf_counter)[1])
    )
    pl.Trainer(accelerator="cuda", devices=1, max_epochs=3, barebones=True, callbacks=[clock]).fit(
        module, data
    )
    return ends[-1] - ends[-2]


def training_steps(options: argparse.Namespace) -> Table:
    data = planted(WIDE, scaled(5e6, options), 5, 3)
    tables = [torch.randn(size, 64, device="cuda", requires_grad=True) for size in WIDE]
    adam = torch.optim.Adam(tables, fused=True)

    def plain() -> None:
        for rows in torch.randperm(len(data), device="cuda").split(BATCH):
            squared_error(tables, data.indices[rows].T, data.values[rows]).backward()
            adam.step()
            adam.zero_grad()

    times = {
        "a plain loop with fused Adam": min(waited(plain)[0] for _ in range(2)),
        "a Trainer whose module does nothing": _last_epoch(_Idle(), range(-(-len(data) // BATCH))),
    }
    for sparse in (False, True):
        module = CompletionModule(CP(WIDE, 64, sparse=sparse), "adam", init="random", ridge=0.0)
        name = "`CompletionModule`" + (", with `sparse=True`" if sparse else "")
        times[name] = _last_epoch(module, CompletionDataModule(data.to("cpu"), batch_size=BATCH))
    return Table(
        "An epoch of mini-batches",
        f"{len(data):,} skewed entries in {WIDE}, at rank 64 and in batches of {BATCH:,}.",
        ["loop", "ms"],
        [[name, f"{1e3 * seconds:,.0f}"] for name, seconds in times.items()],
    )


def layer_fit(options: argparse.Namespace, device: str) -> tuple[float, float]:
    """The seconds of a default fit on icu, and its MAE on the test stays."""
    file = np.load(options.data / "series" / "icu.npz")
    x, hidden, test = (file["x"] / file["unit"]).astype("f4"), file["hide_entries10"], file["test"]
    given = torch.from_numpy(np.where(hidden, np.nan, x)).to(device)
    layer = torchcp.CompletionLayer((48, 35), ordered=[0], device=device)
    start = time.perf_counter()
    fit(layer, given[~test], max_iter=20 if options.quick else None)
    fills = layer.eval()(given[test]).detach().cpu().numpy()
    return time.perf_counter() - start, float(abs(fills - x[test])[hidden[test]].mean())


def layer(options: argparse.Namespace) -> Table:
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    runs = {"two threads of the CPU": layer_fit(options, "cpu")}
    torch.set_num_threads(threads)
    runs["the GPU"] = min(layer_fit(options, "cuda") for _ in range(2))
    return Table(
        "The layer on a GPU",
        "The default fit on [icu](#the-layer).",
        ["device", "seconds", "MAE"],
        [[name, f"{seconds:.3g}", f"{error:.4f}"] for name, (seconds, error) in runs.items()],
    )
