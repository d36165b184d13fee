"""Pictures of data, fits and models. They need matplotlib.

Each function draws on the axes it is given, or else on a new pyplot figure, and returns the figure.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike, NDArray

from ._base.arguments import as_floats, as_tensor
from ._base.matching import STABLE
from ._base.records import Record
from .data._graph import Graph
from .data._labels import Labels
from .data._matching import spellings
from .data._observations import Observations
from .io._files import optional
from .io._labelled import as_numpy, mode_names
from .models._cp import CP
from .models._decomposition import loadings, strengths
from .models._parafac2 import PARAFAC2
from .models._tucker import Tucker

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.image import AxesImage

    from ._completion.forecasts.result import Forecast
    from ._factors.rank import RankSelection
    from ._training.result import FitResult

__all__ = [
    "communities",
    "convergence",
    "factors",
    "forecast",
    "missing_pattern",
    "predictions",
    "rank_curve",
]

Floats = NDArray[np.floating]

_PANEL = (4.2, 3.3)  # inches
_MAX_BARS = 12  # for names; longer modes are drawn as lines, and so are numbered ones of half that length
_MAX_POINTS = 5_000
_MAX_PIXELS = 250  # along a side; beyond this, slices share a pixel


def factors(
    model: CP | Tucker | PARAFAC2,
    *,
    components: int = 6,
    intervals: tuple[Sequence[ArrayLike], Sequence[ArrayLike]] | None = None,
    stability: ArrayLike | None = None,
    axes: "Sequence[Axes] | None" = None,
) -> "Figure":
    """The strongest components of a model, one panel for each mode, against the mode's labels.

    Each column is scaled to length 1, and the legend gives each component's share of the total strength.
    A `Tucker` model has a legend for each mode, and a `PARAFAC2` model a line for each trial's course.

    Args:
        intervals: What `diagnostics.factor_intervals` returns. They are drawn as bands or error bars.
        stability: What `diagnostics.stability` returns. Components below 0.9 are dashed or hatched.

    Examples:
        >>> from torchcp import CP
        >>> figure = factors(CP((5, 4, 3), rank=2), stability=[0.99, 0.4])
    """
    if components < 1:
        raise ValueError(f"components must be at least 1, got {components}")
    matrices = [as_numpy(each).astype(np.float64) for each in loadings(model)]
    order = len(matrices)
    ends = _checked_intervals(intervals, matrices)
    unstable = _unstable(stability, matrices)
    axes = _new_axes(order) if axes is None else list(axes)
    if len(axes) != order:
        raise ValueError(f"axes must hold one Axes for each of the {order} modes, got {len(axes)}")
    for mode, (ax, matrix, sizes) in enumerate(zip(axes, matrices, strengths(model))):
        strength = as_numpy(sizes)
        shown = np.argsort(-strength, kind="stable")[:components]
        bars = matrix.ndim == 2 and len(matrix) <= (
            _MAX_BARS if _is_text(model.labels, mode) else _MAX_BARS // 2
        )
        for place, component in enumerate(shown):
            columns = matrix[..., component].reshape(-1, model.shape[mode])
            norm = np.linalg.norm(columns) / math.sqrt(len(columns)) or 1
            band = None if ends is None else ends[mode][:, :, component] / norm
            doubtful = component in unstable
            style = {
                "color": f"C{component}" if len(strength) <= 10 else f"C{place}",
                "zorder": 2 + 1 / (1 + place),  # the strongest on top
                "label": f"{component}: {strength[component] / (strength.sum() or 1):.0%}"
                + ", unstable" * doubtful,
            }
            if bars:
                _draw_bars(ax, columns[0] / norm, band, (place, len(shown)), style, unstable=doubtful)
            else:
                _draw_lines(ax, columns / norm, band, style, unstable=doubtful)
        ax.axhline(0, color="0.6", linewidth=0.6)
        _label_axis(ax.xaxis, model.labels, model.shape, mode)
        if mode == order - 1 or isinstance(model, Tucker):
            title = (
                "component" if len(shown) == len(strength) else f"{len(shown)} of {len(strength)}\ncomponents"
            )
            ax.legend(title=title, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    axes[0].set_ylabel("loading")
    return _figure(axes[0])


def _checked_intervals(intervals: Any, matrices: Sequence[Floats]) -> list[Floats] | None:
    """For each mode, the lower and upper ends as one array of shape (2, I, R)."""
    if intervals is None:
        return None
    ends = [[as_numpy(as_floats(each, "intervals")) for each in side] for side in intervals]
    if [[each.shape for each in side] for side in ends] != [[matrix.shape for matrix in matrices]] * 2:
        raise ValueError("intervals must be a pair of lists like model.factors, as factor_intervals returns")
    return [np.stack(pair) for pair in zip(*ends)]


def _unstable(stability: ArrayLike | None, matrices: Sequence[Floats]) -> set[int]:
    if stability is None:
        return set()
    scores = as_numpy(as_floats(stability, "stability"))
    if any(scores.shape != matrix.shape[-1:] for matrix in matrices):
        raise ValueError(f"stability must hold a score for each component, got shape {scores.shape}")
    return set(np.flatnonzero(scores < STABLE).tolist())


def _draw_bars(
    ax: "Axes", column: Floats, band: Floats | None, place: tuple[int, int], style: Record, *, unstable: bool
) -> None:
    """`place` is this component's number among those that share the room, and their count."""
    width = 0.8 / place[1]
    centres = np.arange(len(column)) - 0.4 + (place[0] + 0.5) * width
    marks: Record = {"hatch": "////", "alpha": 0.5} if unstable else {}
    ax.bar(centres, column, width, **style, **marks)
    if band is not None:
        ax.vlines(centres, band[0], band[1], color="0.2", linewidth=0.8, zorder=4)


