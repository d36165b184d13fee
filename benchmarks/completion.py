"""`complete` with no options: on a panel of real arrays, on planted data, and as arrays grow."""

import argparse
import functools
import importlib
import multiprocessing
import sys
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import geometric_mean, mean, median
from types import ModuleType
from typing import Any

import numpy as np

from ._harness import Table, least_in_new_processes, main, peak_memory, reset_peak_memory, timed
from ._simple import simple_fills

CREDITS = (
    "The arrays are Beijing air quality (Zhang and others, 2017), Birmingham car parks (Birmingham City "
    "Council), breast cancer (Wolberg, Street and Mangasarian), IL-2 responses (Orcutt-Jahns and others, "
    "2021), Dorrit fluorescence (Baunsgaard, 1999), EEG (Begleiter), electricity (Trindade), Gapminder, "
    "GÉANT traffic (Uhlig and others, 2006), Kinetic fluorescence (Nikolajsen and others, 2003), "
    "scikit-learn's photograph china.jpg, Indian Pines (Baumgardner, Biehl and Landgrebe, 2015), COVID-19 "
    "serology (Tan and others, 2021) and wine (Forina and others)."
)
SIDES = ["torchcp", '`effort="quick"`', "90% intervals cover"]
PUBLISHED = {
    "birmingham": {"entries10": "7.44", "entries30": "13.38", "days10": "23.26", "days30": "52.32"},
    "electricity": {"entries20": "482", "days20": "652"},
}


@functools.cache
def _release(checkout: Path | None) -> ModuleType:
    """This torchcp, or in a new process that of another checkout, with its kernels loaded."""
    if checkout is not None:
        sys.path.insert(0, str(checkout))
    torchcp = importlib.import_module("torchcp")
    warnings.simplefilter("ignore", torchcp.FitWarning)
    for side in (20, 30):
        data = torchcp.synthetic.random_problem((side,) * 3, 2, missing=0.5).data
        torchcp.fit_completion(data, progress=False).interval(data.indices)
    return torchcp


def _rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(errors, dtype=np.float64))))


def _run(checkout: Path | None, file: Path, mask: str, seed: int, **options: str) -> dict[str, float]:
    torchcp, case = _release(checkout), np.load(file)
    x, hidden = case["x"], case[f"hide_{mask}"]
    given, cells, truth = np.where(hidden, np.nan, x), np.argwhere(hidden), x[hidden]

    def fill() -> Any:
        data = torchcp.Observations.from_dense(given)
        completion = torchcp.fit_completion(data, seed=seed, progress=False, **options)
        completion.predict(np.argwhere(np.isnan(given)))
        return completion

    seconds, completion = timed(fill)
    errors = completion.predict(cells).numpy() - truth
    run = {"seconds": seconds, "honesty": completion.error / _rms(errors), "absolute": abs(errors).mean()}
    if not (seed or options or checkout):
        low, high = (bound.numpy() for bound in completion.interval(cells, 0.9))
        run["covered"] = ((low <= truth) & (truth <= high)).mean()
    return run | {"error": _rms(errors / np.broadcast_to(case["unit"], x.shape)[hidden])}


def _simple_error(file: Path, mask: str) -> float:
    case = np.load(file)
    x, hidden = case["x"] / case["unit"], case[f"hide_{mask}"]
    return min(_rms((filled - x)[hidden]) for filled in simple_fills(np.where(hidden, np.nan, x)))


def panel(folder: Path, options: argparse.Namespace) -> Table:
    files = sorted(folder.glob("*.npz"))
    listed = [(file.stem, key[5:]) for file in files for key in np.load(file) if key.startswith("hide_")]
    listed, seeds, rows, figures = listed[-2:] if options.quick else listed, range(3), [], []
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as other:
        for name, mask in listed:
            simple = f"{_simple_error(folder / f'{name}.npz', mask):.4g}"
            case, sides = (folder / f"{name}.npz", mask), [[], [], []]
            for seed in seeds:  # in turns, so that a drifting machine slows all alike
                sides[0].append(_run(None, *case, seed))
                sides[1].append(_run(None, *case, seed, effort="quick"))
                if options.earlier:
                    sides[2].append(other.submit(_run, options.earlier, *case, seed).result())
            means = [
                [mean(run[key] for run in runs) for key in ("error", "seconds")] for runs in sides if runs
            ]
            first, cells = sides[0][0], [f"{error:.4g} in {seconds:.1f} s" for error, seconds in means[:2]]
            peers = [simple, PUBLISHED.get(name, {}).get(mask, "")]
            rows.append([name, mask, *peers, *cells, f"{first['covered']:.1%}", f"{first['honesty']:.2f}"])
            figures.append(np.array(means) / [float(simple), 1])
    errors, seconds = np.array(figures).T
    totals = [f"{geometric_mean(each):.3f} in {times.sum():.0f} s" for each, times in zip(errors, seconds)]
    if options.earlier:
        print(f"The earlier release: {totals[2]}. Ours over it: {errors[0] / errors[2]}", file=sys.stderr)
    covering = sum(85 <= float(row[-2][:-1]) <= 95 for row in rows)
    honest = sum(1 / 1.5 <= float(row[-1]) <= 1.5 for row in rows)
    rows.append(
        ["all", "", "1", "", *totals[:2], f"{covering} within 85% to 95%", f"{honest} within a factor of 1.5"]
    )
    return Table(
        "Real arrays",
        "RMSE on the hidden entries, in each slice's standard deviations where slices have their own units, "
        "as the mean of three seeds. "
        "A mask hides a percentage of single entries, of runs in time or of whole days. "
        '"Simple" is the best of '
        "linear interpolation, the mean and EM for a normal distribution, along any mode and chosen with the "
        "answers in hand. Birmingham and electricity have the masks of Xinyu Chen's transdim and "
        'tensor-learning. "Published" is the lowest error that we found in print for those, and was not '
        "rerun. The last row has the geometric mean of the "
        "error over the simple one, and the total time with compiled kernels. The last two columns are "
        "for the first seed. The reported error is `completion.error` "
        "over the real RMSE, both in the data's units. Where a few holes hold most of the squared error, as "
        f"in birmingham, electricity and gapminder, it changes much with the seed. {CREDITS}",
        ["data", "mask", "simple", "published", *SIDES, "reported error"],
        rows,
    )


