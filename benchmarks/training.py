"""Lightning runs beside `fit`, and mini-batch epochs beside the same model on `nn.Embedding`."""

import argparse
import functools
import logging
import math
import tempfile
import time
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor, nn

from torchcp import CP, CPAL1, Observations, fit, synthetic
from torchcp.lightning import Batch, CompletionDataModule, CompletionModule

from ._harness import Table, fastest_in_turns, main, timed

BATCH, BATCH_RANK, RANK, REPEATS, RATE = 16_384, 32, 10, 3, 0.005
ITERATIONS = {"lbfgs": 50, "ncg": 50, "als": 10, "mm": 10, "admm": 10}


class EmbeddingCP(pl.LightningModule):
    """The CP model as one would write it without this package."""

    def __init__(self, shape: Sequence[int], rank: int) -> None:
        super().__init__()
        self.tables = nn.ModuleList(nn.Embedding(size, rank) for size in shape)
        for table in self.tables:
            nn.init.normal_(table.weight, std=0.25)

    def forward(self, indices: Tensor) -> Tensor:
        rows = [table(column) for table, column in zip(self.tables, indices.unbind(1))]
        return functools.reduce(torch.mul, rows).sum(1)

    def training_step(self, batch: Batch) -> Tensor:
        return nn.functional.mse_loss(self(batch.indices), batch.values)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=RATE, fused=True)


class EpochTimes(pl.Callback):
    def __init__(self) -> None:
        self.seconds: list[float] = []

    def on_train_epoch_start(self, *_: Any) -> None:
        self.start = time.perf_counter()

    def on_train_epoch_end(self, *_: Any) -> None:
        self.seconds.append(time.perf_counter() - self.start)


def entries(shape: tuple[int, ...], count: int) -> Observations:
    data = synthetic.random_problem(shape, RANK, missing=1 - count / math.prod(shape)).data
    return Observations(data.indices, data.values / data.values.std(), shape, duplicates="keep")


def trainer(epochs: int, *callbacks: pl.Callback, folder: str | None = None) -> pl.Trainer:
    """Without a folder, one that neither logs nor saves."""
    return pl.Trainer(
        accelerator="cpu",
        max_epochs=epochs,
        callbacks=list(callbacks),
        default_root_dir=folder,
        logger=folder is not None and pl.loggers.CSVLogger(folder),
        enable_checkpointing=folder is not None,
        enable_progress_bar=False,
        enable_model_summary=False,
    )


def solver_row(data: Observations, solver: str, iterations: int) -> list[object]:
    kind = CPAL1 if solver == "mm" else CP
    options: dict[str, Any] = {"solver": solver, "init": "random", "ridge": 0.1, "tol": 0.0}
    loss = CPAL1(data.shape, RANK, eps=0.01).default_loss() if solver == "mm" else None
    counts = set()

    def direct() -> None:
        counts.add(fit(kind(data.shape, RANK), data, loss=loss, max_iter=iterations, **options).iterations)

    def through_lightning(folder: str | None = None) -> None:
        module = CompletionModule(kind(data.shape, RANK), loss=loss, **options)
        trainer(iterations, folder=folder).fit(module, datamodule=CompletionDataModule(data))
        counts.add(len(module.history))

    with tempfile.TemporaryDirectory() as folder:
        own, quiet, saving = fastest_in_turns(
            [direct, through_lightning, lambda: through_lightning(folder)], REPEATS
        )
    (count,) = counts  # or the runs did not do the same work
    return [solver, count, f"{own:.2f}", f"{quiet:.2f}", f"{quiet / own:.2f}", f"{saving / own:.2f}"]


def epoch_rows(data: Observations) -> Iterator[list[object]]:
    def by_trainer(module: pl.LightningModule) -> float:
        times = EpochTimes()
        trainer(REPEATS, times).fit(module, datamodule=CompletionDataModule(data, batch_size=BATCH))
        return min(times.seconds)

    def by_loop(model: nn.Module) -> float:
        optimizer = torch.optim.Adam(model.parameters(), lr=RATE, fused=True)
        batches = CompletionDataModule(data, batch_size=BATCH).train_dataloader()

        def epoch() -> None:
            for indices, values, _ in batches:
                optimizer.zero_grad()
                nn.functional.mse_loss(model(indices), values).backward()
                optimizer.step()

        return min(timed(epoch)[0] for _ in range(REPEATS))

    module = CompletionModule(CP(data.shape, BATCH_RANK), "adam", init="random", ridge=0.0)
    shape = " x ".join(f"{size:,}" for size in data.shape)
    for name, run, model in (("plain", by_loop, CP(data.shape, BATCH_RANK)), ("Trainer", by_trainer, module)):
        peer, ours = run(EmbeddingCP(data.shape, BATCH_RANK)), run(model)
        yield [shape, name, f"{peer:.2f}", f"{ours:.2f}", f"{peer / ours:.1f}"]


def tables(options: argparse.Namespace) -> Iterator[Table]:
    count = 100_000 if options.quick else 5_000_000
    logging.getLogger("pytorch_lightning").setLevel(logging.ERROR)
    with warnings.catch_warnings(action="ignore"):  # the runs are cut short on purpose
        data = entries((1000, 1000, 1000), count)
        solvers = [solver_row(data, name, 2 if options.quick else n) for name, n in ITERATIONS.items()]
        epochs = [*epoch_rows(data), *epoch_rows(entries((10_000, 5000, 100), count))]
    threads = f"{torch.get_num_threads()} threads"
    yield Table(
        "Lightning beside fit",
        f"Whole runs from a random start on {count:,} entries of a 1,000 x 1,000 x 1,000 tensor: "
        f"rank {RANK}, float32, {threads}, the fastest of {REPEATS}. The last column adds a CSV logger and a "
        "checkpoint after every iteration.",
        ["solver", "iterations", "`fit` (s)", "Lightning (s)", "ratio", "ratio when saving"],
        solvers,
    )
    yield Table(
        "A mini-batch epoch beside nn.Embedding",
        f"{count:,} entries in batches of up to {BATCH:,}: rank {BATCH_RANK}, float32, {threads}, the "
        f"fastest of {REPEATS} epochs. Both models get the same loop, the same sliced batches and fused "
        "Adam, and have no penalty.",
        ["shape", "loop", "`nn.Embedding` (s)", "torchcp (s)", "speed-up"],
        epochs,
    )


if __name__ == "__main__":
    main(tables)
