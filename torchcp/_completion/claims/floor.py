"""Amounts, which are never negative."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ...data._observations import Observations
from .base import Allowed, Claim, Fills, fiber_numbers, is_dense, unfolded
from .relations import Relations

_TWIN = 0.7  # a correlation
_RELATED = 0.3  # a correlation; without one, no other column has a say in the fills
_BEYOND_ERROR = 3.0  # held-out errors
_FEWEST_PAIRS = 12
_MOST_ROWS = 5000  # behind the correlations
_MOST_COLUMNS = 300


@dataclass(frozen=True)
class Floor(Claim):
    """No value is below 0. Since no known one is, only the other columns can refute it.

    Attributes:
        linear: The columns that follow another in a straight line. One whose logarithm does so better bends
            towards 0, and a fill below that shows only that the members are linear.
        twins: Shape (columns, columns): which move together.
        relations: Those among the columns, which may demand a negative value.
        errors: The held-out error of each column, or NaN.
    """

    linear: Tensor
    twins: Tensor
    relations: Sequence[Relations]
    errors: Tensor

    @classmethod
    def of(
        cls, data: Observations, mode: int, amounts: Tensor, relations: Sequence[Relations], errors: Tensor
    ) -> "Floor | None":
        """For those of the `amounts` about which the other columns tell something."""
        if not (amounts.any() and is_dense(data) and len(amounts) <= _MOST_COLUMNS):
            return None
        rows = unfolded(data.to_dense(), mode)
        rows = rows[:: 1 + len(rows) // _MOST_ROWS].double()
        logarithms = rows.where((rows > 0) & amounts, torch.nan).log()
        count = len(amounts)
        others = ~torch.eye(count, dtype=torch.bool, device=amounts.device).repeat(2, 2)
        correlations = _correlations(torch.cat([rows, logarithms], 1)) * others
        straight = correlations[:count, :count].abs().amax(1)
        bent = correlations[count:].abs().amax(1)
        linear = straight > bent.clamp(min=_RELATED)
        relations = [each for each in relations if each.mode == mode]
        slices = amounts & torch.stack([linear, *(each.slices for each in relations)]).any(0)
        twins = correlations[:count, :count] > _TWIN
        return cls(mode, slices, linear, twins, relations, errors) if slices.any() else None

    def corrected(self, known: Observations, fills: Fills, allowed: Allowed) -> Fills:
        return fills._replace(values=fills.values.clamp(min=0))

    def doubted(self, known: Observations, fills: Fills) -> Tensor:
        """Where a twin is negative, no error could explain the fill, or a relation leaves no choice."""
        columns = fills.cells[:, self.mode]
        doubted = fills.values < -_BEYOND_ERROR * self.errors[columns]
        negative = unfolded(known.to_dense(), self.mode) < 0
        if negative.any():
            beside = negative.float() @ self.twins.T.float() > 0
            doubted |= beside[fiber_numbers(fills.cells, known.shape, self.mode), columns]
        return (doubted & self.linear[columns]) | (fills.high < 0)

    def unbounded(self, known: Observations, fills: Fills) -> Fills:
        """Fills that have no floor, as the relations correct them."""
        for relations in self.relations:
            fills = relations.applied(known, fills, lambda _, values: values)
        return fills


def _correlations(rows: Tensor) -> Tensor:
    """Of each two columns, over the rows that have both; 0 where those are too few."""
    known = (~rows.isnan()).double()
    centred = (rows - rows.nanmean(0)).nan_to_num_()
    centred /= centred.abs().amax(0).clamp(min=1e-300)
    pairs = known.T @ known
    means = centred.T @ known / pairs
    variances = centred.square().T @ known / pairs - means.square()
    correlations = (centred.T @ centred / pairs - means * means.T) / (variances * variances.T).sqrt()
    return correlations.nan_to_num_(0, 0, 0) * (pairs >= _FEWEST_PAIRS)
