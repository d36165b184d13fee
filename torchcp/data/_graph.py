"""A similarity graph over the indices of one mode."""

import copy
import math
from collections.abc import Set
from typing import TYPE_CHECKING, Literal

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .._base.arguments import as_indices, check_choice, check_count, check_flag, check_range
from .._base.memory import check_memory
from .._base.precision import sent
from ._checks import cell_keys, destination, first, per_entry, positions
from ._observations import known_cells, stored_entries

if TYPE_CHECKING:
    from scipy.sparse import sparray, spmatrix

Symmetrize = Literal["max", "mean", "sum"] | None
_REDUCTIONS = {None: "amax", "max": "amax", "mean": "mean", "sum": "sum"}


class Graph:
    """An undirected graph with non-negative weights, some of whose links may be unknown.

    Build one with `from_edges`, `from_dense` or `from_sparse`. Memory follows the listed pairs.

    Attributes:
        size: The number of nodes.
        edges: The listed pairs (i, j) with i <= j, shape (E, 2).
        weights: Their similarities, shape (E,).
        absent: "zero" if a pair that is not listed is known to have no link, or "missing".
            A node's similarity to itself counts only where it is listed.

    Examples:
        >>> Graph.from_edges([[2, 0]], size=3).edges.tolist()
        [[0, 2]]
    """

    size: int
    edges: Tensor
    weights: Tensor
    absent: str
    _unknown_links: Tensor  # (U, 2) with i < j: exceptions to absent="zero"
    _known_nodes: Tensor  # (size,) bool

    def __init__(self, *_: object) -> None:
        raise TypeError("build a Graph with Graph.from_edges, Graph.from_dense or Graph.from_sparse")

    @classmethod
    def from_edges(
        cls,
        edges: ArrayLike,
        size: int,
        weights: ArrayLike | None = None,
        absent: Literal["zero", "missing"] = "zero",
        unknown_nodes: ArrayLike | Set[int] | None = None,
        *,
        unknown_links: ArrayLike | None = None,
        symmetrize: Symmetrize = None,
    ) -> "Graph":
        """A graph from pairs of nodes. A pair listed in one direction holds in both.

        Args:
            edges: Zero-based pairs, shape (E, 2).
            size: The number of nodes.
            weights: Non-negative similarities, shape (E,); 1 by default.
            absent: Whether a pair that is not listed has weight zero or is unknown.
            unknown_nodes: Nodes, as indices or a mask, of which no link is known. Edges that
                touch them are left out.
            unknown_links: Pairs that are unknown although `absent` is "zero", shape (U, 2).
            symmetrize: How to combine the weights of a pair listed more than once. By default they
                must agree.

        Examples:
            >>> Graph.from_edges([[0, 1], [1, 0], [2, 1]], 4).edges.tolist()
            [[0, 1], [1, 2]]
        """
        check_choice(absent, "absent", ("zero", "missing"))
        check_choice(symmetrize, "symmetrize", _REDUCTIONS)
        size = check_count(size, "size")
        edges = _pairs(edges, size, "edges")
        weights = torch.ones(len(edges), device=edges.device) if weights is None else weights
        edges, weights = _undirected(
            edges, per_entry(weights, "weights", edges, signed=False), size, symmetrize
        )
        known = torch.ones(size, dtype=torch.bool, device=edges.device)
        if unknown_nodes is not None:
            nodes = positions(unknown_nodes, size, "unknown_nodes")
            check_range(nodes[:, None], (size,), "unknown_nodes")
            known[nodes.to(edges.device)] = False
        unknown = _pairs([] if unknown_links is None else unknown_links, size, "unknown_links").to(
            edges.device
        )
        unknown, _ = _undirected(unknown, weights.new_zeros(len(unknown)), size, "max")
        listed = known[edges].all(1) & ~torch.isin(
            cell_keys(edges, (size, size)), cell_keys(unknown, (size, size))
        )

        graph: Graph = cls.__new__(cls)
        graph.size, graph.absent, graph._known_nodes = size, absent, known
        graph.edges, graph.weights = edges[listed], weights[listed]
        graph._unknown_links = unknown[known[unknown].all(1) & (unknown[:, 0] != unknown[:, 1])]
        return graph

    @classmethod
    def from_dense(
        cls,
        g: ArrayLike,
        mask: ArrayLike | None = None,
        *,
        symmetrize: Symmetrize = None,
        diagonal: bool = False,
    ) -> "Graph":
        """A graph from a square matrix, in which NaN or a False in `mask` marks an unknown link.

        A link known in one direction holds in both. The diagonal, which an adjacency matrix fills
        by convention, counts only with `diagonal=True`.
        """
        g, known = known_cells(g, mask, "g")
        if g.ndim != 2 or g.shape[0] != g.shape[1]:
            raise ValueError(f"a graph's matrix must be square, got shape {tuple(g.shape)}")
        if not check_flag(diagonal, "diagonal"):
            known.fill_diagonal_(False)
        size, either = len(g), known | known.T
        nodes = either.any(1)
        unknown = ~either & nodes & nodes[:, None]
        linked = known & (g != 0)
        linked = (linked | linked.T | torch.eye(size, dtype=torch.bool, device=g.device)) & known
        # Both lists describe the same graph; the shorter is the cheaper to fit.
        if int(linked.sum() + unknown.sum()) < int(known.sum()):
            pairs = unknown.nonzero()
            return cls.from_edges(
                linked.nonzero(), size, g[linked], "zero", ~nodes, unknown_links=pairs, symmetrize=symmetrize
            )
        return cls.from_edges(known.nonzero(), size, g[known], "missing", ~nodes, symmetrize=symmetrize)

    @classmethod
    def from_sparse(
        cls,
        s: "Tensor | sparray | spmatrix",
        *,
        absent: Literal["zero", "missing"] = "zero",
        symmetrize: Symmetrize = None,
    ) -> "Graph":
        """A graph whose edges are the stored entries of a square PyTorch or SciPy sparse matrix.

        The matrix must be symmetric, or store one triangle only.
        """
        indices, values, shape = stored_entries(s)
        if len(shape) != 2 or shape[0] != shape[1]:
            raise ValueError(f"a graph's matrix must be square, got shape {shape}")
        edges = _pairs(indices, shape[0], "indices")
        weights = per_entry(values, "weights", edges, signed=False)
        if absent == "zero" and (edges[:, 0] < edges[:, 1]).any() and (edges[:, 0] > edges[:, 1]).any():
            # With both triangles in use, a pair that is stored one way only has weight zero the other way.
            lone = edges.flip(1)[~torch.isin(cell_keys(edges.flip(1), shape), cell_keys(edges, shape))]
            edges, weights = torch.cat([edges, lone]), torch.cat([weights, weights.new_zeros(len(lone))])
        return cls.from_edges(edges, shape[0], weights, absent, symmetrize=symmetrize)

    def __repr__(self) -> str:
        return f"Graph(size={self.size}, edges={len(self.edges):,}, absent={self.absent!r})"

    def to(
        self, device: torch.device | str | torch.dtype | None = None, dtype: torch.dtype | None = None
    ) -> "Graph":
        """The same graph on another device, or with weights of another floating-point dtype."""
        device, dtype = destination(device, dtype)
        moved: Graph = copy.copy(self)
        moved.edges, moved.weights = self.edges.to(device), sent(self.weights, device, dtype)
        moved._unknown_links = self._unknown_links.to(device)
        moved._known_nodes = self._known_nodes.to(device)
        return moved

    def to_dense(self) -> Tensor:
        """The symmetric matrix of weights, with NaN where a link is unknown."""
        check_memory((self.size, self.size), self.weights.itemsize, self.weights.device, "use .edges")
        dense = self.weights.new_full((self.size, self.size), 0.0 if self.absent == "zero" else math.nan)
        dense[~self._known_nodes] = dense[:, ~self._known_nodes] = math.nan
        dense.fill_diagonal_(math.nan)
        for columns in ([0, 1], [1, 0]):
            dense[self._unknown_links[:, columns].unbind(1)] = math.nan
            dense[self.edges[:, columns].unbind(1)] = self.weights
        return dense