def _draw_lines(ax: "Axes", columns: Floats, band: Floats | None, style: Record, *, unstable: bool) -> None:
    """Of several lines, each ends where its trial does."""
    size, several = columns.shape[1], len(columns) > 1
    marks: Record = {
        "linewidth": 1.5 if size <= 200 and not several else 0.5,
        "linestyle": "--" if unstable else "-",
    }
    for number, column in enumerate(columns):
        labelled = style | {"label": None} if number else style
        ax.plot(np.trim_zeros(column, "b") if several else column, **labelled, **marks)
    if band is not None:
        ax.fill_between(np.arange(size), band[0], band[1], color=style["color"], alpha=0.25, linewidth=0)


def forecast(result: "Forecast", *, level: float = 0.9, axes: "Sequence[Axes] | None" = None) -> "Figure":
    """The latest known values of the first few series, one on each Axes, and their forecasts with intervals.

    Examples:
        >>> from torchcp import fit_forecast
        >>> figure = forecast(fit_forecast(np.arange(60.0)[:, None] % 5, 3, max_iter=0))
    """
    data, mode, horizon = result.history.to("cpu"), result.mode, result.horizon
    values = np.moveaxis(as_numpy(data.to_dense()), mode, -1)
    axes = _new_axes(min(values[..., 0].size, 3)) if axes is None else list(axes)
    others = [other for other in range(len(data.shape)) if other != mode]
    shown = min(max([4 * horizon, *(2 * period for period in result.periods[:1])]), data.shape[mode])
    ahead = np.arange(horizon)
    for ax, series in zip(axes, np.ndindex(values.shape[:-1])):
        cells = torch.from_numpy(np.insert(np.tile(series, (horizon, 1)).astype(int), mode, ahead, axis=1))
        ax.plot(
            np.arange(1 - shown, 1), values[series][-shown:], ".-", linewidth=0.8, markersize=3, label="known"
        )
        ax.plot(ahead + 1, as_numpy(result.predict(cells)), "C1.-", markersize=3, label="forecast")
        low, high = as_numpy(result.ends(cells, level))
        ax.fill_between(
            ahead + 1, low, high, color="C1", alpha=0.25, linewidth=0, label=f"{level:.0%} interval"
        )
        names = [
            data.labels.decode(n, [index])[0] if data.labels else index for n, index in zip(others, series)
        ]
        ax.set_ylabel("\n".join(str(name)[:24] for name in names), parse_math=False)
    last = (
        pd.Index(data.labels.decode(mode, [data.shape[mode] - 1]))[0] if data.labels else data.shape[mode] - 1
    )
    axes[-1].set_xlabel(f"steps after {spellings(last)[0]}", parse_math=False)
    axes[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False)
    return _figure(axes[0])


def convergence(result: "FitResult | ArrayLike", *, ax: "Axes | None" = None) -> "Figure":
    """The objective at each iteration, from the result of `fit` or from a list of values.

    Examples:
        >>> figure = convergence([9.0, 3.0, 2.5, 2.4])
    """
    history = as_numpy(as_floats(getattr(result, "history", result), "history"))
    ax = ax or _new_axes()[0]
    ax.plot(history, marker="." if len(history) < 50 else None)
    ax.set(xlabel="iteration", ylabel="objective", title="Convergence")
    ax.ticklabel_format(axis="y", useOffset=False)
    if len(history) and 0 < 10 * history.min() < history.max():
        ax.set_yscale("log")
    ax.locator_params(axis="x", integer=True)
    return _figure(ax)


