"""The rank for factors, and the coverage of their intervals."""

import argparse
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

from torchcp import CP, FitWarning, diagnostics, fit, select_rank
from torchcp.metrics import align

from ._harness import Table, main, timed


class Planted(NamedTuple):
    factors: list[np.ndarray]
    array: np.ndarray


def planted(seed: int) -> Planted:
    """Components of unequal size, whose columns have a cosine of 0.3 to 0.8 with each other in every mode."""
    random = np.random.default_rng(seed)
    shape, rank, cosine = random.integers(20, 41, 3), random.integers(2, 7), random.uniform(0.3, 0.8)
    mixing = np.linalg.cholesky(cosine + (1 - cosine) * np.eye(rank)).T
    factors = [np.linalg.qr(random.normal(size=(size, rank)))[0] @ mixing for size in shape]
    factors[0] *= random.uniform(0.5, 1, rank)
    array = np.einsum("ir,jr,kr->ijk", *factors)
    array += random.uniform(0.05, 0.3) * array.std() * random.normal(size=shape)
    array[random.random(shape) < random.uniform(0.1, 0.6)] = np.nan
    return Planted(factors, array)


def coverage(problem: Planted) -> float:
    model = CP(problem.array.shape, problem.factors[0].shape[1])
    fit(model, problem.array)
    ends = zip(*diagnostics.factor_intervals(model, problem.array), align(model, problem.factors))
    return float(torch.cat([(low <= true) & (true <= high) for low, high, true in ends]).float().mean())


def planted_table(count: int) -> Table:
    problems = [planted(seed) for seed in range(100, 100 + count)]
    rows = []
    for purpose in ("factors", "prediction"):
        runs = [timed(lambda: select_rank(each.array, purpose=purpose).rank) for each in problems]  # noqa: B023
        misses = np.array([rank - each.factors[0].shape[1] for (_, rank), each in zip(runs, problems)])
        result = f"{sum(misses == 0)} right, {sum(misses < 0)} too low, {sum(misses > 0)} too high"
        rows.append([f"rank for {purpose}", result, f"{np.median([time for time, _ in runs]):.1f}"])
    times, shares = zip(*(timed(lambda: coverage(each)) for each in problems))  # noqa: B023
    result = f"cover {np.mean(shares):.1%}; in single problems {min(shares):.0%} to {max(shares):.0%}"
    rows.append(["90% intervals", result, f"{np.median(times):.1f}"])
    method = (
        f"{count} problems with modes of 20 to 40 slices and 2 to 6 components, whose columns have cosines "
        "of 0.3 to 0.8 in every mode. The noise is 5% to 30% of the signal, and 10% to 60% of the cells are "
        "missing. Times are for one thread."
    )
    return Table("Planted problems", method, ["question", "result", "median seconds"], rows)


def real_table(options: argparse.Namespace) -> Table:
    arrays = {"amino": np.load(options.data / "amino" / "amino.npy")}
    arrays |= {name: np.load(options.data / "panel" / f"{name}.npz")["x"] for name in ("dorrit", "kinetic")}
    rows = []
    for name, array in arrays.items():
        row = [name, " x ".join(map(str, array.shape))]
        for nonnegative in (False, True):
            time, found = timed(lambda: select_rank(array, purpose="factors", nonnegative=nonnegative))  # noqa: B023
            row += [f"{found.rank} in {time:.0f} s"]
        rows.append([*row, select_rank(array).rank])
    method = "Fluorescence. The amino samples hold three substances (Bro, 1997)."
    return Table(
        "Real data", method, ["data", "shape", "for factors", "non-negative", "for prediction"], rows
    )


def tables(options: argparse.Namespace) -> Iterator[Table]:
    warnings.simplefilter("ignore", FitWarning)
    torch.set_num_threads(1)
    yield planted_table(2 if options.quick else 20)
    if options.data and not options.quick:
        yield real_table(options)


if __name__ == "__main__":
    main(tables)
