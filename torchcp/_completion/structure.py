"""What a sampled CP model says about the data: its rank, and whether biases help."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..losses._squares import cross_gram

_CLIFF = 8.0  # the fall in energy after the last component, for the rank to be clear
_RESOLVED = 1e-11  # of the largest energy; float32 factors cannot hold less, however small the noise
_DWARFED = 1e-6  # in energy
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


def infer_structure(
    columns: list[Tensor], centred: list[Tensor], noise: float, entries: int, capacity: int, bias: bool | None
) -> Structure:
    """Count the components that stand above noise of this variance, with and without the main effects.

    With `bias=None`, biases are taken if they spare two components or more, or if the level of the data
    dwarfs all else. `centred` is the same model without that level.
    """
    whole, interactions = _energies(columns), _energies(with_effects_removed(centred, *main_effects(centred)))
    # Each parameter of a component can take one entry's worth of noise. Where the entries are few beside
    # all the parameters, the noise is underrated too.
    share = sum(map(len, columns)) / entries
    slack = (1 + min(centred[0].shape[1] * share, _THINNEST)) ** 2
    chance = max(2 * noise * share, _RESOLVED * interactions[0])
    dwarfed = chance < interactions[0] < _DWARFED * whole[0]
    counts = [_count(whole, max(chance, _RESOLVED * whole[0]), slack), _count(interactions, chance, slack)]
    bias = (counts[0][0] >= counts[1][0] + 2 or dwarfed) if bias is None else bias
    rank, clear = counts[bias]
    return Structure(max(rank, 1), bias, clear and rank < capacity, rank >= capacity)


def _count(energies: list[float], chance: float, slack: float) -> tuple[int, bool]:
    """How many energies are above chance, and whether they end clearly.

    Those that are within `slack` of chance do not count if they lie beyond a cliff.
    """
    sure, likely = (sum(energy > limit for energy in energies) for limit in (slack * chance, chance))
    for rank in range(max(sure, 1), likely + 1):
        if energies[rank - 1] > _CLIFF * [*energies, 0.0][rank]:
            return rank, energies[rank - 1] > 2 * slack * chance
    return likely, False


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


def _energies(columns: list[Tensor]) -> list[float]:
    """The mean squares of the model's singular directions, largest first, in the unfolding that has most.

    Unlike the components' own sizes, these do not change if a component is split or the factors are rotated.
    """
    columns = [column / math.sqrt(len(column)) for column in columns]
    spectra = []
    for mode, column in enumerate(columns):
        triangle = torch.linalg.qr(column, mode="r").R
        squares = torch.linalg.eigvalsh(triangle @ cross_gram(columns, columns, skip=mode) @ triangle.T)
        spectra.append(torch.nn.functional.pad(squares.flip(0), (0, column.shape[1] - len(squares))))
    return torch.stack(spectra).amax(0).tolist()
