"""The covariance along one mode, and how it is learned."""

import math

import numpy as np
import torch
from torch import Tensor

from ..._space.kriging import Choice
from .basis import Bands, Basis, MatrixBasis, cosine_basis, cosines
from .graph_basis import eigenbasis

_LONGEST_FULL = 400  # a longer mode's eigenvectors would cost more than the rest of a round
_KNOWN_PER_BAND = 160
_MOST_BANDS = 400
_LOG_VARIANCE_NOISE = 6.0  # over the count, the variance of a log mean square; 2 if tails were normal
_MOST_CHANGE = 100.0  # of a slice's variance in one round
_LEAST_EIGENVALUE = 1e-2  # of the median; slices that repeat each other would stall conjugate gradients


class Axis:
    """diag(scales) U diag(spectrum) U' diag(scales), for the basis U of one mode.

    U is the eigenvectors of the places' covariance; or cosines if the mode is ordered, which makes it
    stationary; or else the unit vectors. A short mode with enough fibers learns U, with that as its prior.

    Args:
        fibers: The number of fibers along the mode, times the share of the cells that are known.
        places: The covariance by a graph or coordinates, if the slices are places.

    Attributes:
        own_scales: Whether each slice has a scale of its own, as in a mode without order.
        coarse: The bands in which this mode's spectrum interacts with the other modes'.
    """

    def __init__(
        self, size: int, fibers: float, ordered: bool, device: torch.device, places: Choice | None = None
    ) -> None:
        self.size, self.own_scales, self._fibers = size, not ordered, fibers
        self.full = learns_basis(size, fibers)
        smooth = ordered or places is not None
        self.correlated = self.full or smooth
        self.basis = cosine_basis(size, device) if self.correlated else Basis()
        self.scales = torch.ones(size, dtype=torch.float32, device=device)
        self.spectrum = torch.ones_like(self.scales)
        self._prior_basis = cosines(size, device) if self.full else None
        if places is not None:
            self.basis, self.spectrum = eigenbasis(places, device)
            self._prior_basis = self.basis.vectors.double() if isinstance(self.basis, MatrixBasis) else None
        elif ordered:  # a start: neighbours correlate by about 0.65
            self.spectrum = 1 / (1.1 - torch.cos(math.pi / size * self.scales.cumsum(0).sub_(1)))
        self.spectrum /= self.spectrum.mean()
        widest = max(math.ceil(_KNOWN_PER_BAND / fibers), size // _MOST_BANDS)
        self.fine = Bands(size, device, 0.4 if smooth else 0.0, widest)
        self.coarse = Bands(size, device, 1.0 if self.correlated else 0.0, max(1, size // 3))

    def rescale(self, squares: Tensor, counts: Tensor) -> None:
        """Fit the scales to sums of squares in their present units, shrunk by how much the slices differ."""
        squares, counts = squares * self.scales.square(), counts.clamp(min=1e-3)
        logs = ((squares + 1e-6 * squares.sum() / counts.sum() + 1e-20) / counts).log()
        noise = _LOG_VARIANCE_NOISE / counts
        trust = (1 / (noise + 1)) / (1 / (noise + 1)).sum()
        centre = trust @ logs
        between = (trust @ ((logs - centre).square() - noise)).clamp(min=0)
        self.scales = ((centre + between / (between + noise) * (logs - centre)) / 2).exp()

    def rotate(self, correlations: Tensor, counts: Tensor) -> None:
        """Learn a full covariance from the correlations among the present coefficients.

        `counts` are the known entries of each slice.
        """
        assert isinstance(self.basis, MatrixBasis) and self._prior_basis is not None
        root = self.basis.vectors.double() * self.spectrum.double().sqrt()
        covariance = root @ correlations.double() @ root.T
        if self.own_scales:
            variances, before = covariance.diagonal().float(), self.scales
            changes = (variances / variances.abs().median().clamp(min=1e-30)).clamp(
                1 / _MOST_CHANGE, _MOST_CHANGE
            )
            self.rescale(changes * counts, counts)
            change = (before / self.scales).double()
            covariance *= torch.outer(change, change)

        # The target of the shrinkage is diagonal in the prior's basis; for a mode without order, constant.
        covariance = self._prior_basis.T @ covariance @ self._prior_basis
        power = covariance.diagonal().clamp(min=1e-20)
        target = self.fine.spread(
            (self.fine.pool(power) / self.fine.pool(torch.ones_like(power))).log()
        ).exp()
        eigenvalues = torch.linalg.eigvalsh(covariance / torch.outer(target, target).sqrt()).clamp(min=1e-7)
        prior = prior_fibers(eigenvalues, self._fibers)
        eigenvalues, vectors = torch.linalg.eigh(
            covariance.lerp(target.diag(), prior / (prior + self._fibers))
        )
        least = torch.maximum(_LEAST_EIGENVALUE * eigenvalues.median(), 1e-9 * eigenvalues[-1])
        self.spectrum = eigenvalues.clamp(min=least).flip(0).float()
        self.basis = MatrixBasis(self._prior_basis @ vectors.flip(1))


def learns_basis(size: int, fibers: float) -> bool:
    return 1 < size <= min(_LONGEST_FULL, 2 * fibers)


def prior_fibers(eigenvalues: Tensor, fibers: float) -> float:
    """The scale, in fibers, of the inverse-Wishart prior under which a sample covariance is likeliest."""
    size = len(eigenvalues)
    degrees = size + eigenvalues.new_tensor(np.logspace(0, 5, 16))[:, None]
    scales, halves = eigenvalues.new_tensor(np.logspace(-3, 5, 65)), eigenvalues.new_tensor(range(size)) / 2
    constants = (torch.lgamma((degrees + fibers) / 2 - halves) - torch.lgamma(degrees / 2 - halves)).sum(1)
    determinants = (scales[:, None] + fibers * eigenvalues).log().sum(1)
    evidence = constants[:, None] + degrees * size / 2 * scales.log() - (degrees + fibers) / 2 * determinants
    return float(scales[evidence.amax(0).argmax()])
