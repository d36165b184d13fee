"""The picture that `--plot` draws."""

import contextlib
import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch

from .. import plot
from .._completion.forecasts.result import Forecast
from .._completion.result import Completion
from ..data._graph import Graph
from ..data._observations import Observations, fiber_keys
from ..data._times import Times, time_mode
from ..io._files import atomic, optional
from ..io._labelled import as_numpy, mode_names

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_SERIES = 8


def draw(
    data: Observations, graphs: dict[int, Graph], completion: Completion, level: float, path: Path
) -> None:
    """Series over time if the data has a time, and otherwise the gaps, the fit and the factors."""
    with _drawn(path) as figure:
        if (time := time_mode(data.labels)) is not None:
            _series(figure, data, *time, completion, level)
        else:
            _overview(figure, data, graphs, completion)


def draw_forecast(result: Forecast, level: float, path: Path) -> None:
    with _drawn(path) as figure:
        count = min(math.prod(result.history.shape) // result.history.shape[result.mode], _MOST_SERIES)
        figure.set_size_inches(12, 1 + 1.5 * count)
        plot.forecast(
            result, level=level, axes=list(figure.subplots(count, 1, sharex=True, squeeze=False)[:, 0])
        )


@contextlib.contextmanager
def _drawn(path: Path) -> Iterator["Figure"]:
    figure = optional("matplotlib.figure", "--plot").Figure(layout="constrained")
    yield figure
    with atomic(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)


def _series(
    figure: "Figure", data: Observations, mode: int, times: Times, completion: Completion, level: float
) -> None:
    """The series that have many of both known values and gaps, with their fills and intervals."""
    assert data.labels is not None
    keys, size = fiber_keys(data, mode).numpy(), data.shape[mode]
    _, firsts, counts = np.unique(keys, return_index=True, return_counts=True)
    shown = np.sort(np.argsort(-np.minimum(counts, size - counts), kind="stable")[:_MOST_SERIES])
    figure.set_size_inches(12, 1 + 1.5 * len(shown))
    axes = figure.subplots(len(shown), 1, sharex=True, squeeze=False)[:, 0]
    for ax, first in zip(axes, firsts[shown]):
        own, cells, known = (
            data[keys == keys[first]],
            data.indices[first].repeat(size, 1),
            np.full(size, np.nan),
        )
        cells[:, mode], known[own.indices[:, mode]] = torch.arange(size, device="cpu"), as_numpy(own.values)
        gaps = np.isnan(known)
        ax.plot(
            times.wall,
            known,
            linewidth=0.8,
            marker="." if gaps.mean() > 0.3 else "",
            markersize=2,
            label="known",
        )
        ax.plot(
            times.wall[gaps], as_numpy(completion.predict(cells[gaps])), "C1.", markersize=3, label="filled"
        )
        if completion.error is not None and gaps.any():
            low, high = map(as_numpy, completion.interval(cells[gaps], level))
            ax.vlines(times.wall[gaps], low, high, "C1", alpha=0.25, zorder=1, label=f"{level:.0%} interval")
        names = [
            str(data.labels.decode(n, cells[:1, n])[0])[:24] for n in range(len(data.shape)) if n != mode
        ]
        ax.set_ylabel("\n".join(names), parse_math=False)
    axes[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False)
    axes[-1].set_xlabel(mode_names(data.labels, len(data.shape))[mode], parse_math=False)


def _overview(figure: "Figure", data: Observations, graphs: dict[int, Graph], completion: Completion) -> None:
    panels = [partial(plot.missing_pattern, data)]
    if completion.held_out is not None:
        panels.append(partial(plot.predictions, completion.held_out.values, completion.held_out_predictions))
    panels += [partial(plot.communities, graph, completion.model, mode) for mode, graph in graphs.items()]
    figure.set_size_inches(4.2 * max(len(panels), len(data.shape)), 7)
    top, bottom = figure.subfigures(2, 1, squeeze=False)[:, 0]
    for panel, ax in zip(panels, top.subplots(1, len(panels), squeeze=False)[0]):
        panel(ax=ax)
    plot.factors(completion.model, axes=bottom.subplots(1, len(data.shape)))
