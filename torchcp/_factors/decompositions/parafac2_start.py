"""The search for a start of PARAFAC2, whose sweeps end in local minima and crawl where there are gaps.

Principal components fill the gaps and reduce each trial to a small square. Many starts are then swept at
once. They work on whitened channels first, which keeps the model's form and sets similar components apart.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._training.context import normal
from ...models._decomposition import nearest_orthonormal
from .components import Components
from .parafac2_sweep import Parts, swept

_FAINT = 1e-6  # the size of the draws that decide a projection where the data does not
_CORRELATED = 0.3  # the size of the draws in a start's shared factor
_WORK = 800  # starts x trials
_SWEEPS, _PLAIN_SWEEPS = 36, 6  # with whitened channels, and then without
# For each start of a round, the sweeps that keep its weights' signs. Weights of one sign are found by late
# changes, and weights of both signs by early ones.
_HELD_SWEEPS = (4, 10, 20, 30)
_HIGHEST_PAIRED = 8  # rank, at which all pairs of signs are tried now and then
_AT_ONCE = len(_HELD_SWEEPS)


def searched(
    array: Tensor, weights: Tensor | None, within: Tensor, rank: int, random: torch.Generator
) -> Parts:
    """For trials of size about 1 with zeros in their gaps. `within` flags the steps up to each one's end.

    The search ends early once a start misses the reduced trials by no more than their noise.
    """
    found = Components.of(array, weights, within, rank)
    squares, axes = torch.linalg.eigh(found.products)
    whitened = pad(squares.clamp(min=0).sqrt()[:, :, None] * axes.mT, (0, 0, 0, rank - squares.shape[1]))
    directions, colouring = torch.linalg.qr(found.loadings)
    trials = whitened @ colouring.T
    enough = found.noise * len(trials) * rank * (rank + 1) / 2

    ends: list[tuple[float, Parts]] = []
    for _ in range(max(_WORK // (_AT_ONCE * len(trials)), 1)):
        parts = _drawn(whitened, rank, random)
        for sweep in range(_SWEEPS):
            free = sum(sweep >= held for held in _HELD_SWEEPS)
            signed = slice(free) if free and sweep % 2 == 0 else None
            in_pairs = rank <= _HIGHEST_PAIRED and sweep in _HELD_SWEEPS[2:]
            parts = swept(whitened, parts, signed=signed, in_pairs=in_pairs)
        parts = parts._replace(channels=colouring @ parts.channels)
        for _ in range(_PLAIN_SWEEPS):
            parts = swept(trials, parts, signed=None)
        misfit, best = _misfits(trials, parts).min(0)
        ends.append((float(misfit), Parts(*(part[best] for part in parts))))
        if misfit <= enough:
            break

    sizes, shared, channels, _ = min(ends, key=lambda end: end[0])[1]
    pulls = (found.scores @ colouring.T @ channels * sizes[:, None]) @ shared.T
    pulls += _FAINT * normal(pulls.shape, random, pulls) * within[:, :, None]
    return Parts(sizes, shared, directions @ channels, nearest_orthonormal(pulls))


def _drawn(trials: Tensor, rank: int, random: torch.Generator) -> Parts:
    """Equal trials, with their channels and a little of their courses' correlations at random."""
    eye = torch.eye(rank, dtype=trials.dtype, device=trials.device)
    channels = nearest_orthonormal(normal((_AT_ONCE, rank, rank), random, trials))[:, : trials.shape[2]]
    sizes = trials.new_ones(_AT_ONCE, len(trials), rank)
    return Parts(
        sizes,
        eye + _CORRELATED * normal((_AT_ONCE, rank, rank), random, eye),
        channels,
        eye.expand(_AT_ONCE, 1, -1, -1),
    )


def _misfits(trials: Tensor, parts: Parts) -> Tensor:
    courses = parts.projections @ (parts.shared[:, None] * parts.sizes[:, :, None])
    return (courses @ parts.channels.mT[:, None] - trials).square().sum((1, 2, 3))
