"""Sensors with a graph or coordinates, forecasts from series with gaps, and spikes among known values."""

import argparse
import statistics
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy
import torch
from sklearn.metrics import average_precision_score

from torchcp import CGTF, CompletionLayer, Graph, Observations, complete, fit, fit_completion

from ._harness import Table, main, timed
from ._series_peers import boosted_trees, dense_kriging, neighbours_mean


def tables(options: argparse.Namespace) -> Iterator[Table]:
    if options.data is not None:
        metr = {
            **np.load(options.data / "series" / "metr.npz"),
            **np.load(options.data / "series" / "metr_places.npz"),
        }
        if options.quick:
            metr = {
                name: each[:200] if each.shape == metr["x"].shape else each for name, each in metr.items()
            }
        yield lost_sensors(metr, options)
        yield ordinary_gaps(metr, options)
        yield forecasts(options)
        yield spikes(metr["x"].astype(float), options)
    yield growth(options)


def _effort(options: argparse.Namespace) -> Any:
    return "quick" if options.quick else "normal"


def lost_sensors(metr: dict[str, np.ndarray], options: argparse.Namespace) -> Table:
    truth, links = metr["x"].astype(float), metr["graph"]

    def completed(x: np.ndarray, cells: np.ndarray, **places: Any) -> list[Any]:
        completion = fit_completion(x, effort=_effort(options), **places)
        return [each.numpy() for each in (completion.predict(cells), *completion.interval(cells))]

    def coupled(x: np.ndarray, cells: np.ndarray, rank: int) -> list[Any]:
        fit(
            model := CGTF(x.shape, rank, graph_modes=[1]),
            Observations.from_dense(x),
            graphs={1: Graph.from_dense(links)},
        )
        return [model.predict(cells).numpy()]

    methods = {
        "the mean of all sensors": lambda x, cells: [np.nanmean(x, 1)[cells[:, 0]]],
        "the neighbours' mean": lambda x, cells: [neighbours_mean(x, links)[tuple(cells.T)]],
        "kriging on the whole graph": lambda x, cells: [dense_kriging(x, links)[tuple(cells.T)]],
        "`complete` with the graph": partial(completed, graphs={1: links}),
        "`complete` with the coordinates": partial(completed, coordinates={1: metr["degrees"]}),
        **{
            f"`CGTF` of rank {rank}": partial(coupled, rank=rank)
            for rank in ([4] if options.quick else [16, 64])
        },
    }
    rows = []
    for name, method in methods.items():
        draws = []
        for seed in range(1 if options.quick else 3):
            lost = np.isin(np.arange(207), np.random.default_rng(seed).choice(207, 50, replace=False))
            asked = lost & np.isfinite(truth)
            seconds, (fills, *ends) = timed(
                partial(method, np.where(lost, np.nan, truth), np.argwhere(asked))
            )
            inside = np.mean((ends[0] <= truth[asked]) & (truth[asked] <= ends[1])) if ends else np.nan
            draws.append([np.mean(abs(fills - truth[asked])), inside, seconds])
        error, inside, seconds = np.mean(draws, 0)
        rows.append([name, f"{error:.3f}", "" if np.isnan(inside) else f"{inside:.1%}", f"{seconds:.0f}"])
    return Table(
        "Sensors without data",
        "50 of METR-LA's 207 sensors are lost whole, in three draws. The graph has the distances along the "
        "roads, which tell the two directions of a road apart; latitude and longitude do not. The peer's "
        "kriging chooses among 60 covariances by leaving each known sensor out.",
        ["method", "MAE", "90% intervals cover", "seconds"],
        rows,
    )


def ordinary_gaps(metr: dict[str, np.ndarray], options: argparse.Namespace) -> Table:
    def by_layer(x: np.ndarray, graphs: Any) -> np.ndarray:
        torch.manual_seed(0)
        fit(
            layer := CompletionLayer((None, 207), [0], graphs=graphs),
            x[None],
            max_iter=5 if options.quick else 600,
        )
        return layer.eval().requires_grad_(False)(x[None])[0].numpy()

    rows = []
    for mask in ("entries25", "outages"):
        hidden = metr[f"hide_{mask}"]
        for name, method in (
            ("`complete`", partial(complete, effort=_effort(options))),
            ("the layer", by_layer),
        ):
            rows.append([mask, name])
            for graphs in (None, {1: metr["graph"]}):
                seconds, filled = timed(partial(method, np.where(hidden, np.nan, metr["x"]), graphs=graphs))
                errors = (filled - metr["x"])[hidden]
                rows[-1].append(f"{_rms(errors):.3f} ({np.mean(abs(errors)):.3f}) in {seconds:.0f} s")
    return Table(
        "Ordinary gaps",
        "The masks of [Road speeds](#road-speeds). RMSE, and the MAE in brackets. The layer takes 600 steps.",
        ["mask", "method", "without the graph", "with it"],
        rows,
    )


def _series(options: argparse.Namespace) -> Iterator[tuple[str, np.ndarray, int, int, int]]:
    """Each with its steps in a day, the days that are forecast, and the horizon."""

    def load(name: str) -> np.ndarray:
        return np.load(options.data / f"{name}.npz")["x"].astype(float)

    yield "birmingham", load("panel/birmingham").reshape(30, -1).T, 18, 14, 6
    if not options.quick:
        yield "metr", load("series/metr"), 288, 2, 12
        yield "electricity", load("panel/electricity").reshape(321, -1).T, 24, 7, 12
        yield "air", load("panel/air").swapaxes(0, 1).reshape(1440, -1), 24, 14, 12