def unknown_parts(graph: Graph) -> tuple[Tensor, Tensor]:
    """The exceptions to absent="zero": the unknown pairs, and a mask of the nodes without any known link."""
    return graph._unknown_links, ~graph._known_nodes  # noqa: SLF001


def _pairs(pairs: ArrayLike, size: int, name: str) -> Tensor:
    pairs = as_indices(pairs, 2, name).long().reshape(-1, 2)
    check_range(pairs, (size, size), name)
    return pairs


def _undirected(edges: Tensor, weights: Tensor, size: int, symmetrize: Symmetrize) -> tuple[Tensor, Tensor]:
    """Each pair once, as (i, j) with i <= j."""
    keys, pair = (edges.amin(1) * size + edges.amax(1)).unique(return_inverse=True)
    merged = weights.new_zeros(len(keys))
    merged.scatter_reduce_(0, pair, weights, _REDUCTIONS[symmetrize], include_self=False)
    if symmetrize is None and len(weights):
        differs = merged[pair] - weights > 1e-5 * weights.max()  # more than rounding in A @ A.T
        if differs.any():
            edge = first(differs)
            raise ValueError(
                f"the graph is not symmetric: the pair {tuple(edges[edge].tolist())} has weights "
                f'{weights[edge]:g} and {merged[pair[edge]]:g}; pass symmetrize="max", "mean" or "sum"'
            )
    return torch.stack([keys // size, keys % size], dim=1), merged
