"""What a sampled CP model says about the data: its rank, and whether biases help."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._squares import cross_gram

_CLIFF = 8.0  # the fall in energy after the last component, for the rank to be clear
_THINNEST = 2.5  # parameters for each entry; beyond this the priors, not the entries, limit spare components


@dataclass(frozen=True)
class Structure:
    """The smallest model that holds what stands above the noise.

    Attributes:
        clear: Whether its weakest component stands far above what the spare ones found.
        saturated: Whether every component found something, so that there may be more.
    """

    rank: int
    bias: bool
    clear: bool
    saturated: bool


def chance_energy(noise: float, shape: Sequence[int], entries: int, width: int) -> float:
    """The mean square that one of `width` components can take from noise of this variance.

    Each of its parameters takes one entry's worth. More is taken, and the noise is underrated, where the
    entries are few beside all the parameters.
    """
    share = sum(shape) / entries
    return 2 * noise * share * (1 + min(width * share, _THINNEST)) ** 2


def infer_structure(columns: list[Tensor], chance: float, capacity: int, bias: bool | None) -> Structure:
    """Count the components whose mean square exceeds `chance`, with and without the modes' main effects.

    With `bias=None`, biases are taken if they spare two components or more.
    """
    whole, interactions = _energies(columns), _energies(_without_main_effects(columns))
    # Float32 factors cannot resolve less than this, however small the noise.
    chance = max(chance, 1e-10 * float(interactions[0]), 1e-14 * float(whole[0]))
    ranks = [int((energies > chance).sum()) for energies in (whole, interactions)]
    bias = ranks[0] >= ranks[1] + 2 if bias is None else bias
    rank, saturated = max(ranks[bias], 1), ranks[bias] >= capacity
    weakest, spare, *_ = [*(interactions if bias else whole)[rank - 1 :].tolist(), 0.0]
    return Structure(rank, bias, weakest > max(_CLIFF * spare, 2 * chance) and not saturated, saturated)


def main_effects(columns: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
    """The model's mean over all cells, and for each mode how far each slice's mean lies from it."""
    means = [column.mean(0, keepdim=True) for column in columns]
    grand = torch.cat(means).prod(0).sum()
    others = (torch.cat(means[:n] + means[n + 1 :]).prod(0) for n in range(len(columns)))
    return grand, [column @ rest - grand for column, rest in zip(columns, others)]


def with_effects_removed(columns: list[Tensor], grand: Tensor, effects: list[Tensor]) -> list[Tensor]:
    """The factors with one more component for each mode, which takes its main effect away."""
    extended = []
    for mode, (column, effect) in enumerate(zip(columns, effects)):
        extra = column.new_ones(len(column), len(columns))
        extra[:, mode] = -(effect + grand / len(columns))
        extended.append(torch.cat([column, extra], 1))
    return extended


def row_correlation(columns: list[Tensor], mode: int, known: Tensor) -> float:
    """The correlation between neighbouring known slices of the model, or 0 if chance could explain it."""
    columns = [column.double() for column in columns]
    rows = columns[mode][known] - columns[mode][known].mean(0)
    weighted = rows @ cross_gram(columns, columns, skip=mode)
    correlation = float((weighted[1:] * rows[:-1]).sum() / (weighted * rows).sum())
    return correlation if correlation > 3.5 / math.sqrt(len(rows)) else 0.0


def _without_main_effects(columns: list[Tensor]) -> list[Tensor]:
    return with_effects_removed(columns, *main_effects(columns))


def _energies(columns: list[Tensor]) -> Tensor:
    """The mean squares of the model's singular directions, largest first, in the unfolding that has most.

    Unlike the components' own sizes, these do not change if a component is split or the factors are rotated.
    """
    columns = [column / math.sqrt(len(column)) for column in columns]
    spectra = []
    for mode, column in enumerate(columns):
        triangle = torch.linalg.qr(column, mode="r").R
        squares = torch.linalg.eigvalsh(triangle @ cross_gram(columns, columns, skip=mode) @ triangle.T)
        spectra.append(torch.nn.functional.pad(squares.flip(0), (0, column.shape[1] - len(squares))))
    return torch.stack(spectra).amax(0)
