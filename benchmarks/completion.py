"""`complete` with no options: on a panel of real arrays, on planted data, and as arrays grow."""

import argparse
import importlib
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import geometric_mean, median
from types import ModuleType
from typing import Any

import numpy as np

from ._harness import Table, in_new_process, main, peak_memory, reset_peak_memory, timed

CREDITS = (
    "The arrays are Beijing air quality (Zhang and others, 2017), Birmingham car parks (Birmingham City "
    "Council), breast cancer (Wolberg, Street and Mangasarian), IL-2 responses (Orcutt-Jahns and others, "
    "2021), Dorrit fluorescence (Baunsgaard, 1999), EEG (Begleiter), electricity (Trindade), Gapminder, "
    "GÉANT traffic (Uhlig and others, 2006), Kinetic fluorescence (Nikolajsen and others, 2003), "
    "scikit-learn's photograph china.jpg, Indian Pines (Baumgardner, Biehl and Landgrebe, 2015), COVID-19 "
    "serology (Tan and others, 2021) and wine (Forina and others)."
)


def _release(checkout: Path | None) -> ModuleType:
    """This torchcp, or in a new process that of another checkout, with its kernels loaded."""
    if checkout is not None:
        sys.path.insert(0, str(checkout))
    torchcp = importlib.import_module("torchcp")
    warnings.simplefilter("ignore", torchcp.FitWarning)
    torchcp.fit_completion(
        torchcp.synthetic.random_problem((20, 20, 20), 2, missing=0.5).data, progress=False
    )
    return torchcp


def _both(function: Callable[..., Any], options: argparse.Namespace, *arguments: Any) -> tuple[Any, Any]:
    """The function's result for this release, and for the earlier one or None."""
    ours = in_new_process(function, None, *arguments)
    return ours, options.earlier and in_new_process(function, options.earlier, *arguments)


def _rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(errors, dtype=np.float64))))


def _panel_runs(checkout: Path | None, folder: Path, names: list[tuple[str, str]]) -> list[dict[str, float]]:
    torchcp, runs = _release(checkout), []
    for name, mask in names:
        case = np.load(folder / f"{name}.npz")
        x, hidden = case["x"], case[f"hide_{mask}"]
        given, cells, truth = np.where(hidden, np.nan, x), np.argwhere(hidden), x[hidden]

        def fill(given: np.ndarray = given) -> Any:
            completion = torchcp.fit_completion(torchcp.Observations.from_dense(given), progress=False)
            completion.predict(np.argwhere(np.isnan(given)))
            return completion

        seconds, completion = timed(fill)
        errors = completion.predict(cells).numpy() - truth
        low, high = (bound.numpy() for bound in completion.interval(cells, 0.9))
        covered = (low <= truth) & (truth <= high)
        run = {"seconds": seconds, "covered": covered.mean(), "honesty": completion.error / _rms(errors)}
        run["error"] = _rms(errors / np.broadcast_to(case["unit"], x.shape)[hidden])
        if x.ndim == 2:
            run["column"] = min(covered[cells[:, 1] == column].mean() for column in range(x.shape[1]))
        runs.append(run)
    return runs


