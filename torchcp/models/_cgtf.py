"""The CP model coupled with graphs."""

from collections.abc import Collection, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .. import functional
from .._base.arguments import check_flag, check_mode, check_number
from .._base.records import Record
from ._cp import CP


class CGTF(CP):
    """A non-negative `CP` model whose factors also explain graphs (Ioannidis and others).

    The graph over mode n is modelled as G_n = A_n diag(d_n) A_n'. An index without any known entry
    gets its row of A_n, and so its predictions, from its links.

    Args:
        graph_modes: The modes that have a graph.
        mu: The weight of the graphs' squared error beside the tensor's loss.
        relative: Measure each graph in the units of the data, so that with `mu=1` a typical edge counts
            as a typical entry does, whatever their scales. With False, `mu` is the paper's.

    The other arguments are those of `CP`.

    Attributes:
        graph_weights: The vectors d_n, of length R, under the keys `str(mode)`.

    Examples:
        >>> model = CGTF((35, 35, 30), rank=4, graph_modes=(0,))
        >>> model.links(0, [[3, 7]]).shape, model.communities(0).shape
        (torch.Size([1]), torch.Size([35]))
    """

    def __init__(
        self,
        shape: Sequence[int],
        rank: int,
        *,
        graph_modes: Sequence[int] = (0, 1),
        mu: float = 1.0,
        relative: bool = True,
        bias: bool = False,
        sparse: bool | Sequence[int] = False,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(shape, rank, bias=bias, nonnegative=True, sparse=sparse, device=device, dtype=dtype)
        if not isinstance(graph_modes, Collection):
            raise TypeError(f"graph_modes must list modes, as in graph_modes=[0], got {graph_modes!r}")
        modes = {check_mode(mode, len(self.shape), "each of graph_modes") for mode in graph_modes}
        if not modes or len(modes) != len(graph_modes):
            raise ValueError(
                f"graph_modes must name one or more modes, each once, got {graph_modes}; "
                "without graphs use CP(nonnegative=True)"
            )
        self.graph_modes = tuple(sorted(modes))
        self.mu, self.relative = check_number(mu, "mu"), check_flag(relative, "relative")
        self.graph_weights = nn.ParameterDict(
            {str(mode): self.factors[0].new_ones(self.rank) for mode in self.graph_modes}
        )

    def links(self, mode: int, pairs: Any) -> Tensor:
        """The modelled similarity of pairs of nodes, known or not: (..., 2) -> (...)."""
        weights, factor = self._weights(mode), self.factors[mode]
        return functional.predict([factor * weights, factor], pairs)

    @torch.no_grad()
    def communities(self, mode: int) -> Tensor:
        """For each node the component that it belongs to most, or -1 if it belongs to none."""
        strength, community = (self._weights(mode).sqrt() * self.factors[mode]).max(1)
        return community.masked_fill(~(strength > 0), -1)

    def describe(self) -> Record:
        description = {**super().describe(), "kind": "CGTF", "graph_modes": list(self.graph_modes)}
        del description["nonnegative"]
        return {**description, "mu": self.mu, "relative": self.relative}

    def _weights(self, mode: int) -> Tensor:
        mode = check_mode(mode, len(self.shape))
        if mode not in self.graph_modes:
            raise ValueError(f"mode {mode} has no graph; the model's graph_modes are {self.graph_modes}")
        return self.graph_weights[str(mode)]

    def _reset_others(self) -> None:
        super()._reset_others()
        for weights in self.graph_weights.values():
            nn.init.ones_(weights)
