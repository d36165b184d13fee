"""What is known of new slices, in the numbering of the model that they will join."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._base.arguments import check_range
from ..._base.frames import as_frame, is_frame, is_table
from ..._lists.ids import (
    Mode,
    check_observations,
    encode,
    ids_of,
    labels_of,
    matched_modes,
    names_of,
    recipes_of,
    recoded,
)
from ..._lists.lister import Lister
from ...data._feature_table import by_label
from ...data._features import code_features
from ...data._graph import Graph
from ...data._labels import Labels
from ...data._matching import by_mode, mismatch, with_new_labels
from ...data._observations import Observations
from ...models._cp import CP


@dataclass(frozen=True)
class Newcomers:
    """New slices of one mode.

    Attributes:
        count: How many there are.
        entries: Theirs alone, with the first new slice at index 0; None if there are none.
        graph: The links among old and new slices, if known.
        features: Their coded features, if known.
        labels: Those of the larger model.
    """

    mode: int
    count: int
    entries: Observations | None
    graph: Graph | None
    features: Tensor | None
    labels: Labels | None


def read_newcomers(
    model: CP,
    new_data: Any,
    mode: int,
    graphs: Mapping[Mode, Any] | None,
    features: Mapping[Mode, Any] | None,
    value: str | None,
) -> Newcomers:
    links, old, labels = _links_of(model, mode, graphs), model.shape[mode], labels_of(model)
    data, traits = as_observations(model, new_data, value, "new_data"), _features_of(model, mode, features)
    if data is None and links is None and traits is None:
        raise ValueError("there is nothing to fold in; give new_data, graphs or features")

    size, own = old, None
    if data is not None:
        source = matched_modes(model, data, "new_data")[mode]
        own = None if labels[mode] is None else labels_of(data)[source]
        if own is None:
            size = data.shape[source]
        else:
            labels = with_new_labels(labels, mode, own, "new_data", all_new=True)
    graph = links
    if is_table(links):
        if own is None and size > old and labels[mode] is not None:
            raise ValueError("new_data goes by index and the links by label; give both in the same way")
        graph, labels = _graph_by_label(links, labels, mode, size)
    if graph is not None and (data is None or is_table(links)):
        size = graph.size
    labels, size = completed(labels, mode, size, by_index=own is None)
    if traits is not None and not isinstance(links, Graph):
        labels, size = _with_described(traits, labels, mode, old, size)
    if size <= old:
        raise ValueError(
            f"new_data adds nothing to the {old:,} slices of mode {mode}; give it a larger shape or new "
            "labels there, or check mode. To update rows that the model has, use update"
        )
    if isinstance(links, Graph):
        _check_numbering(links, size, own, labels[mode])
    entries = None if data is None else _entries(model, data, mode, size - old, labels)
    if traits is not None:
        recipe = (recipes_of(model, mode) or {})["features"]
        traits = code_features(traits, recipe, labels, mode, range(old, size))
    if graph is not None and graph.size < size:  # the features have added slices
        graph = Graph.from_edges(graph.edges, size, graph.weights)
    return Newcomers(mode, size - old, entries, graph, traits, model.labels and labels)


def _features_of(model: CP, mode: int, features: Mapping[Mode, Any] | None) -> Any:
    """The features of this mode. Those of the others do not bear on its rows."""
    given = by_mode(features, labels_of(model), "features")
    for key in given:
        if "features" not in (recipes_of(model, key) or {}):
            raise ValueError(f"the model was fitted without features in mode {key}; give them to fit first")
    return given.get(mode)


def _with_described(features: Any, labels: Labels, mode: int, old: int, size: int) -> tuple[Labels, int]:
    """The labels and the size of the mode, with the slices that only the features know."""
    if is_frame(features):
        ids = by_label(features, labels, mode).index
        if labels[mode] is None:
            return labels, max(size, int(labels.encode(mode, ids, unknown="mark").max(initial=-1)) + 1)
        labels = with_new_labels(labels, mode, ids, "the features", all_new=True)
        return completed(labels, mode, size, by_index=False)
    if size > old:
        return labels, size
    if (count := np.shape(features)[0]) >= old:
        raise ValueError(
            f"features has {count:,} rows, which may include the model's {old:,} slices; give the new rows "
            "alone, and fewer than that at a time"
        )
    return completed(labels, mode, old + count, by_index=True)


def as_observations(model: CP | Lister, given: Any, value: str | None, name: str) -> Observations | None:
    if is_table(given):
        frame, names = as_frame(given, names_of(model), name), names_of(model)
        if any(labels is None for labels in labels_of(model)):
            raise ValueError(f"the model has modes without labels; give {name} by index, as Observations")
        return Observations.from_frame(frame, names, value, duplicates="keep")
    if given is not None:
        check_observations(given, name)
    return given


def _links_of(model: CP, mode: int, graphs: Mapping[Mode, Any] | None) -> Any:
    """The graph of this mode. Those of the others do not depend on its rows."""
    given = by_mode(graphs, labels_of(model), "graphs")
    for key, graph in given.items():
        if key not in model.graph_modes and "links" not in (recipes_of(model, key) or {}):
            raise ValueError(
                f"the model has no graph in mode {key}; links need a model that was fitted with one"
            )
        if not isinstance(graph, Graph) and not is_table(graph):
            raise TypeError(f"a graph must be a Graph or a table of edges, got {type(graph).__name__}")
    return given.get(mode)


def _graph_by_label(table: Any, labels: Labels, mode: int, size: int) -> tuple[Graph, Labels]:
    """The graph of a table of edges, and the labels with its new ends added."""
    if labels[mode] is None:
        raise ValueError(f"mode {mode} has no labels; give its links by index, as a Graph")
    edges = as_frame(table, ["source", "target"], "a table of edges")
    if edges[["source", "target"]].isna().any(axis=None):
        raise ValueError("an edge lacks its source or target; fill it in or drop the row")
    labels = with_new_labels(labels, mode, [*edges["source"], *edges["target"]], "the links")
    pairs = torch.stack([encode(labels, mode, edges[end]) for end in ("source", "target")], dim=1)
    weights = edges["weight"].to_numpy() if "weight" in edges else None
    return Graph.from_edges(pairs, max(size, len(labels[mode])), weights), labels  # type: ignore[arg-type]


def completed(labels: Labels, mode: int, size: int, *, by_index: bool) -> tuple[Labels, int]:
    """The labels and the size of the larger mode, with a label made up for each slice that has none."""
    if (known := labels[mode]) is None:
        return labels, size
    if by_index and size > len(known):
        return labels.extended(mode, [f"#{index}" for index in range(len(known), size)]), size
    return labels, len(known)


def _check_numbering(graph: Graph, size: int, own: Any, joint: Any) -> None:
    if own is not None and not np.array_equal(own, joint):
        raise ValueError(
            "new_data does not number its labels as the model does, so a Graph's nodes would be ambiguous; "
            'give the links as a table with the columns "source" and "target"'
        )
    if graph.size != size:
        raise ValueError(
            f"the graph has size {graph.size}; build it over old and new nodes, with size={size}"
        )


def _entries(model: CP, data: Observations, mode: int, count: int, labels: Labels) -> Observations | None:
    indices = recoded(model, data, "new_data", labels)
    indices[:, mode] -= model.shape[mode]
    kept = indices[:, mode] >= 0
    if data.weights is not None:
        kept &= data.weights.to(kept.device) > 0
    for other in range(len(model.shape)):
        if (unknown := (kept & (indices[:, other] < 0)).cpu().numpy()).any():
            ids = ids_of(model, data, other, "new_data")
            raise ValueError(
                f"new_data has the {names_of(model)[other]} {ids[unknown].tolist()[0]!r}, which the model "
                f"lacks: {mismatch(labels, other, ids, unknown)}. Fold in one mode at a time, or use update, "
                "which takes new labels in all"
            )
    if not kept.any():
        return None
    entries = data[kept]
    entries.indices, entries.labels = indices[kept].to(data.indices.device), None
    entries.shape = (*model.shape[:mode], count, *model.shape[mode + 1 :])
    check_range(entries.indices, entries.shape, "the new entries")
    return entries