def forecasts(options: argparse.Namespace) -> Table:
    rows, ratios = [], []
    for name, truth, period, days, horizon in _series(options):
        first = len(truth) - days * period
        x = np.where(np.random.default_rng(0).random(truth.shape) < 0.4, np.nan, truth)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # a series may be empty
            peer_seconds, trees = timed(partial(boosted_trees, x, period, first, horizon))
        torch.manual_seed(0)
        layer = CompletionLayer((None, x.shape[1]), [0], periods=[period, 7 * period], horizon=horizon)
        seconds, _ = timed(partial(fit, layer, x[None, :first], max_iter=5 if options.quick else None))
        layer.eval().requires_grad_(False)
        parts = [layer.forecast(x[None, :end]) for end in range(first, len(x), horizon)]
        means, scales = (torch.cat(each, 1)[0].numpy() for each in zip(*parts))
        last = pd.DataFrame(x).ffill().to_numpy()[first - 1 : -1 : horizon].repeat(horizon, 0)
        scored = np.isfinite(truth[first:] + trees + last)
        simple, peer, ours = ((each - truth[first:])[scored] for each in (last, trees, means))
        ratios.append(_rms(ours) / _rms(peer))
        errors = (
            f"{_rms(simple):.4g}",
            f"{_rms(peer):.4g} in {peer_seconds:.0f} s",
            f"{_rms(ours):.4g} in {seconds:.0f} s",
        )
        covered = np.mean(abs(ours) <= 1.645 * scales[scored])
        rows.append([name, horizon, *errors, f"{ratios[-1]:.3f}", f"{covered:.1%}"])
    return Table(
        "Forecasts",
        "RMSE with 40% of the history hidden. Each method is trained once, before the last 14, 2, 7 and 14 "
        "days, and then forecasts those days one horizon at a time. The trees are scikit-learn's, over 16 "
        "features of lags and cycles. The layer has the periods of a day and a week, and its time includes "
        "learning to fill. Electricity's last week holds Christmas.",
        [
            "data",
            "horizon",
            "last value",
            "boosted trees",
            "the layer",
            "over the trees'",
            "90% intervals cover",
        ],
        [*rows, ["all", "", "", "", "", f"{statistics.geometric_mean(ratios):.3f}", ""]],
    )


def spikes(truth: np.ndarray, options: argparse.Namespace) -> Table:
    random, known = np.random.default_rng(1), np.isfinite(truth)
    wrong = random.random(truth.shape) < 0.01
    x = truth + wrong * random.uniform(15, 30, truth.shape) * random.choice([-1, 1], truth.shape)
    medians = pd.DataFrame(x).rolling(5, center=True, min_periods=1).median().to_numpy()
    seconds, surprises = timed(fit_completion(x, effort=_effort(options)).outliers)
    scores = {
        "distance from a rolling median of five": (abs(x - medians), ""),
        "`outliers`": (surprises, f"{seconds:.0f}"),
    }
    return Table(
        "Spikes",
        "A hundredth of METR-LA's known speeds are moved up or down by 15 to 30. The time is after the "
        "completion.",
        ["score", "average precision", "seconds"],
        [
            [name, f"{average_precision_score(wrong[known], own[known]):.3f}", time]
            for name, (own, time) in scores.items()
        ],
    )


def _network(sensors: int, steps: int) -> tuple[np.ndarray, np.ndarray, Any]:
    """A smooth field that drifts, the places of its sensors, and the links to each one's eight nearest."""
    random = np.random.default_rng(0)
    places = random.random((sensors, 2)) * sensors**0.5
    distances, nearest = scipy.spatial.KDTree(places).query(places, 9)
    links = scipy.sparse.csr_array((np.exp(-distances.ravel()), nearest.ravel(), np.arange(sensors + 1) * 9))
    noise = scipy.signal.lfilter([1], [1, -0.8], random.normal(size=(sensors, steps)))
    field = (links @ (links @ noise)).T
    return field / field.std() + random.normal(0, 0.1, field.shape), places, links


def growth(options: argparse.Namespace) -> Table:
    sizes, rows = ((60, 600) if options.quick else (500, 5000)), []
    for name in ("graphs", "coordinates"):
        rows.append([f"`{name}=`"])
        times = []
        for sensors in sizes:
            truth, places, links = _network(sensors, 20 if options.quick else 200)
            hidden = (np.random.default_rng(1).random(truth.shape) < 0.2) | (np.arange(sensors) % 10 == 0)
            given: Any = {name: {1: links if name == "graphs" else places}}
            seconds, filled = timed(
                partial(complete, np.where(hidden, np.nan, truth), effort=_effort(options), **given)
            )
            rows[-1].append(f"{_rms((filled - truth)[:, ::10]):.3f} in {seconds:.1f} s")
            times.append(seconds)
        rows[-1].append(f"{times[1] / times[0]:.1f}")
    return Table(
        "Ten times the sensors",
        "`complete` on 200 steps of a planted field of unit variance, with a fifth of the cells and a tenth "
        "of the sensors missing. RMSE on those sensors.",
        ["given", *(f"{size:,} sensors" for size in sizes), "times as long"],
        rows,
    )


def _rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))


if __name__ == "__main__":
    main(tables)
