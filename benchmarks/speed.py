"""Whole fits and ALS sweeps beside plain PyTorch, SPLATT, TensorLy and pyttb."""

import argparse
import compileall
import logging
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import torch

import torchcp
from torchcp import CP, Objective, Observations
from torchcp.metrics import factor_match_score
from torchcp.optim import ALS
from torchcp.synthetic import random_problem

from ._harness import Table, fastest, main, peak_rate, timed
from .kernels import cube, cube_problem, plain

SWEEPS = 3
FIRST_ANSWERS = {
    "`import torch`": "import torch",
    "the README's first fill": """
import numpy as np, torchcp
random = np.random.default_rng(0)
truth = np.einsum("ir,jr,kr->ijk", *(random.normal(size=(size, 3)) for size in (40, 30, 20)))
torchcp.complete(np.where(random.random(truth.shape) < 0.9, np.nan, truth))
""",
    "a default fit of 6,000 entries at rank 5": """
import torchcp
torchcp.fit(torchcp.CP((50, 40, 30), 5), torchcp.synthetic.random_problem((50, 40, 30), 5, missing=0.9).data)
""",
}


def default_fit(data: Observations) -> list[Any]:
    model = CP(data.shape, 5)
    torchcp.fit(model, data, progress=False)
    return list(model.factors)


def large_fits(options: argparse.Namespace) -> Table:
    data = cube(options)
    evaluation, times, scores = fastest(plain(data, 5), 3), [], []
    default_fit(data[::10])  # large enough for the same kernels
    for seed in range(2 if options.quick else 10):
        problem = cube_problem(options, seed)
        seconds, factors = timed(lambda problem=problem: default_fit(problem.data))
        times.append(seconds)
        scores.append(factor_match_score(problem.factors, factors))
    row = [
        f"{sum(score > 0.99 for score in scores)} of {len(scores)}",
        f"{min(scores):.4f}",
        f"{median(times):.2f}",
        f"{max(times):.2f}",
        f"{evaluation:.2f}",
        f"{max(times) / evaluation:.1f}",
    ]
    return Table(
        "A default fit of the largest problem",
        f"Shape {data.shape}, {len(data):,} entries in random order, rank 5, 10% noise, a new problem each "
        "time. The time is all of `fit`, with sorting and start, after kernels are compiled.",
        [
            "FMS above 0.99",
            "lowest FMS",
            "median (s)",
            "slowest (s)",
            "one plain evaluation (s)",
            "slowest / plain",
        ],
        [row],
    )


def splatt_sweep(binary: Path, tensor: Path, rank: int) -> float:
    """The fastest of SPLATT's sweeps, from its column of cumulative times."""
    settings = (
        f"-a als -r {rank} --reg 0.01 --tol 0 -i {SWEEPS} -t {torch.get_num_threads()} --seed 1 --nowrite"
    )
    command = [binary, "complete", tensor, tensor.with_name("few.tns"), *settings.split()]
    variables = os.environ | {"OPENBLAS_NUM_THREADS": "1"}  # its own threads call BLAS
    output = subprocess.run(command, env=variables, capture_output=True, text=True, check=True).stdout
    return float(
        np.diff([float(seconds) for seconds in re.findall(r"epoch.*time:\s*([\d.]+)", output)]).min()
    )


def sweeps(options: argparse.Namespace) -> Table:
    data, rows = cube(options), []
    with tempfile.TemporaryDirectory() as folder:
        tensor = Path(folder) / "cube.tns"
        if options.splatt:
            torchcp.io.write_tns(data, tensor)
            torchcp.io.write_tns(data[:100], tensor.with_name("few.tns"))
        for rank in (5, 16, 32, 64):
            models = [CP(data.shape, rank, dtype=dtype) for dtype in (torch.float64, torch.float32)]
            steps = [ALS(Objective(model, data, ridge=0.01)).step for model in models]
            turns = [
                [
                    1 / peak_rate(),
                    *(fastest(step, 2) for step in steps),
                    *([splatt_sweep(options.splatt, tensor, rank)] if options.splatt else []),
                ]
                for _ in range(5)
            ]
            least, double, single, *peer = np.min(turns, axis=0)
            cells = [
                f"{own:.3f}" + "".join(f" ({each / own:.1f}x)" for each in peer) for own in (double, single)
            ]
            work = 3 * len(data) * (rank * (rank + 1) / 2 + 2 * rank)
            rows.append([rank, *(f"{each:.3f}" for each in peer), *cells, f"{2 * work * least / double:.0%}"])
    return Table(
        "One ALS sweep",
        "The same data; seconds for the fastest sweep, with the evaluation of the objective that follows it. "
        "SPLATT works in float64 and gets as many threads, and the two take turns. The last column is the "
        "multiply-adds of the rows' equations in float64, over half of those that a dense float32 product "
        "reaches in the same turns.",
        [
            "rank",
            *(["SPLATT"] if options.splatt else []),
            "torchcp float64",
            "torchcp float32",
            "share of the limit",
        ],
        rows,
    )


