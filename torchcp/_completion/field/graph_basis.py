"""The basis of a mode whose slices are places: the eigenvectors of their covariance, region by region."""

import scipy
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ..._space.kriging import Choice
from ..._space.spaces import Space
from .basis import Basis, MatrixBasis

_LARGEST_REGION = 400
_LINKS = 8  # of each place, along which regions are cut


class RegionBasis(Basis):
    """Each vector lies within one region, so a transform costs in proportion to the places.

    Args:
        regions: Their places, shape (regions, K), with -1 for padding.
        vectors: Shape (regions, K, K).
        order: The places of the basis vectors among the regions x K.
    """

    def __init__(self, regions: Tensor, vectors: Tensor, order: Tensor) -> None:
        self._regions, self._vectors, self._order = regions, vectors, order
        self._slots = regions.flatten().argsort()[-len(order) :]

    def analyse(self, values: Tensor) -> Tensor:
        return (self._vectors.mT @ values[self._regions]).flatten(0, 1)[self._order].T

    def synthesise(self, coefficients: Tensor) -> Tensor:
        return self._combined(self._vectors, coefficients)

    def variances(self, spectrum: Tensor) -> Tensor:
        return self._combined(self._vectors.square(), spectrum)

    def _combined(self, vectors: Tensor, numbers: Tensor) -> Tensor:
        padded = numbers.new_zeros(self._regions.numel(), numbers.shape[1]).index_copy_(
            0, self._order, numbers
        )
        return (vectors @ padded.view(*self._regions.shape, -1)).flatten(0, 1)[self._slots].T


def eigenbasis(choice: Choice, device: torch.device) -> tuple[Basis, Tensor]:
    """The basis, with the smoothest vectors first, and their variances."""
    space = choice.space
    regions = pad_sequence(_regions(space, device), batch_first=True, padding_value=-1)
    present = regions >= 0
    covariances = space.covariances(regions)(choice.reach) * (present[:, :, None] & present[:, None])
    variances, vectors = torch.linalg.eigh(covariances - (~present).float().diag_embed())
    variances, order = (each[: space.size] for each in variances.flatten().sort(descending=True, stable=True))
    basis = MatrixBasis(vectors[0][:, order]) if len(regions) == 1 else RegionBasis(regions, vectors, order)
    return basis, variances.clamp(min=0) + choice.nugget


def _regions(space: Space, device: torch.device) -> list[Tensor]:
    """Halve the places in the order of a breadth-first search, until the parts are small."""
    nodes = torch.arange(space.size, device=device)
    if space.size <= _LARGEST_REGION:
        return [nodes]
    groups = torch.cat([space.around(part, _LINKS) for part in nodes.split(1 << 14)]).cpu()
    rows, places = (groups >= 0).nonzero().T
    links = scipy.sparse.csr_array((torch.ones(len(rows)), (rows, groups[rows, places])), (space.size,) * 2)

    def halved(part: Tensor) -> list[Tensor]:
        if len(part) <= _LARGEST_REGION:
            return [part.to(device)]
        order = scipy.sparse.csgraph.reverse_cuthill_mckee(links[part.numpy()][:, part.numpy()])
        return [region for half in part[order.tolist()].chunk(2) for region in halved(half)]

    return halved(nodes.cpu())
