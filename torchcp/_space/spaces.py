"""Which slices lie near each other, and the covariances that their nearness may imply.

Everything is asked for small groups of nodes, so nothing has the size of nodes x nodes. In a group, -1 is
an empty place.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import scipy
import torch
from torch import Tensor

from ..data._graph import Graph

_DECAY = 0.5  # of a node's closeness with each further link on the way to it


class Reach(NamedTuple):
    """One covariance of a space.

    Attributes:
        length: How far it reaches, in units of the usual distance between neighbours.
        shape: For a graph, the power of the links' weights; for coordinates, that of the distance.
        smoothness: For a graph, the power of its covariance.
    """

    length: float
    shape: float
    smoothness: int = 1


class Space(ABC):
    """The places of `size` nodes.

    Attributes:
        reaches: The covariances to choose from.
    """

    size: int
    reaches: ClassVar[tuple[Reach, ...]]

    @abstractmethod
    def linked(self) -> Tensor:
        """Whether each node has a neighbour."""

    @abstractmethod
    def around(self, nodes: Tensor, count: int, known: Tensor | None = None) -> Tensor:
        """For each node, a group of itself and then its nearest others, of at most `count` places.

        Nodes that are not `known` are left out, unless the covariance of the others depends on them.
        """

    @abstractmethod
    def covariances(self, groups: Tensor) -> Callable[[Reach], Tensor]:
        """For (B, K) groups, a function that gives their (B, K, K) matrices, with ones on the diagonal."""


class Network(Space):
    """A graph. The covariance is (I + length x Laplacian)^-smoothness, within the group."""

    reaches = tuple(itertools.starmap(Reach, itertools.product((1, 4, 16, 64), (1, 2, 4))))
    reaches += tuple(itertools.starmap(Reach, itertools.product((0.5, 2, 8), (1, 2, 4), [3])))

    def __init__(self, graph: Graph) -> None:
        self.size = graph.size
        linked = (graph.edges[:, 0] != graph.edges[:, 1]) & (graph.weights > 0)
        edges = torch.cat([graph.edges[linked], graph.edges[linked].flip(1)])
        weights = graph.weights[linked].repeat(2)
        # A last link that leads nowhere answers for all pairs that have none.
        self._keys, order = _appended(edges[:, 0] * self.size + edges[:, 1], self.size**2).sort()
        self._weights = _appended(weights / _appended(weights, 0).max(), 0).float()[order]
        sources = self._keys // self.size
        order = self._weights.argsort(descending=True, stable=True)
        self._strongest_first = order[sources[order].argsort(stable=True)]
        self._starts = torch.searchsorted(sources, torch.arange(self.size + 1, device=sources.device))

    def linked(self) -> Tensor:
        return self._starts.diff() > 0

    def links(self, nodes: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """The ends of each node's strongest links, and their weights."""
        places = self._starts[nodes.clamp(min=0), None] + torch.arange(count, device=nodes.device)
        places = places.where(places < self._starts[nodes + 1, None], -1)
        chosen = self._strongest_first[places]
        return (self._keys[chosen] % self.size).where(places >= 0, -1), self._weights[chosen]

    def around(self, nodes: Tensor, count: int, known: Tensor | None = None) -> Tensor:
        """A node is as close as the product of the weights on its best path, each over its source's best."""
        groups = nodes.new_full((len(nodes), count), -1)
        groups[:, 0] = nodes
        closeness = (groups >= 0).float()
        growing = torch.arange(len(nodes), device=nodes.device)
        while len(growing):
            ends, weights = self.links(groups[growing], count)
            reached = _DECAY * closeness[growing, :, None] * weights / weights[..., :1].clamp(min=1e-30)
            candidates = torch.cat([groups[growing], ends.flatten(1)], dim=1)
            found, own = _closest(candidates, torch.cat([closeness[growing], reached.flatten(1)], 1), count)
            changed = (own != closeness[growing]).any(1)
            groups[growing], closeness[growing] = found, own
            growing = growing[changed]
        return groups

    def covariances(self, groups: Tensor) -> Callable[[Reach], Tensor]:
        keys = groups[:, :, None] * self.size + groups[:, None]
        places = torch.searchsorted(self._keys, keys)
        weights = self._weights[places] * ((self._keys[places] == keys) & (groups >= 0)[:, None])

        def covariance(reach: Reach) -> Tensor:
            usual_degree = (self._weights**reach.shape).sum().clamp(min=1e-30) / self.size
            links = reach.length / usual_degree * weights**reach.shape
            matrices = torch.cholesky_inverse(torch.linalg.cholesky((1 + links.sum(2)).diag_embed() - links))
            matrices = matrices.matrix_power(reach.smoothness)
            units = matrices.diagonal(dim1=1, dim2=2).rsqrt()
            return matrices * units[:, :, None] * units[:, None]

        return covariance


class Points(Space):
    """Coordinates. The covariance is exp(-(distance / length)^shape)."""

    reaches = tuple(itertools.starmap(Reach, itertools.product((1, 2, 4, 8, 16, 48), (1, 1.6, 2))))

    def __init__(self, coordinates: Tensor) -> None:
        self.size = len(coordinates)
        self._coordinates = coordinates
        distinct = coordinates.unique(dim=0).cpu().numpy()
        distances = torch.from_numpy(scipy.spatial.KDTree(distinct).query(distinct, 3)[0][:, 1:])
        self._spacing = float(distances.nan_to_num(posinf=1.0).median())

    def linked(self) -> Tensor:
        return self._coordinates.new_ones(self.size, dtype=torch.bool)

    def around(self, nodes: Tensor, count: int, known: Tensor | None = None) -> Tensor:
        among = torch.arange(self.size) if known is None else known.nonzero()[:, 0].cpu()
        points = self._coordinates.cpu()
        places = scipy.spatial.KDTree(points[among]).query(points[nodes.cpu()], range(1, count + 1))[1]
        others = _appended(among, -1)[torch.from_numpy(places)].to(nodes.device)
        order = (others == nodes[:, None]).byte().argsort(stable=True)[:, :-1]  # a node finds itself too
        return torch.cat([nodes[:, None], others.gather(1, order)], dim=1)

    def covariances(self, groups: Tensor) -> Callable[[Reach], Tensor]:
        points = ((self._coordinates[groups] - self._coordinates[groups[:, :1]]) / self._spacing).float()
        distances = (points[:, :, None] - points[:, None]).norm(dim=3)
        return lambda reach: (-((distances / reach.length) ** reach.shape)).clamp(min=-30).exp()


def _appended(vector: Tensor, last: float) -> Tensor:
    return torch.cat([vector, vector.new_full((1,), last)])


def _closest(nodes: Tensor, closeness: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The closest distinct nodes of each row."""
    closeness, order = closeness.sort(descending=True, stable=True)
    nodes, order = nodes.gather(1, order).sort(stable=True)
    repeated = torch.nn.functional.pad(nodes[:, 1:] == nodes[:, :-1], (1, 0))
    closeness, order = closeness.gather(1, order).masked_fill(repeated, 0).sort(descending=True, stable=True)
    return nodes.gather(1, order[:, :count]).masked_fill(closeness[:, :count] == 0, -1), closeness[:, :count]
