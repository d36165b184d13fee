"""Known entries of a tensor, graphs over its modes, and their labels."""

from ._graph import Graph
from ._labels import Labels
from ._observations import Observations

__all__ = ["Graph", "Labels", "Observations"]
