"""Poisson fits beside pyttb's CP-APR, and Tucker and PARAFAC2 beside TensorLy."""

import argparse
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pytorch_lightning as pl
import pyttb
import torch
from tensorly.decomposition import parafac2, tucker

from torchcp import CP, PARAFAC2, Objective, Observations, Tucker, fit, io
from torchcp.lightning import CompletionDataModule, CompletionModule
from torchcp.losses import PoissonLoss

from ._harness import Table, main, timed

LOSS = PoissonLoss(absent="zero")
PEER_SECONDS = 20
HEADER = [
    *("data", "rank", "the peer's error", "ours", "the peer, seconds", "ours to its error, seconds", "ratio"),
    *("our whole fit, seconds", "by Lightning, seconds"),
]


def planted_counts(shape: tuple[int, ...], rank: int, total: int) -> Observations:
    random = np.random.default_rng(7)
    factors = [random.dirichlet(np.full(size, 0.2), rank) for size in shape]
    sizes = random.multinomial(total, random.dirichlet(np.full(rank, 3.0)))
    events = [
        [random.choice(len(each[r]), size, p=each[r]) for each in factors] for r, size in enumerate(sizes)
    ]
    return Observations(np.concatenate(events, 1).T, np.ones(total), shape, duplicates="sum")


def with_noise(x: np.ndarray, random: np.random.Generator) -> np.ndarray:
    return x + 0.2 * x.std() * random.normal(size=x.shape)


def planted_tucker(shape: tuple[int, ...], ranks: tuple[int, ...]) -> np.ndarray:
    random = np.random.default_rng(7)
    parts = random.normal(size=ranks), [random.normal(size=each) for each in zip(shape, ranks)]
    return with_noise(io.from_tensorly(parts).to_dense().detach().numpy(), random)


def planted_trials(shape: tuple[int, ...], rank: int) -> np.ndarray:
    random = np.random.default_rng(7)
    shared, channels = (
        random.normal(size=(rank, rank)) + 2 * np.eye(rank),
        random.normal(size=(shape[2], rank)),
    )
    courses = np.linalg.qr(random.normal(size=(*shape[:2], rank)))[0] @ shared
    return with_noise(courses * random.uniform(0.5, 2, (shape[0], 1, rank)) @ channels.T, random)


def compared(
    new: Callable[[], Any], data: Any, peer: Callable[[], Any], error: Callable[[Any], float], **options: Any
) -> list[str]:
    """Our time to the peer's error is that of a fit with the fewest iterations that reach it."""
    theirs, found = timed(peer)
    goal, model = error(found), new()
    iterations = fit(model, data, **options).iterations
    whole = min(timed(lambda: fit(model, data, **options))[0] for _ in range(2))
    final, reached = error(model), None
    for count in (count for count in (0, 1, 2, 3, 5, 8, 12, 20, 30, 50, 80, 120, 200) if count < iterations):
        seconds = timed(functools.partial(fit, model, data, max_iter=count, **options))[0]
        if error(model) <= goal * (1 + 1e-6):
            reached = seconds
            break
    if reached is None and final <= goal * (1 + 1e-6):
        reached = whole
    trainer = pl.Trainer(accelerator="cpu", max_epochs=1000, barebones=True)
    driven = timed(lambda: trainer.fit(CompletionModule(new(), **options), CompletionDataModule(data)))[0]
    race = ["never", ""] if reached is None else [f"{reached:.2f}", f"{theirs / reached:.1f}"]
    return [f"{goal:.5f}", f"{final:.5f}", f"{theirs:.2f}", *race, f"{whole:.2f}", f"{driven:.2f}"]


def count_row(data: Observations, rank: int, seconds: float) -> list[str]:
    def peer() -> CP:
        np.random.seed(0)
        return io.from_pyttb(pyttb.cp_apr(io.to_pyttb(data), rank, printitn=0, stoptime=seconds)[0])

    @torch.no_grad()
    def error(model: CP) -> float:
        model.nonnegative = True
        return float(Objective(model, data, LOSS)(precise=True))

    return compared(lambda: CP(data.shape, rank, nonnegative=True), data, peer, error, loss=LOSS)


