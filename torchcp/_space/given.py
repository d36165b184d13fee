"""Graphs and coordinates in the forms that users give them."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._base.arguments import as_floats
from .._base.frames import as_pandas, is_frame, is_instance
from ..data._graph import Graph
from ..data._labels import Labels, mode_title
from ..data._matching import by_mode
from .spaces import Network, Points, Space

_UNLIKE = 1.5  # the ratio of two axes' spreads, from which they may have different units


def graphs_of(given: Mapping[Any, Any] | None, labels: Labels, shape: Sequence[int]) -> dict[int, Graph]:
    """From a `Graph`, a dense or sparse matrix, or a table of edges. The stronger direction counts."""
    graphs = {}
    for mode, links in sorted(by_mode(given, labels, "graphs").items()):
        graphs[mode] = graph = _graph(links, labels, mode, shape[mode])
        if graph.size != shape[mode]:
            raise ValueError(
                f"the graph of {mode_title(labels, mode)} has size {graph.size} but the mode has size "
                f"{shape[mode]}; give it a node for each slice, also for those without data"
            )
    return graphs


def spaces_of(
    graphs: Mapping[int, Graph],
    coordinates: Mapping[Any, Any] | None,
    labels: Labels,
    shape: Sequence[int],
    device: torch.device,
) -> dict[int, list[Space]]:
    """For each mode, the ways in which its slices may be near each other."""
    spaces: dict[int, list[Space]] = {mode: [Network(graph.to(device))] for mode, graph in graphs.items()}
    for mode, given in by_mode(coordinates, labels, "coordinates").items():
        points = _coordinates(given, labels, mode, shape[mode]).to(device)
        spreads = points.std(0, correction=0)
        points, spreads = points[:, spreads > 0], spreads[spreads > 0]
        if len(spreads):
            rescaled = [points / spreads] if spreads.max() > _UNLIKE * spreads.min() else []
            spaces.setdefault(mode, []).extend(map(Points, [points, *rescaled]))
    return spaces


def _graph(links: Any, labels: Labels, mode: int, size: int) -> Graph:
    if isinstance(links, Graph):
        return links
    if is_frame(links):
        return _from_table(as_pandas(links), labels, mode, size)
    if any(is_instance(links, "scipy.sparse", name) for name in ("sparray", "spmatrix")) or (
        isinstance(links, Tensor) and links.layout != torch.strided
    ):
        return Graph.from_sparse(links, symmetrize="max")
    if not (hasattr(links, "__array__") or isinstance(links, list)):
        raise TypeError(
            f"a graph must be a Graph, a square matrix or a DataFrame of edges, got {type(links).__name__}; "
            "for a file, see torchcp.io.read_graph"
        )
    return Graph.from_dense(links, symmetrize="max")


def _from_table(frame: Any, labels: Labels, mode: int, size: int) -> Graph:
    """A table whose rows are named as its columns is a matrix."""
    from .._tables.coding import code_column  # pandas is slow to import
    from .._tables.edges import edges_of, rows_by_label
    from .._tables.table import FrameTable

    if len(frame) >= size and list(map(str, frame.index)) == list(map(str, frame.columns)):
        for _ in range(2):
            frame = rows_by_label(frame, labels, mode, "the graph").T
        return Graph.from_dense(frame.to_numpy(float), symmetrize="max")
    edges = edges_of(FrameTable(frame))
    nodes = code_column(edges.table, edges.ends, labels, mode, "error")
    return Graph.from_edges(nodes.reshape(2, -1).T, size, edges.weights, symmetrize="max")


def _coordinates(given: Any, labels: Labels, mode: int, size: int) -> Tensor:
    name = f"the coordinates of {mode_title(labels, mode)}"
    if is_frame(given):
        import pandas as pd

        from .._tables.edges import rows_by_label

        frame = rows_by_label(as_pandas(given), labels, mode, "the coordinates")
        cells = frame.select_dtypes(exclude=["datetime", "datetimetz", "bool"]).astype(object)
        numbers = cells.apply(pd.to_numeric, errors="coerce")  # a word among numbers is a gap
        given = numbers.loc[:, 2 * numbers.count() >= cells.count()].to_numpy(float, na_value=float("nan"))
    points = as_floats(given, name).detach().cpu().double()
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or len(points) != size or not points.numel():
        raise ValueError(
            f"{name} must be a row of numbers for each of {size:,} slices, got shape {tuple(points.shape)}"
        )
    gaps = (~points.isfinite()).any(1).nonzero()[:, 0].tolist()
    if gaps:
        first = gaps[0] if labels[mode] is None else labels.decode(mode, gaps[:1]).tolist()[0]
        raise ValueError(f"{name} have gaps, first for {first!r}; every slice needs its place")
    return points