def tensorly_fit(x: np.ndarray, known: np.ndarray) -> list[Any]:
    from tensorly.decomposition import parafac

    return parafac(x, 5, mask=known, n_iter_max=2000, random_state=0).factors


def pyttb_fit(x: np.ndarray, known: np.ndarray) -> list[Any]:
    import pyttb
    from pyttb.gcp.handles import Objectives
    from pyttb.gcp.optimizers import LBFGSB

    np.random.seed(0)
    model, _, _ = pyttb.gcp_opt(
        pyttb.tensor(x), 5, Objectives.GAUSSIAN, LBFGSB(), mask=pyttb.tensor(known), printitn=0
    )
    return [model.factor_matrices[0] * model.weights, *model.factor_matrices[1:]]


def torchcp_fit(x: np.ndarray, known: np.ndarray) -> list[Any]:
    return default_fit(Observations.from_dense(x, known > 0))


def at_rest(method: Callable[..., list[Any]], *arrays: np.ndarray) -> tuple[float, list[Any]]:
    time.sleep(0.5)  # the last method's BLAS threads spin for a while, and would slow this one
    return timed(lambda: method(*arrays))


def dense_peers(options: argparse.Namespace) -> Table:
    logging.disable(logging.WARNING)  # pyttb logs one for each evaluation
    shape, rows = (30, 24, 18) if options.quick else (150, 120, 90), []
    methods: list[Callable[[np.ndarray, np.ndarray], list[Any]]] = [tensorly_fit, pyttb_fit, torchcp_fit]
    for method in methods:
        method(np.random.default_rng(0).random((20, 20, 20)), np.ones((20, 20, 20)))
    for missing in (0.6, 0.9):
        runs = []
        for seed in range(3):
            problem = random_problem(shape, 5, missing=missing, seed=seed, dtype=torch.float64)
            x = problem.data.to_dense().numpy()
            arrays = np.nan_to_num(x), (~np.isnan(x)).astype(float)
            results = [at_rest(method, *arrays) for method in methods]
            runs.append(
                [(seconds, factor_match_score(problem.factors, factors)) for seconds, factors in results]
            )
        times, scores = np.median(runs, axis=0).T
        cells = [f"{seconds:.3g} s, FMS {score:.4f}" for seconds, score in zip(times, scores)]
        rows.append([f"{missing:.0%}", *cells, f"{min(times[:2]) / times[2]:.0f}x"])
    return Table(
        "Beside TensorLy and pyttb",
        f"Shape {shape}, rank 5, 10% noise, medians of 3 problems. Each starts from a dense array and a "
        "mask: TensorLy's `parafac`, pyttb's `gcp_opt` with L-BFGS-B, and a default `fit`.",
        ["missing", "TensorLy", "pyttb", "torchcp", "against the faster"],
        rows,
    )


def first_answers() -> Table:
    def seconds(program: str, folder: str, cache: str) -> float:
        variables = {**os.environ, "NUMBA_CACHE_DIR": str(Path(folder, cache))}
        return timed(
            lambda: subprocess.run([sys.executable, "-c", program], env=variables, cwd=folder, check=True)
        )[0]

    with tempfile.TemporaryDirectory() as folder:
        package = shutil.copytree(Path(torchcp.__file__).parent, Path(folder, "torchcp"))
        compileall.compile_dir(package, quiet=1)  # as pip does
        caches = [f"cache{number // 2}" for number in range(10)]
        times = np.array(
            [[seconds(each, folder, cache) for each in FIRST_ANSWERS.values()] for cache in caches]
        )
    cold, warm = np.median(times[::2], axis=0), np.median(times[1::2], axis=0)
    return Table(
        "The first answer",
        "Seconds for a whole process, and that over the time of one that only imports PyTorch. The programs "
        "take turns, and each figure is the median of five. The last is large enough to compile kernels.",
        ["", "with an empty cache", "in the next process"],
        [
            [name, *(f"{each[number]:.1f} ({each[number] / each[0]:.2f}x)" for each in (cold, warm))]
            for number, name in enumerate(FIRST_ANSWERS)
        ],
    )


def tables(options: argparse.Namespace) -> Iterator[Table]:
    yield large_fits(options)
    yield sweeps(options)
    yield dense_peers(options)
    yield first_answers()


if __name__ == "__main__":
    main(tables)
