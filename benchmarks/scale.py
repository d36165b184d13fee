"""Time and memory as the data grows, grows skewed, or gains a large graph."""

import argparse
import warnings
from collections.abc import Iterator

import numpy as np
import torch

import torchcp
from torchcp import CGTF, CP, Graph, Objective, Observations
from torchcp.functional import predict
from torchcp.metrics import factor_match_score
from torchcp.optim import ADMM, ALS
from torchcp.synthetic import random_problem

from ._harness import Table, fastest, in_new_process, main, peak_memory, reset_peak_memory, timed


def fit_cube(size: int, missing: float, rank: int, max_iter: int | None) -> tuple[int, float, float, float]:
    """Entries, seconds, peak bytes for each entry beyond the input, and FMS."""
    warnings.simplefilter("ignore", torchcp.FitWarning)
    torchcp.fit(CP((70,) * 3, rank), random_problem((70,) * 3, 5, missing=0).data, max_iter=1, progress=False)
    problem = random_problem((size,) * 3, 5, missing=missing)
    model, before = CP(problem.data.shape, rank), reset_peak_memory()
    seconds, _ = timed(lambda: torchcp.fit(model, problem.data, max_iter=max_iter, progress=False))
    entries = len(problem.data)
    return (
        entries,
        seconds,
        (peak_memory() - before) / entries,
        factor_match_score(problem.factors, model.factors),
    )


def growth(options: argparse.Namespace) -> Table:
    size, rows = 200 if options.quick else 1000, []
    for missing, rank, max_iter in [(0.995, 5, None), (0.95, 5, None), (0.95, 32, 2)]:
        entries, seconds, memory, score = in_new_process(fit_cube, size, missing, rank, max_iter)
        rows.append([f"{entries:,}", rank, f"{seconds:.2f}", f"{memory:.0f}", f"{score:.4f}"])
    return Table(
        "Ten times the entries",
        f"A default `fit` of {size}x{size}x{size} with true rank 5, each in a new process. At rank 32 the "
        "solver stops after two sweeps, which follow the whole start.",
        ["entries", "rank", "seconds", "peak bytes an entry beyond the input", "FMS"],
        rows,
    )


def power_law(shape: tuple[int, ...], entries: int, exponent: float) -> Observations:
    """Entries whose index k in each mode has a chance proportional to (k + 1)^-exponent."""
    random, columns = np.random.default_rng(0), []
    for size in shape:
        chances = np.arange(1.0, size + 1) ** -exponent
        columns.append(random.choice(size, entries, p=chances / chances.sum()))
    return Observations(
        np.stack(columns, 1), random.standard_normal(entries, np.float32), shape, duplicates="keep"
    )


def skew(options: argparse.Namespace) -> Table:
    entries, rows = 50_000 if options.quick else 5_000_000, []
    long = (entries // 10, 2000, 4)
    for name, shape, exponent in [("even", (1000,) * 3, 0.0), ("even", long, 0.0), ("power law", long, 1.0)]:
        objective = Objective(CP(shape, 16), power_law(shape, entries, exponent), ridge=1.0)
        solver = ALS(objective)
        first, sweep = timed(solver.step)[0], fastest(solver.step, 3)
        gradient = fastest(lambda objective=objective: objective().backward())
        rows.append([name, shape, f"{first:.3f}", f"{sweep:.3f}", f"{gradient:.3f}"])
    return Table(
        "Skewed data",
        f"{entries:,} entries at rank 16 in float32; seconds. Under the power law, index k of each mode is "
        "drawn with a chance proportional to 1/k.",
        ["indices", "shape", "sorting and first sweep", "ALS sweep", "value and gradient"],
        rows,
    )


def social(users: int) -> tuple[Observations, Graph]:
    """Users in 16 communities, with 25 entries and 10 edges each, four in five inside the community."""
    random, shape = np.random.default_rng(0), (users, users // 100, 24)
    community = np.arange(users) % 16
    tastes = np.eye(16)[community] + 0.1 * random.random((users, 16))
    factors = [
        torch.from_numpy(f).float() for f in (tastes, *(random.exponential(size=(n, 16)) for n in shape[1:]))
    ]
    indices = np.stack([random.integers(size, size=25 * users) for size in shape], 1)
    values = predict(factors, indices) + 0.1 * torch.from_numpy(
        random.standard_normal(len(indices), np.float32)
    )
    one, other = random.integers(users, size=(2, 10 * users))
    other = np.where(random.random(len(one)) < 0.8, other // 16 * 16 + community[one], other)
    graph = Graph.from_edges(np.stack([one, other], 1)[one != other], users)
    return Observations(indices, values.clamp(min=0), shape, duplicates="keep"), graph


def fit_social(users: int) -> list[str]:
    warnings.simplefilter("ignore", torchcp.FitWarning)
    data, graph = social(users)
    model = CGTF(data.shape, 16, graph_modes=(0,))
    seconds, result = timed(lambda: torchcp.fit(model, data, {0: graph}, progress=False))
    memory = peak_memory()
    times = []
    for objective, solver in [
        (Objective(CP(data.shape, 16), data, ridge=result.ridge), ALS),
        (
            Objective(CGTF(data.shape, 16, graph_modes=(0,)), data, ridge=result.ridge, graphs={0: graph}),
            ADMM,
        ),
    ]:
        step = solver(objective).step
        step()
        times.append(np.mean([timed(step)[0] for _ in range(8)]))
    return [
        f"{seconds:.0f} s, {result.iterations} iterations, {result.reason}",
        f"{memory / 1e9:.2f} GB",
        *(f"{each:.3f} s" for each in times),
        f"{times[1] / times[0]:.1f}",
    ]


def tables(options: argparse.Namespace) -> Iterator[Table]:
    yield growth(options)
    yield skew(options)
    users = 3200 if options.quick else 200_000
    yield Table(
        "CGTF with a large graph",
        f"{users:,} users x {users // 100:,} items x 24, {25 * users:,} entries, {10 * users:,} edges, rank "
        "16. Memory is the whole process's, data and imports included. Steps are means of 8.",
        ["default fit", "peak memory", "ALS sweep", "ADMM iteration", "ratio"],
        [in_new_process(fit_social, users)],
    )


if __name__ == "__main__":
    main(tables)