def array_row(x: np.ndarray, new: Callable[[], Any], peer: Callable[[], Any]) -> list[str]:
    def error(model: Any) -> float:
        cells = model.to_dense().detach().double().numpy()
        return float(np.sqrt(np.nansum((cells - x) ** 2) / np.nansum(x.astype(float) ** 2)))

    return compared(new, x, lambda: io.from_tensorly(peer()), error)


def tucker_row(x: np.ndarray, ranks: tuple[int, ...], missing: float = 0.0) -> list[str]:
    x = np.where(np.random.default_rng(0).random(x.shape) < missing, np.nan, x).astype(np.float32)
    mask = (~np.isnan(x)).astype(np.float32) if missing else None
    return array_row(
        x, lambda: Tucker(x.shape, ranks), functools.partial(tucker, np.nan_to_num(x), ranks, mask=mask)
    )


def parafac2_row(x: np.ndarray, rank: int) -> list[str]:
    return array_row(x, lambda: PARAFAC2(x.shape, rank), lambda: parafac2(x, rank, 500, random_state=1))


def tables(options: argparse.Namespace) -> Iterator[Table]:
    warnings.simplefilter("ignore")
    seconds = 1 if options.quick else PEER_SECONDS
    counts = [("100 x 80 x 60, 30,000 counts", planted_counts((100, 80, 60), 5, 30_000), 5)]
    arrays = [("40 x 30 x 20", planted_tucker((40, 30, 20), (4, 3, 3)), (4, 3, 3), 0.0)]
    trials = [("20 x 50 x 15", planted_trials((20, 50, 15), 3), 3)]
    if not options.quick:
        counts += [("1000 x 800 x 600, 200,000 counts", planted_counts((1000, 800, 600), 10, 200_000), 10)]
        arrays += [("200 x 150 x 120", planted_tucker((200, 150, 120), (8, 6, 5)), (8, 6, 5), 0.0)]
        trials += [("100 x 200 x 50", planted_trials((100, 200, 50), 4), 4)]
    if options.data and not options.quick:
        eeg = np.load(options.data / "eeg" / "eeg.npz")["X"]
        peaks = np.floor(np.abs(eeg) / (2 * eeg.std()))
        counts += [("EEG", Observations.from_dense(peaks, peaks > 0), 5)]
        arrays += [("EEG", eeg, (10, 10, 10), 0.0), ("EEG, 30% missing", eeg, (10, 10, 10), 0.3)]
        trials += [("EEG", np.ascontiguousarray(eeg.transpose(2, 1, 0)), rank) for rank in (3, 4, 5)]
    yield Table(
        "Counts whose zeros are not listed",
        f"Beside pyttb's `cp_apr`, which is stopped after {seconds} seconds if it has not converged. The "
        "error is half the deviance of all cells, over the number of entries. The EEG's counts are its "
        "magnitudes in whole multiples of two standard deviations. Our times include the start.",
        HEADER,
        [[name, rank, *count_row(data, rank, seconds)] for name, data, rank in counts],
    )
    yield Table(
        "Tucker",
        "Beside TensorLy's `tucker` with its defaults, both in float32. Errors are relative, on the known "
        "cells. Planted arrays have 20% noise.",
        HEADER,
        [[name, ranks, *tucker_row(x, ranks, missing)] for name, x, ranks, missing in arrays],
    )
    yield Table(
        "PARAFAC2",
        "Beside TensorLy's `parafac2` in float64, with at most 500 iterations. On the EEG, of 100 trials x "
        "256 samples x 64 channels, both end in local minima that vary with the seed. Our tolerance "
        "is 1e-6 and TensorLy's 1e-8, so a fit to the same minimum may never reach its last digits.",
        HEADER,
        [[name, rank, *parafac2_row(x, rank)] for name, x, rank in trials],
    )


if __name__ == "__main__":
    main(tables)