def panel(folder: Path, options: argparse.Namespace) -> Table:
    listed = re.findall(
        r"^\| (\w+) \| (\w+) \| ([\d.]+) \|", (folder / "README.md").read_text(), re.MULTILINE
    )
    listed = listed[-2:] if options.quick else listed
    ours, earlier = _both(_panel_runs, options, folder, [(name, mask) for name, mask, _ in listed])
    simple, releases, rows = (
        [float(error) for *_, error in listed],
        [each for each in (earlier, ours) if each],
        [],
    )
    for number, ((name, mask, _), run) in enumerate(zip(listed, ours)):
        results = [f"{each[number]['error']:.4g} in {each[number]['seconds']:.1f} s" for each in releases]
        covered = f"{run['covered']:.1%}" + (
            f", each column {run['column']:.0%} or more" if "column" in run else ""
        )
        rows.append([name, mask, f"{simple[number]:g}", *results, covered, f"{run['honesty']:.2f}"])
    totals = [
        f"{geometric_mean(run['error'] / error for run, error in zip(each, simple)):.3f} "
        f"in {sum(run['seconds'] for run in each):.0f} s"
        for each in releases
    ]
    covering = sum(0.85 <= run["covered"] <= 0.95 for run in ours)
    honest = sum(1 / 1.5 <= run["honesty"] <= 1.5 for run in ours)
    rows.append(
        ["all", "", "1", *totals, f"{covering} within 85% to 95%", f"{honest} within a factor of 1.5"]
    )
    return Table(
        "Real arrays",
        "RMSE on the hidden entries, in each slice's standard deviations where slices have their own units. "
        "A mask hides a percentage of single entries, of runs in time or of whole days. "
        '"Simple" is the best of '
        "linear interpolation, the mean and EM for a normal distribution, along any mode and chosen with the "
        "answers in hand; it is read from the panel's README. The last row has the geometric mean of the "
        "error over that, and the total time with compiled kernels. The last column is `completion.error` "
        "over the real RMSE, both in the data's units. Where a few holes hold most of the squared error, as "
        f"in birmingham, electricity and gapminder, it changes much with the seed. {CREDITS}",
        [
            "data",
            "mask",
            "simple",
            *["d967e77"] * bool(earlier),
            "torchcp",
            "90% intervals cover",
            "reported error",
        ],
        rows,
    )


def _thin_errors(checkout: Path | None, problems: int) -> list[float]:
    torchcp, errors = _release(checkout), []
    for seed in range(problems):
        problem = torchcp.synthetic.random_problem((50, 40, 30), 5, missing=0.95, seed=seed)
        x, truth = problem.data.to_dense(), torchcp.functional.to_dense(problem.factors)
        errors.append(float((torchcp.complete(x) - truth)[x.isnan()].norm() / truth[x.isnan()].norm()))
    return errors


def _sparse_cost(checkout: Path | None, side: int) -> tuple[float, float]:
    torchcp = _release(checkout)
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
    errors, (cost, earlier_cost) = (
        _both(_thin_errors, options, 2 if options.quick else 6),
        _both(_sparse_cost, options, side),
    )
    smaller = in_new_process(_sparse_cost, None, round(side / 10 ** (1 / 3)))[0]
    costs = [earlier_cost, cost]
    rows = [
        [
            "median relative error, 50x40x30 with 95% missing",
            *(each and f"{median(each):.4f}" for each in errors[::-1]),
        ],
        [f"seconds, {side}x{side}x{side} with 99.5% missing", *(each and f"{each[0]:.1f}" for each in costs)],
        ["its peak bytes an entry, beside the data's 28", *(each and f"{each[1]:.0f}" for each in costs)],
        ["its time over that for a tenth of the cells", None, f"{cost[0] / smaller:.1f}"],
    ]
    return Table(
        "Planted data",
        "Rank 5 with 10% noise. The error is against the noise-free values, over six problems.",
        ["", "d967e77", "torchcp"],
        [[cell or "" for cell in row] for row in rows],
    )


def growth(options: argparse.Namespace) -> Table:
    rows = []
    for shapes in [[(10, 1000, 10), (10, 10_000, 10)], [(46, 47, 46), (100, 100, 100)]]:
        shapes = [(shape[0] // 2, shape[1] // 5, shape[2]) for shape in shapes] if options.quick else shapes
        small, large = (in_new_process(_dense_seconds, shape) for shape in shapes)
        rows.append(
            [*("x".join(map(str, shape)) for shape in shapes), f"{small:.1f}", f"{large / small:.1f}"]
        )
    return Table(
        "Ten times the cells",
        "Random walks along the second mode, with 30% missing, so that the dense residual model is used.",
        ["from", "to", "seconds before", "times as long"],
        rows,
    )


def tables(options: argparse.Namespace) -> Iterator[Table]:
    if options.data is not None:  # the folder of all data, or the panel's own
        yield panel(options.data / "panel" if (options.data / "panel").is_dir() else options.data, options)
    yield planted(options)
    yield growth(options)


if __name__ == "__main__":
    main(tables)
