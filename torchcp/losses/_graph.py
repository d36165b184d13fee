"""The loss on a graph."""

import torch
from torch import Tensor, nn

from .._base.precision import widened
from ..data._graph import Graph
from ._squares import GraphSquares


class GraphLoss(nn.Module):
    """Half the sum of (G - A diag(d) A')[i, j]^2 over the ordered pairs that the graph knows.

    Its cost follows the graph's listed pairs, never the square of its size.

    Examples:
        >>> loss = GraphLoss(Graph.from_edges([[0, 1]], size=3))
        >>> loss(torch.tensor([[1.0], [1.0], [0.0]]), torch.tensor([3.0]))
        tensor(4.)
    """

    def __init__(self, graph: Graph) -> None:
        super().__init__()
        self.graph = graph
        self._prepared = GraphSquares(graph)

    def forward(self, factor: Tensor, weights: Tensor | None = None) -> Tensor:
        """The loss for A = `factor`, shape (size, R), and d = `weights`, shape (R,) and 1 by default."""
        if factor.ndim != 2 or factor.shape[0] != self.graph.size:
            raise ValueError(f"factor must have shape ({self.graph.size}, rank), got {tuple(factor.shape)}")
        if weights is not None and weights.shape != factor.shape[1:]:
            raise ValueError(f"weights must have shape ({factor.shape[1]},), got {tuple(weights.shape)}")
        factor = widened(factor)
        weights = torch.ones_like(factor[0]) if weights is None else weights.to(factor.dtype)
        self._prepared = self._prepared.suited(self.graph, factor)
        return self._prepared.error(factor, weights).to(factor.dtype)