def roads(file: Path) -> Table:
    rows = []
    for mask in ("entries25", "outages"):
        runs = [_run(None, file, mask, 0), _run(None, file, mask, 0, effort="quick")]
        cells = [f"{run['error']:.3f} ({run['absolute']:.2f}) in {run['seconds']:.0f} s" for run in runs]
        rows.append([mask, *cells, f"{runs[0]['covered']:.1%}"])
    return Table(
        "Road speeds",
        "A week of METR-LA (Li and others, 2018), 2,016 steps of 207 sensors. RMSE, and the MAE in brackets.",
        ["mask", *SIDES],
        rows,
    )


def _thin_errors(problems: int) -> list[float]:
    torchcp, errors = _release(None), []
    for seed in range(problems):
        problem = torchcp.synthetic.random_problem((50, 40, 30), 5, missing=0.95, seed=seed)
        x, truth = problem.data.to_dense(), torchcp.functional.to_dense(problem.factors)
        errors.append(float((torchcp.complete(x) - truth)[x.isnan()].norm() / truth[x.isnan()].norm()))
    return errors


def _sparse_cost(side: int) -> tuple[float, float]:
    torchcp = _release(None)
    data = torchcp.synthetic.random_problem((side,) * 3, 5, missing=0.995).data
    before = reset_peak_memory()
    seconds = timed(lambda: torchcp.fit_completion(data, progress=False))[0]
    return seconds, (peak_memory() - before) / len(data)


def _dense_seconds(shape: tuple[int, ...]) -> float:
    torchcp, random = _release(None), np.random.default_rng(0)
    x = random.normal(size=shape).cumsum(1) + 3 * random.normal(size=(1, *shape[1:])).cumsum(1)
    x[random.random(shape) < 0.3] = np.nan
    return timed(lambda: torchcp.complete(x, progress=False))[0]


def planted(options: argparse.Namespace) -> Table:
    side = 200 if options.quick else 1000
    error = median(_thin_errors(2 if options.quick else 6))
    (seconds, memory), smaller = least_in_new_processes(_sparse_cost, [side, round(side / 10 ** (1 / 3))], 2)
    return Table(
        "Planted data",
        "Rank 5 with 10% noise. The error is against the noise-free values, over six problems. Times are the "
        "better of two runs.",
        ["", "torchcp"],
        [
            ["median relative error, 50x40x30 with 95% missing", f"{error:.4f}"],
            [f"seconds, {side}x{side}x{side} with 99.5% missing", f"{seconds:.1f}"],
            ["its peak bytes an entry, beside the data's 28", f"{memory:.0f}"],
            ["its time over that for a tenth of the cells", f"{seconds / smaller[0]:.1f}"],
        ],
    )


def growth(options: argparse.Namespace) -> Table:
    rows = []
    for shapes in [[(10, 1000, 10), (10, 10_000, 10)], [(46, 47, 46), (100, 100, 100)]]:
        shapes = [(shape[0] // 2, shape[1] // 5, shape[2]) for shape in shapes] if options.quick else shapes
        small, large = least_in_new_processes(_dense_seconds, shapes, 2)
        rows.append(
            [*("x".join(map(str, shape)) for shape in shapes), f"{small:.1f}", f"{large / small:.1f}"]
        )
    return Table(
        "Ten times the cells",
        "Random walks along the second mode, with 30% missing, so that the dense residual model is used. "
        "Times are the better of two runs, in turns.",
        ["from", "to", "seconds before", "times as long"],
        rows,
    )


def tables(options: argparse.Namespace) -> Iterator[Table]:
    if options.data is not None:  # the folder of all data, or the panel's own
        yield panel(options.data / "panel" if (options.data / "panel").is_dir() else options.data, options)
    if options.data is not None and (options.data / "series").is_dir() and not options.quick:
        yield roads(options.data / "series" / "metr.npz")
    yield planted(options)
    yield growth(options)


if __name__ == "__main__":
    main(tables)
