"""The experiments of the CP-WOPT, CPAL1 and CGTF papers."""

import argparse
import itertools
import multiprocessing
import operator
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import scipy.io
import torch

import torchcp
from examples import eeg, geant
from torchcp import CGTF, CP, CPAL1, Graph, Observations
from torchcp.functional import to_dense
from torchcp.losses import CauchyLoss
from torchcp.metrics import factor_match_score, nmse
from torchcp.synthetic import Problem, coupled_problem, outlier_problem, random_problem

from ._harness import Table, in_new_process, main, peak_memory

SIZES = [(50, 40, 30), (100, 80, 60), (150, 120, 90)]


def fitted(model: CP, data: Observations, **options: Any) -> CP:
    torchcp.fit(model, data, progress=False, **options)
    return model


def match(model: CP, problem: Problem, **options: Any) -> float:
    return factor_match_score(problem.factors, fitted(model, problem.data, **options).factors)


def moderate(problems: int, fibers: int | None, sizes: list[tuple[int, int, int]]) -> Table:
    shares, rows = (0.6, 0.7, 0.8, 0.9) + ((0.95,) if fibers is None else ()), []
    for shape, solver in itertools.product(sizes, ("ncg", "lbfgs")):
        cells = []
        for missing in shares:
            cases = (
                random_problem(shape, 5, missing=missing, fibers=fibers, seed=seed)
                for seed in range(problems)
            )
            scores = [
                match(CP(shape, 5), case, solver=solver, init="nvecs", ridge=0, starts=5) for case in cases
            ]
            cells.append(f"{median(scores):.4f}")
        rows.append(["x".join(map(str, shape)), solver, *cells])
    return Table(
        "CP-WOPT, " + ("section 5.3: missing entries" if fibers is None else "appendix B: missing fibers"),
        f"Median FMS of {problems} problems by share missing; rank 5, 10% noise, no ridge. Singular vectors "
        "and four random starts, of which the lowest objective is taken, where the paper takes the highest "
        "FMS.",
        ["shape", "solver", *(f"{share:.0%}" for share in shares)],
        rows,
    )


def large_case(size: int, missing: float) -> list[object]:
    """Start from singular vectors; while the fit leaves more than the known noise, start again at random."""
    work_alone()
    problem, evaluations = random_problem((size,) * 3, 5, missing=missing), 0
    model, noise = CP(problem.data.shape, 5), 0.1**2 / 2 * float(problem.data.values.square().mean())
    for restart in range(10):
        init = "random" if restart else "nvecs"
        result = torchcp.fit(
            model, problem.data, solver="ncg", init=init, ridge=0, seed=restart, progress=False
        )
        evaluations += result.evaluations
        if result.value < 2 * noise:
            break
    score, memory = factor_match_score(problem.factors, model.factors), peak_memory() / 1e9
    return [f"{size}^3", f"{len(problem.data):,}", f"{score:.4f}", restart, evaluations, f"{memory:.2f}"]


def large(quick: bool) -> Table:
    cases = [(100, 0.9)] if quick else [(500, 0.99), (1000, 0.995)]
    return Table(
        "CP-WOPT, section 5.4: large problems",
        "NCG from the singular vectors without a ridge, restarted at random while the objective is above "
        "twice the noise's. Memory is the whole process's.",
        ["shape", "entries", "FMS", "restarts", "evaluations", "peak GB"],
        [in_new_process(large_case, *case) for case in cases],
    )


def outliers(problems: int, size: int) -> Table:
    shape, rows = (size,) * 3, []
    for share, gamma in itertools.product((0.1, 0.2), (0.5, 1.0, 1.5, 2.0)):
        scores = []
        for seed in range(problems):
            whole, half = (
                outlier_problem(shape, share=share, size=gamma, missing=m, seed=seed) for m in (0, 0.5)
            )
            fits = [(CP, whole, None), (CPAL1, whole, None), (CPAL1, half, None), (CP, half, CauchyLoss())]
            scores.append([match(kind(shape, 5), problem, loss=loss) for kind, problem, loss in fits])
        rows.append([share, gamma, *(f"{score:.3f}" for score in np.median(scores, axis=0))])
    return Table(
        "CPAL1, section 3: outliers",
        f"Median FMS of {problems} problems, {size}x{size}x{size} at rank 5, by default `fit`. A share eta "
        "of the entries has outliers whose norm is gamma times the tensor's.",
        ["eta", "gamma", "least squares", "CPAL1", "CPAL1, half missing", "Cauchy, half missing"],
        rows,
    )


