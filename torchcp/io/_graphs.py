"""Graphs from edge lists, DataFrames and Matrix Market files, by label or by index."""

import dataclasses
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .._base.arguments import MAX_MODE_SIZE, check_choice
from .._tables.coding import code_column
from .._tables.edges import Edges, edges_of
from .._tables.table import Table
from ..data._graph import Graph, Symmetrize
from ..data._labels import Labels
from ..data._matching import looks_like_a_slip, warn_of_mismatch, with_new_labels
from ..data._observations import Observations
from ..models._cp import CP
from ._contents import Options, PathLike, ReadError
from ._files import suffix_of
from ._tables.opening import frame_table, open_table
from ._tables.spelling import known_texts
from ._tensors.arrays import mtx_contents
from ._tensors.text import index_bases

Nodes = Observations | CP | Labels | None


def read_graph(
    source: PathLike | pd.DataFrame,
    data: Nodes = None,
    mode: int | str = 0,
    *,
    columns: Sequence[Hashable] | None = None,
    unknown: Literal["error", "drop"] = "error",
    absent: Literal["zero", "missing"] = "zero",
    symmetrize: Symmetrize = None,
    index_base: int | None = None,
    encoding: str | None = None,
) -> Graph:
    """The graph in an edge list or a Matrix Market file, over one mode of some data.

    Args:
        source: A table of edges, as a file or a DataFrame, or a .mtx file, whose nodes are 1, 2, 3...
        data: The observations, model or labels whose `mode` holds the nodes. Where that mode has labels,
            edges name their ends by label, and otherwise by number.
        columns: The columns of the two ends and, if there is one, of the weight. By default these are
            "source", "target" and "weight", or else the table's two or three columns.
        unknown: What becomes of an edge whose end is not in the data. To keep such nodes, see `add_nodes`.
        absent, symmetrize: As in `Graph.from_edges`.
        index_base: Whether numbered nodes count from 0 or from 1.
        encoding: As in `read`.

    Examples:
        >>> friends = pd.DataFrame({"source": ["cy"], "target": ["ann"]})
        >>> read_graph(friends, Labels([["ann", "bob", "cy"], None])).edges.tolist()
        [[0, 2]]
    """
    check_choice(unknown, "unknown", ("error", "drop"))
    labels, mode, size = _mode_of(data, mode)
    edges = _read_edges(source, labels[mode], columns, encoding)
    remedy = '; add the node with add_nodes, or pass unknown="drop"'
    if (known := labels[mode]) is not None:
        policy: Literal["error", "mark"] = "mark" if unknown == "drop" else "error"
        nodes, size = code_column(edges.table, edges.ends, labels, mode, policy, remedy), len(known)
        if looks_like_a_slip(labels, mode, edges.ends, nodes < 0):
            warn_of_mismatch(labels, mode, edges.ends, nodes < 0, "the graph", "Their edges are dropped")
    else:
        nodes = _numbered(edges, size, index_base)
        size = size or edges.size or int(nodes.max()) + 1
        if unknown == "error" and nodes.max() >= size:
            message = f"node {edges.ends.iloc[nodes.argmax()]} is beyond the {size} of mode {mode}{remedy}"
            raise edges.table.error(message, edges.ends.index[nodes.argmax()])
    pairs = nodes.reshape(2, -1).T
    kept = ((pairs >= 0) & (pairs < size)).all(axis=1)
    try:
        weights = None if edges.weights is None else edges.weights[kept]
        return Graph.from_edges(pairs[kept], size, weights, absent, symmetrize=symmetrize)
    except ValueError as error:
        raise ReadError(f"{edges.table.source}: with nodes counted from 0, {error}") from None


def add_nodes(
    data: Observations,
    source: PathLike | pd.DataFrame,
    mode: int | str = 0,
    *,
    columns: Sequence[Hashable] | None = None,
    index_base: int | None = None,
    encoding: str | None = None,
) -> Observations:
    """The same entries, with an empty slice in `mode` for each node that only the graph knows.

    A fit with the graph predicts such slices from their links. The arguments are those of `read_graph`.

    Examples:
        >>> data = Observations.from_frame(pd.DataFrame({"user": ["bob"], "film": ["Up"], "rating": [4]}))
        >>> add_nodes(data, pd.DataFrame({"a": ["ann"], "b": ["bob"]}), "user").labels["user"].tolist()
        ['bob', 'ann']
    """
    labels, mode, _ = _mode_of(data, mode)
    edges, shape = _read_edges(source, labels[mode], columns, encoding), list(data.shape)
    if labels[mode] is not None:
        return with_slices(data, mode, edges.ends, "the graph")
    shape[mode] = max(shape[mode], edges.size or int(_numbered(edges, shape[mode], index_base).max()) + 1)
    return Observations(data.indices, data.values, shape, data.weights, "keep", labels=data.labels)


def with_slices(data: Observations, mode: int, ids: object, source: str) -> Observations:
    """The same entries, with an empty slice for each id that a mode with labels lacks."""
    assert data.labels is not None
    labels = with_new_labels(data.labels, mode, ids, source)
    shape = [size if own is None else len(own) for own, size in zip(labels, data.shape)]
    return Observations(data.indices, data.values, shape, data.weights, "keep", labels=labels)


def _mode_of(data: Nodes, key: int | str) -> tuple[Labels, int, int | None]:
    """The labels of all modes, and the number and the size of one."""
    if data is None:
        return Labels([None]), 0, None
    if isinstance(data, Labels):
        return data, data.mode(key), None
    labels = data.labels or Labels([None] * len(data.shape))
    return labels, labels.mode(key), data.shape[labels.mode(key)]


def _read_edges(
    source: PathLike | pd.DataFrame,
    known: np.ndarray | None,
    columns: Sequence[Hashable] | None,
    encoding: str | None,
) -> Edges:
    size, options = None, Options(encoding=encoding)
    table: Table
    if isinstance(source, pd.DataFrame):
        table = frame_table(source, "the edge table")
    elif suffix_of(path := Path(source).expanduser()) == ".mtx":
        matrix = mtx_contents(path, options)
        if matrix.shape[0] != matrix.shape[1]:
            raise ReadError(f"{path}: a graph's matrix must be square, but has shape {matrix.shape}")
        frame = pd.DataFrame(matrix.indices + 1, columns=["source", "target"]).assign(weight=matrix.values)
        table, size, columns = frame_table(frame, path), matrix.shape[0], None
    elif suffix_of(path) in (".npy", ".npz", ".mat"):
        raise ReadError(f"{path}: expected an edge list or a .mtx file; give an array to Graph.from_dense")
    else:
        table = open_table(path, options, least=2, names=columns or (), labels=known_texts([known]))
    return dataclasses.replace(edges_of(table, columns), size=size)


def _numbered(edges: Edges, size: int | None, index_base: int | None) -> NDArray[np.int64]:
    numbers = pd.to_numeric(edges.ends, errors="coerce").to_numpy()
    if (valid := (numbers >= 0) & (numbers == np.floor(numbers)) & (numbers <= MAX_MODE_SIZE)).all():
        given = 1 if edges.size else index_base
        extremes = numbers.min(keepdims=True), numbers.max(keepdims=True)
        [base] = index_bases(edges.table.source, *extremes, None if size is None else [size], given, None)
        if (valid := numbers >= base).all():
            return numbers.astype(np.int64) - base
    raise edges.table.error(
        f"{str(edges.ends.iloc[valid.argmin()])!r} is not the number of a node; "
        "to name nodes, give data with labels",
        edges.ends.index[valid.argmin()],
    )
