"""Sparse factors and coupled tables."""

import argparse
import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from numpy.typing import NDArray

from torchcp import CP, CoupledCP, FitWarning, Graph, Objective, Observations, fit, synthetic
from torchcp.metrics import nmse
from torchcp.optim import ALS

from ._harness import Table, fastest_in_turns, main

SHAPE = {"main": {"site": 50, "day": 30, "hour": 20}, "about": {"site": 50, "trait": 15}}


def tables(options: argparse.Namespace) -> Iterator[Table]:
    warnings.simplefilter("ignore", FitWarning)
    seeds = range(1 if options.quick else 10)
    figures = np.array([[_zeros_found(seed), *_coupled_errors(seed)] for seed in seeds])
    names = ["share rightly zero or not", "error on slices without entries", "error ratio, unrelated matrix"]
    yield Table(
        "Planted problems",
        f"Default fits at rank 4 with 10% noise, over {len(seeds)} seeds. The first row is for `l1=[0]` on "
        "80x30x20 with 80% missing and 70% zeros in the first factor. The others are for 50x30x20 with half "
        "missing and no entries in its last ten slices, coupled to a 50x15 matrix in other units: the "
        "relative error on those slices, and that on the others over CP's if the matrix is unrelated.",
        ["figure", "lowest", "mean", "highest"],
        [
            [name, *(f"{f(each):.3f}" for f in (np.min, np.mean, np.max))]
            for name, each in zip(names, figures.T)
        ],
    )
    yield _sweeps(20_000 if options.quick else 2_000_000)
    if options.data is not None:
        yield _uclaf(options.data / "uclaf", 1 if options.quick else 5)


def _noisy(x: NDArray[Any], random: np.random.Generator, known: Any = None) -> Observations:
    return Observations.from_dense(x + 0.1 * x.std() * random.normal(size=x.shape), known)


def _zeros_found(seed: int) -> float:
    random = np.random.default_rng(seed)
    a, b, c = (random.normal(size=(size, 4)) for size in (80, 30, 20))
    a *= random.random(a.shape) > 0.7
    x = np.einsum("ir,jr,kr->ijk", a, b, c)
    fit(model := CP(x.shape, 4), _noisy(x, random, random.random(x.shape) > 0.8), l1=[0])
    order = abs(np.corrcoef(b.T, model.factors[1].detach().T)[:4, 4:]).argmax(1)
    return float(np.mean((model.factors[0][:, order] == 0).numpy() == (a == 0)))


def _coupled_errors(seed: int) -> tuple[float, float]:
    random = np.random.default_rng(seed)
    site, day, hour, trait, other = (random.normal(size=(size, 4)) for size in (50, 30, 20, 15, 50))
    x = np.einsum("ir,jr,kr->ijk", site, day, hour)
    data = _noisy(x, random, (random.random(x.shape) > 0.5) & (np.arange(50) < 40)[:, None, None])

    def error(model: CP, rows: slice) -> float:
        return float(np.linalg.norm((model.to_dense().detach().numpy() - x)[rows]) / np.linalg.norm(x[rows]))

    fit(alone := CP(x.shape, 4), data)
    fit(related := CoupledCP(SHAPE, 4), {"main": data, "about": _noisy(1000 * site @ trait.T, random)})
    fit(unrelated := CoupledCP(SHAPE, 4), {"main": data, "about": _noisy(1000 * other @ trait.T, random)})
    cold, warm = slice(40, None), slice(40)
    return error(related["main"], cold), error(unrelated["main"], warm) / error(alone, warm)


def _sweeps(entries: int) -> Table:
    rows = []
    for size, count in ((2000, entries), (200, entries // 50)):
        shape = {"main": {"a": size, "b": size // 2, "c": 50}, "about": {"a": size, "d": size // 4}}
        sizes = {name: tuple(modes.values()) for name, modes in shape.items()}
        shares = {"main": count / np.prod(sizes["main"]), "about": 0.5}
        data = {t: synthetic.random_problem(sizes[t], 16, missing=1 - shares[t]).data for t in shape}
        objectives = [Objective(CP(each.shape, 16), each, ridge=1e-3) for each in data.values()]
        objectives.append(Objective(CoupledCP(shape, 16), data, ridge=1e-3))
        *apart, coupled = fastest_in_turns([ALS(each, accelerate=False).step for each in objectives], 15)
        times = (f"{1000 * seconds:.1f}" for seconds in (sum(apart), coupled))
        rows.append([*(f"{len(each):,}" for each in data.values()), *times, f"{coupled / sum(apart):.2f}"])
    return Table(
        "The cost of a sweep",
        "The fastest of 15 ALS steps at rank 16 on a tensor and a matrix that share a mode.",
        ["tensor's entries", "matrix's entries", "both apart (ms)", "coupled (ms)", "ratio"],
        rows,
    )


def _uclaf(folder: Path, masks: int) -> Table:
    file = scipy.io.loadmat(folder / "aaai10.uclaf.data.mat")
    x, users = (file["UserLocAct"] > 0).astype(np.float32), file["UserUser"]
    links = {"user": np.where(users < 0, np.nan, users), "activity": file["ActAct"]}
    graphs = {mode: Graph.from_dense(each, symmetrize="mean") for mode, each in links.items()}
    modes = {"LocFea": ["place", "feature"], "UserLoc": ["user", "place"]}

    def error(missing: float, seed: int, others: list[str], rank: int, nonnegative: bool) -> float:
        train, test = Observations.from_dense(x).split(missing, seed)
        shape = {"main": dict(zip(["user", "place", "activity"], x.shape))}
        shape |= {name: dict(zip(modes[name], file[name].shape)) for name in others}
        data = {"main": train} | {name: Observations.from_dense(file[name].astype(float)) for name in others}
        fit(model := CoupledCP(shape, rank, nonnegative=nonnegative), data, graphs if others else None)
        return nmse(test.values, model["main"].predict(test.indices))

    rows = []
    for share, (rank, nonnegative) in itertools.product((0.4, 0.5), [(4, False), (4, True), (8, True)]):
        errors = (
            np.mean([error(share, seed, others, rank, nonnegative) for seed in range(masks)])
            for others in ([], ["LocFea"], ["LocFea", "UserLoc"])
        )
        rows.append(
            [f"{share:.0%}", str(rank), "yes" if nonnegative else "no", *map("{:.3f}".format, errors)]
        )
    return Table(
        "UCLAF",
        "Held-out NMSE of default fits, on the tensor and the masks of [the CGTF paper's "
        "experiment](#cgtf-section-42-uclaf). The graphs are those of users and activities. `UserLoc` "
        "records the same visits as the tensor, held-out ones included, so its column is no fair test.",
        [
            "missing",
            "rank",
            "non-negative",
            "tensor alone",
            "with LocFea and the graphs",
            "also with UserLoc",
        ],
        rows,
    )


if __name__ == "__main__":
    main(tables)