def coupled(problems: int) -> Table:
    rows, shape = [], (35, 35, 30)
    settings = [{"snr": snr, "missing": 0.7, "missing_links": 0.5} for snr in (0, 10, 20, 30)]
    for setting in [*settings, {**settings[1], "cold": 5}]:
        errors = []
        for seed in range(problems):
            problem, scored = coupled_problem(seed=seed, **setting), slice(setting.get("cold"))
            models = [
                fitted(CP(shape, 4), problem.data),
                fitted(CP(shape, 4, nonnegative=True), problem.data),
                fitted(CGTF(shape, 4, graph_modes=(0, 1, 2)), problem.data, graphs=problem.graphs),
            ]
            errors.append(
                [nmse(to_dense(problem.factors)[scored], model.to_dense()[scored]) for model in models]
            )
        where = "five absent slabs" if "cold" in setting else "all entries"
        rows.append([setting["snr"], where, *(f"{error:.2g}" for error in np.median(errors, axis=0))])
    return Table(
        "CGTF, section 4.1: a tensor with three graphs",
        f"Median NMSE against the noise-free tensor over {problems} problems, by default `fit`: 35x35x30, "
        "rank 4, 70% of entries and half the links missing. Without a graph an absent slab gets the "
        "average slab.",
        ["SNR (dB)", "scored on", "CP", "non-negative CP", "CGTF"],
        rows,
    )


def uclaf(folder: Path, masks: int) -> Table:
    file = scipy.io.loadmat(folder / "aaai10.uclaf.data.mat")
    x = (file["UserLocAct"] > 0).astype(np.float32)
    users = np.where(file["UserUser"] < 0, np.nan, file["UserUser"])
    places = file["LocFea"].astype(float) @ file["LocFea"].T.astype(float)
    graphs = {
        mode: Graph.from_dense(g, symmetrize="mean") for mode, g in enumerate([users, places, file["ActAct"]])
    }
    rows = []
    for missing, printed in [(0.4, 0.48), (0.5, 0.75)]:
        errors = []
        for seed in range(masks):
            train, test = Observations.from_dense(x).split(missing, seed)
            inner, validation = train.split(0.1, seed)

            def error(model: CP, data: Observations) -> float:
                return nmse(data.values, model.predict(data.indices))

            ridge = min(
                (0.03, 0.1, 0.3, 1.0, 3.0),
                key=lambda r, inner=inner, held=validation: error(
                    fitted(CP(x.shape, 4), inner, ridge=r), held
                ),
            )
            coupled_model = fitted(CGTF(x.shape, 4, graph_modes=(0, 1, 2)), train, graphs=graphs)
            errors.append(
                [error(fitted(CP(x.shape, 4), train, ridge=ridge), test), error(coupled_model, test)]
            )
        rows.append([f"{missing:.0%}", *(f"{mean:.3f}" for mean in np.mean(errors, axis=0)), printed])
    return Table(
        "CGTF, section 4.2: UCLAF",
        f"Held-out NMSE of the binary 164x168x5 tensor at rank 4, mean of {masks} masks. CP's ridge is the "
        "best of five on validation entries; CGTF is a default `fit`. The paper does not say which entries "
        "it scores.",
        ["missing", "ridge CP", "CGTF", "the paper's CGTF"],
        rows,
    )


def traffic(folder: Path, repeats: int) -> Table:
    scores = geant.completion_scores(geant.load(folder), repeats)
    return Table(
        "CP-WOPT, section 5.6: GEANT traffic",
        f"Mean TCS of {repeats} masks by share missing; log1p of 23x23x309 at rank 2, by default `fit`. "
        "With none missing it is the model's relative error. The paper, on a month of data, has 0.31 and "
        "0.33 at 95%.",
        [f"{share:.0%}" for share in scores],
        [[f"{score:.3f}" for score in scores.values()]],
    )


def brain(folder: Path, repeats: int) -> Table:
    matches = eeg.match_scores(eeg.load(folder), repeats)[1]
    return Table(
        "CP-WOPT, section 5.5: EEG",
        f"Mean FMS of {repeats} masks against the fit to all data, by channels missing of 64 in each "
        "measurement; wavelet magnitudes at rank 3. The paper, on another recording, has 0.996, 0.978, "
        "0.948, 0.895 and 0.646.",
        list(map(str, matches)),
        [[f"{score:.3f}" for score in matches.values()]],
    )


def work_alone() -> None:
    warnings.simplefilter("ignore", torchcp.FitWarning)
    torch.set_num_threads(1)


def tables(options: argparse.Namespace) -> Iterator[Table]:
    few, some, many = (1, 1, 1) if options.quick else (3, 5, 10)
    real = options.data is not None
    experiments = [
        partial(moderate, some, None, SIZES[:1] if options.quick else SIZES),
        partial(moderate, few, 2, SIZES[:1] if options.quick else SIZES[:2]),
        partial(large, options.quick),
        *([partial(brain, options.data, few), partial(traffic, options.data, few)] if real else []),
        partial(outliers, many, 15 if options.quick else 50),
        partial(coupled, some),
        *([partial(uclaf, options.data / "uclaf", some)] if real else []),
    ]
    # Nothing here is timed, so the experiments run side by side.
    with ProcessPoolExecutor(None, multiprocessing.get_context("spawn"), work_alone) as pool:
        yield from pool.map(operator.call, experiments)


if __name__ == "__main__":
    main(tables)