def rank_curve(selection: "RankSelection", *, ax: "Axes | None" = None) -> "Figure":
    """The held-out error at each rank that `select_rank` tried, with its choice marked.

    For a rank that was chosen for factors, it is the stability of the least stable component.

    Examples:
        >>> from torchcp import select_rank, synthetic
        >>> figure = rank_curve(select_rank(synthetic.random_problem((12, 12, 12), 2, missing=0.5).data))
    """
    ranks, errors = np.array(sorted(zip(selection.ranks, selection.stability or selection.errors))).T
    ax = ax or _new_axes()[0]
    ax.plot(ranks, errors, marker="o")
    ax.axvline(selection.rank, color="C1", linestyle="--", label=f"chosen: {selection.rank}")
    ax.set(xlabel="rank", ylabel="held-out error", title="Choice of rank")
    if selection.stability:
        ax.set_ylabel("lowest stability")
        ax.axhline(STABLE, color="0.6", linewidth=0.6)
    elif 0 < 10 * errors.min() < errors.max():
        ax.set_yscale("log")
    ax.locator_params(axis="x", integer=True)
    ax.legend(frameon=False)
    return _figure(ax)


def predictions(true: Observations | ArrayLike, predicted: Any, *, ax: "Axes | None" = None) -> "Figure":
    """Predicted against true values: two arrays, or held-out `Observations` and a model.

    Examples:
        >>> figure = predictions([1.0, 2.0, 3.0], [1.1, 1.8, 3.2])
    """
    if isinstance(true, Observations):
        true, predicted = (
            true.values,
            predicted.predict(true.indices) if hasattr(predicted, "predict") else predicted,
        )
    x, y = (as_numpy(as_floats(values, "values")).astype(np.float64).ravel() for values in (true, predicted))
    if len(x) != len(y):
        raise ValueError(f"there are {len(x)} true values but {len(y)} predicted ones")
    x, y = x[known := ~np.isnan(x)], y[known]
    if not len(x):
        raise ValueError("there are no true values to draw")
    ax = ax or _new_axes()[0]
    shown = np.random.default_rng(0).permutation(len(x))[:_MAX_POINTS]
    ax.scatter(x[shown], y[shown], s=10, alpha=min(0.8, 20 / math.sqrt(len(shown))), linewidths=0)
    ax.plot([x.min(), x.max()], [x.min(), x.max()], color="0.3", linewidth=0.8)
    error = math.sqrt(np.mean((x - y) ** 2))
    ax.set(xlabel="true", ylabel="predicted", title=f"RMSE {error:.3g} on {len(x):,} entries")
    return _figure(ax)


def missing_pattern(
    data: Observations, modes: Sequence[int | str] = (0, 1), *, ax: "Axes | None" = None
) -> "Figure":
    """For each pair of slices of two modes, the share of its entries that are known.

    Examples:
        >>> from torchcp import synthetic
        >>> figure = missing_pattern(synthetic.random_problem((12, 12, 12), 2, missing=0.5).data)
    """
    labels = data.labels or Labels([None] * len(data.shape))
    pair = [labels.mode(key) for key in modes]
    if len(pair) != 2 or pair[0] == pair[1]:
        raise ValueError(f"modes must be two different modes, got {modes}")
    sizes = [data.shape[mode] for mode in pair]
    counts = _binned(data.indices[:, pair].cpu().numpy(), sizes)
    share = 100 * counts / (math.prod(data.shape) / math.prod(sizes))
    ax = ax or _new_axes()[0]
    image = _show(ax, share, sizes, "Blues")
    ax.figure.colorbar(
        image, ax=ax, label="% known", extend="max" if share.max() > image.norm.vmax else "neither"
    )
    _label_axis(ax.yaxis, data.labels, data.shape, pair[0])
    _label_axis(ax.xaxis, data.labels, data.shape, pair[1])
    ax.set_title(f"{100 * len(data) / math.prod(data.shape):.3g}% of entries known")
    return _figure(ax)


