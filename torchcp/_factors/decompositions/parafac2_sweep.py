"""One sweep of the direct fitting of PARAFAC2 (Kiers, ten Berge and Bro 1999), on complete trials.

It finds each trial's best projection, and improves the factors as a CP model of the projected trials.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._base.precision import wide
from ..._kernels.reference import damping
from ...models._decomposition import nearest_orthonormal

_TIE = 1e-5  # of a trial's energy, which a change of sign must gain
_CP_SWEEPS = 3  # over the projected trials, which are small
_INERTIA = 1e-6  # the old projection's share in the new, which decides where the data does not


class Parts(NamedTuple):
    """A, B, C and P of one model, or with a further first dimension of several."""

    sizes: Tensor
    shared: Tensor
    channels: Tensor
    projections: Tensor


def swept(
    trials: Tensor, parts: Parts, *, signed: slice | None, in_pairs: bool = False, shrinkage: float = 1.0
) -> Parts:
    """Better parts for the trials divided by the `shrinkage`. The factors come in float64.

    Args:
        signed: The models whose weights may change their signs, if any.
        in_pairs: Whether two weights of a trial may do so at once.
    """
    sizes, shared, channels, projections = parts
    scores = trials @ channels.unsqueeze(-3)
    if signed is not None:
        sizes = sizes.clone()
        chosen = Parts(*(part[signed] for part in parts))
        sizes[signed] *= _best_signs(scores[signed] / shrinkage, chosen, in_pairs)
    pulls = (scores * sizes.unsqueeze(-2)) @ shared.mT.unsqueeze(-3)
    inertia = _INERTIA * pulls.abs().amax((-2, -1), keepdim=True)
    projections = nearest_orthonormal(pulls.addcmul_(inertia.where(inertia > 0, 1), projections))
    projected = wide(projections.mT @ trials) / shrinkage

    sizes, shared, channels = map(wide, (sizes, shared, channels))
    for _ in range(_CP_SWEEPS):
        partial = projected @ channels.unsqueeze(-3)
        sizes = _solved(sizes, (partial * shared.unsqueeze(-3)).sum(-2), shared, channels)
        shared = _solved(shared, (partial * sizes.unsqueeze(-2)).sum(-3), sizes, channels)
        design = (sizes.unsqueeze(-2) * shared.unsqueeze(-3)).flatten(-3, -2)
        channels = _solved(channels, projected.flatten(-3, -2).mT @ design, sizes, shared)
    return Parts(sizes, shared, channels, projections)


def _best_signs(scores: Tensor, parts: Parts, in_pairs: bool) -> Tensor:
    """For each trial, the change of its weights' signs that fits best, given the best projection.

    No gradual step passes through zero, so these signs are what most local minima differ in.
    """
    shared, channels = (wide(each)[..., None, None, :, :] for each in (parts.shared, parts.channels))
    signs = 1 - 2 * torch.eye(shared.shape[-1] + 1, dtype=shared.dtype, device=shared.device)[:, 1:]
    if in_pairs:
        pairs = torch.triu_indices(len(signs), len(signs), 1, device=signs.device)
        signs = torch.cat([signs[:1], signs[pairs].prod(0)])
    mixings = shared * (wide(parts.sizes).unsqueeze(-2) * signs).unsqueeze(-2)  # (trials, choices, R, R)
    grams = mixings @ wide(scores.mT @ scores).unsqueeze(-3) @ mixings.mT
    matches = torch.linalg.eigvalsh(grams).clamp_(min=0).sqrt_().sum(-1)
    energies = (mixings @ (channels.mT @ channels) * mixings).sum((-2, -1))
    costs = energies - 2 * matches
    costs[..., 0] -= _TIE * energies[..., 0]
    return signs[costs.argmin(-1)].to(parts.sizes.dtype)


def _solved(own: Tensor, targets: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """A factor by least squares given two others, as a damped step, so that an idle component stays."""
    gram = (first.mT @ first) * (second.mT @ second)
    diagonal = gram.diagonal(dim1=-2, dim2=-1)
    damped = gram + (damping(gram.dtype) * diagonal).where(diagonal > 0, 1).diag_embed()
    return own + torch.linalg.solve_ex(damped, (targets - own @ gram).mT)[0].mT
