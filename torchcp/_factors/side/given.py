"""The features and graphs that the user gives for the slices of a model."""

from collections.abc import Mapping
from typing import Any

from ..._problem.checks import check_graph
from ..._problem.side import SideInformation
from ...data._features import read_features
from ...data._graph import Graph
from ...data._labels import Labels
from ...data._matching import by_mode
from ...data._observations import Observations
from ...models._cp import CP


def given_side(
    model: CP, data: Observations, features: Mapping[Any, Any] | None, graphs: Mapping[Any, Graph] | None
) -> tuple[dict[int, SideInformation], Mapping[int, Graph] | None]:
    """The side information by mode, and the graphs that are terms of the objective instead."""
    labels = data.labels or Labels([None] * len(data.shape))
    side: dict[int, SideInformation] = {}
    for mode, table in by_mode(features, labels, "features").items():
        side[mode] = SideInformation()
        side[mode].add("features", *read_features(table, labels, mode, data.shape[mode]))
    numbered = by_mode(graphs, labels, "graphs")
    if model.graph_modes or not model.bias:
        return side, numbered
    for mode, graph in numbered.items():
        check_graph(model.shape, mode, graph)
        side.setdefault(mode, SideInformation()).graph = graph
    return side, None
