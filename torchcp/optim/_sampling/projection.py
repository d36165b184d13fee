"""The posterior mean of a chain's predictions, kept as a model of the chain's own rank.

The mean of the drawn factors would not do: a chain wanders through rotations that change no prediction, and
their mean shrinks. So each draw is first expressed in the coordinates of the mean, by least squares.
"""

import functools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...losses._squares import cross_gram

_DAMPING = 1e-4  # for components that repeat others, as they must where the rank exceeds a mode's size


def transfer(
    source: Sequence[Tensor], target: Sequence[Tensor], counts: Sequence[Tensor], mode: int
) -> np.ndarray:
    """The matrices that map the target's and the source's rows of `mode` to those that best replace them.

    The replacing rows are used with the target's other modes. Both models are given as rows with biases, and
    the two (R + 2, R + 1) matrices apply to such a row followed by 1. Slices weigh as their `counts` do.
    """
    rank, products = target[0].shape[1] - 1, []
    for other in (other for other in range(len(target)) if other != mode):
        shares = (counts[other] / counts[other].sum())[:, None]
        columns = torch.cat([target[other], source[other], torch.ones_like(shares)], dim=1)
        weighted = torch.cat([target[other] * shares, shares], dim=1)
        moments = cross_gram([columns], [weighted]).cpu().double().numpy()
        # As in `kernel_factors`, each bias is a component that has ones in the other modes.
        biases = [rank if (place + mode) % len(target) == other else -1 for place in range(len(target))]
        places = np.array([*range(rank), *biases])
        products.append(
            moments[np.stack([places, np.where(places < 0, -1, places + rank + 1)])][:, :, places[: rank + 1]]
        )
    crosses = functools.reduce(np.multiply, products)
    gram = crosses[0, : rank + 1]
    diagonal = gram.diagonal()
    inverse = np.linalg.inv(gram + np.diag(np.where(diagonal > 0, _DAMPING * diagonal, 1)))
    crosses[:, rank + 1] = crosses[:, rank + 1 :].sum(1)  # the other modes' biases all meet the 1
    return crosses[:, : rank + 2] @ inverse


def move_towards(
    mean: list[Tensor], draw: Sequence[Tensor], counts: Sequence[Tensor], mode: int, share: float
) -> None:
    """Move one mode of `mean`, so that its predictions go that share of the way to those of `draw`."""
    own, drawn = share * transfer(draw, mean, counts, mode)
    parts = drawn[-1] - own[-1], np.eye(own.shape[1]) - own[:-1], drawn[:-1]
    shift, kept, taken = (torch.from_numpy(part).to(mean[mode]) for part in parts)
    mean[mode] = torch.addmm(shift, mean[mode], kept).addmm_(draw[mode], taken)