def communities(graph: Graph, membership: Any, mode: int | str = 0, *, ax: "Axes | None" = None) -> "Figure":
    """A graph's links, with the nodes grouped by community, so that good communities show as dark blocks.

    `membership` is a fitted `CGTF` model, whose `mode` the graph is over, or a number for each node.

    Examples:
        >>> from torchcp import Graph
        >>> figure = communities(Graph.from_edges([[0, 2], [1, 3]], 4), [0, 1, 0, 1])
    """
    if hasattr(membership, "communities"):
        membership = membership.communities(
            (membership.labels or Labels([None] * len(membership.shape))).mode(mode)
        )
    groups = as_tensor(membership, "membership").cpu().numpy()
    if groups.shape != (graph.size,):
        raise ValueError(
            f"membership must hold a community for each of {graph.size} nodes, got {groups.shape}"
        )
    place = np.argsort(np.argsort(groups, kind="stable"))
    edges, weights = place[graph.edges.cpu().numpy()], as_numpy(graph.weights)
    density = _binned(edges, [graph.size] * 2, weights)
    ax = ax or _new_axes()[0]
    _show(ax, density + density.T, [graph.size] * 2, "Greys")
    numbers, sizes = np.unique(groups, return_counts=True)
    ends = sizes.cumsum() - 0.5
    for number, start, end in zip(numbers, ends - sizes, ends):
        colour = f"C{int(number)}" if number >= 0 else "0.6"
        ax.fill([start, end, end, start], [start, start, end, end], fill=False, color=colour, linewidth=1.5)
    names = [str(number) if number >= 0 else "none" for number in numbers]
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_ticks(ends - sizes / 2, names)
    ax.set(xlabel="community", aspect="equal", title=f"Links among {graph.size:,} nodes")
    return _figure(ax)


def _new_axes(count: int = 1) -> "list[Axes]":
    pyplot = optional("matplotlib.pyplot", "plotting")
    size = (_PANEL[0] * count, _PANEL[1])
    return list(pyplot.subplots(1, count, figsize=size, layout="constrained", squeeze=False)[1][0])


def _figure(ax: Any) -> "Figure":
    return ax.figure.figure  # through a subfigure, if there is one


def _binned(
    pairs: NDArray[np.int64], sizes: Sequence[int], weights: NDArray[np.floating] | None = None
) -> NDArray[np.float64]:
    """The mean weight of a matrix's cells in each pixel, given the cells that are not zero."""
    starts = [np.linspace(0, size, min(size, _MAX_PIXELS) + 1).round() for size in sizes]
    totals = np.histogram2d(pairs[:, 0], pairs[:, 1], starts, weights=weights)[0]
    return totals / np.outer(*map(np.diff, starts))


def _show(ax: "Axes", pixels: NDArray[np.float64], sizes: Sequence[int], cmap: str) -> "AxesImage":
    """An image whose coordinates are indices. A few dense pixels must not wash out the others."""
    extent = (-0.5, sizes[1] - 0.5, sizes[0] - 0.5, -0.5)
    top = np.quantile(pixels[pixels > 0], 0.98) if pixels.any() else 1
    return ax.imshow(
        pixels, cmap=cmap, vmin=0, vmax=top, aspect="auto", interpolation="nearest", extent=extent
    )


def _is_text(labels: Labels | None, mode: int) -> bool:
    return labels is not None and pd.api.types.infer_dtype(labels.decode(mode, [0])) == "string"


def _label_axis(axis: Any, labels: Labels | None, shape: Sequence[int], mode: int) -> None:
    """Name an axis after a mode, and mark some of its slices with their labels."""
    axis.set_label_text(mode_names(labels, len(shape))[mode], parse_math=False)
    if labels is None or labels[mode] is None:
        axis.get_major_locator().set_params(integer=True)
        return
    named = _is_text(labels, mode)
    ticks = np.arange(0, shape[mode], math.ceil(shape[mode] / (_MAX_BARS if named else 6)))
    shown = pd.Index(labels.decode(mode, ticks))
    texts = [spellings(label)[0] for label in shown]
    if shown.dtype.kind == "f":  # four digits, or as many as tell the labels apart
        roundings = ([f"{float(f'{label:.{digits}g}'):.15g}" for label in shown] for digits in range(4, 18))
        texts = next((rounded for rounded in roundings if len(set(rounded)) == len(shown)), texts)
    texts = [text if len(text) <= 20 else text[:19] + "\N{HORIZONTAL ELLIPSIS}" for text in texts]
    inches = axis.axes.bbox.width / axis.axes.figure.dpi
    crowded = axis.axis_name == "x" and len(texts) * (1 + max(map(len, texts))) > 10 * inches
    slant = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    axis.set_ticks(ticks, texts, parse_math=False, **slant)
