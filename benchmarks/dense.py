"""CP on dense arrays, beside TensorLy."""

import argparse
import functools
import statistics
import warnings
from collections.abc import Iterator

import pytorch_lightning as pl
import tensorly
import torch
from tensorly.decomposition import parafac
from torch import Tensor

from torchcp import CP, Objective, fit
from torchcp.functional import to_dense
from torchcp.lightning import CompletionDataModule, CompletionModule
from torchcp.metrics import factor_match_score
from torchcp.optim import ALS

from ._harness import Table, main, peak_memory, reset_peak_memory, timed

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
SWEEPS = 8


def planted(shape: tuple[int, ...], rank: int, missing: float) -> tuple[list[Tensor], Tensor]:
    torch.manual_seed(1)
    factors = [torch.randn(size, rank, device=DEVICE) for size in shape]
    x = to_dense(factors)
    x.add_(torch.randn_like(x), alpha=0.1 * float(x.std()))
    return factors, x.masked_fill_(torch.rand_like(x) < missing, torch.nan)


def for_tensorly(x: Tensor) -> object:
    return x if x.is_cuda else x.numpy()


def error_of(model: CP, x: Tensor) -> float:
    squares = (model.to_dense().detach() - x).square_().nansum(dtype=torch.float64)
    return float(squares / x.square().nansum(dtype=torch.float64)) ** 0.5


def sweep_times(x: Tensor, rank: int) -> tuple[float, float]:
    """Theirs and ours, from random factors. Each evaluates its objective."""

    def theirs(sweeps: int) -> float:
        return timed(lambda: parafac(for_tensorly(x), rank, sweeps, "random", tol=1e-30, random_state=0))[0]

    def ours() -> float:
        solver = ALS(Objective(CP(x.shape, rank, device=DEVICE), x), tol=0)
        times = [timed(solver.step)[0] for _ in range(SWEEPS + 2) if solver.reason is None]
        return statistics.median(times[1:])

    rounds = [(theirs(SWEEPS + 2), theirs(2), ours()) for _ in range(3)]
    many, few, own = map(min, zip(*rounds))
    return (many - few) / SWEEPS, own


def by_lightning(x: Tensor, rank: int) -> None:
    trainer = pl.Trainer(accelerator=DEVICE, devices=1, max_epochs=1000, barebones=True)
    trainer.fit(CompletionModule(CP(x.shape, rank)), CompletionDataModule(x))


def complete_row(shape: tuple[int, ...], rank: int) -> list[str]:
    factors, x = planted(shape, rank, 0.0)
    model = CP(shape, rank, device=DEVICE)
    fit(model, x)  # which compiles the kernels
    theirs, ours = sweep_times(x, rank)
    held = reset_peak_memory()
    whole = statistics.median(timed(lambda: fit(model, x))[0] for _ in range(3))
    memory = (peak_memory() - held) / x.nbytes
    driven = min(timed(lambda: by_lightning(x, rank))[0] for _ in range(2))
    times = [f"{1e3 * theirs:.1f}", f"{1e3 * ours:.1f}", f"{theirs / ours:.1f}"]
    fits = [f"{whole:.2f}", f"{whole / theirs:.1f}", f"{driven / theirs:.1f}"]
    score = factor_match_score(factors, model)
    return [" x ".join(map(str, shape)), str(rank), *times, *fits, f"{score:.4f}", f"{memory:.2f}"]


def gappy_row(shape: tuple[int, ...], rank: int) -> list[str]:
    _, x = planted(shape, rank, 0.3)
    filled, mask = for_tensorly(x.nan_to_num()), for_tensorly((~x.isnan()).float())
    model = CP(shape, rank, device=DEVICE)
    ours = min(timed(lambda: fit(model, x))[0] for _ in range(3))
    runs = [
        timed(functools.partial(parafac, filled, rank, init="random", tol=1e-5, mask=mask, random_state=seed))
        for seed in range(3)
    ]
    theirs = statistics.median(seconds for seconds, _ in runs)
    errors = ", ".join(f"{error_of(CP.from_factors(found.factors), x):.5f}" for _, found in runs)
    times = [f"{theirs:.2f}", f"{ours:.2f}", f"{theirs / ours:.1f}"]
    return [" x ".join(map(str, shape)), str(rank), errors, f"{error_of(model, x):.5f}", *times]


def tables(options: argparse.Namespace) -> Iterator[Table]:
    warnings.simplefilter("ignore")
    tensorly.set_backend("pytorch" if DEVICE == "cuda" else "numpy")
    problems = [((500, 400, 250), 8), ((60, 50, 40, 30), 20), ((80, 60, 40), 4)][2 * options.quick :]
    yield Table(
        "All cells known",
        "Gaussian factors with 10% noise, in float32. Sweeps are from a random start. The fit is "
        "the default one, with its start, and is also given in sweeps of TensorLy's `parafac`. Memory is the "
        "fit's peak on the host, beyond what the process held, in sizes of the array.",
        [
            *("shape", "rank", "TensorLy's sweep, ms", "ours, ms", "ratio", "fit, seconds", "fit, in sweeps"),
            *("Lightning, in sweeps", "factor match", "further memory"),
        ],
        [complete_row(*each) for each in problems],
    )
    yield Table(
        "30% missing",
        'The default fit, and the median of three runs of `parafac(mask=..., init="random", tol=1e-5)`. Its '
        "default start takes minutes on the largest array. Errors are relative, on the known cells.",
        ["shape", "rank", "TensorLy's errors", "ours", "TensorLy, seconds", "ours, seconds", "ratio"],
        [gappy_row(*each) for each in problems],
    )


if __name__ == "__main__":
    main(tables)
