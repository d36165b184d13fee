"""A table's gaps from its similar rows, where what counts as similar is learned for each column."""

import copy
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import huber_loss, pad

from ..._base.records import Record
from .stage import Stage, chosen, uniform, weights

_MOST_ROWS = 2**15  # that a row is compared with
_CANDIDATES = 48  # of those, which share the attention
_QUANTILES = (0.0, 0.02, 0.125, 0.25, 0.375, 0.5, 0.625, 0.75, 0.875, 0.98, 1.0)
_BLUR = 0.1  # a variance of ranks that even a known cell has in the search for candidates
_HIDDEN = 0.2  # the share of a row's variables that it loses in training
_RATE, _DECAY = 0.12, 0.02
_BATCH_CELLS, _BATCH_ROWS = 2**12, (32, 256)
_CELLS_AT_ONCE, _ROWS_AT_ONCE = 2**13, 512


class _Cells(NamedTuple):
    """Rows as the model sees them, each part of shape (rows, columns).

    Attributes:
        ranks: Roughly each value's quantile in its column, standardised.
        doubts: The variance of the rank, which is 0 where it is known.
    """

    values: Tensor
    ranks: Tensor
    doubts: Tensor
    known: Tensor


class SimilarRows:
    """Attention over the rows of a table, with a linear correction for how the rows differ.

    A cheap distance finds each row's candidates. A column then weighs them by a distance of its own, so it
    attends to the rows that are alike in what matters for it. A candidate's own gaps count with their fills
    and their variance. Every method that improves the model returns a copy.

    Args:
        values: The table in float64, with NaN in its gaps.
        variables: For each column, a number that it shares with the columns that are missing whenever it
            is, or -1 if it is never asked for.
    """

    def __init__(self, values: Tensor, variables: Tensor) -> None:
        self._variables, width = variables, values.shape[1]
        self._centres, self._knots = values.nanmean(0).nan_to_num(), _knots(values)
        self._scales = _deviations(values).maximum(
            0.25 * (self._knots[-1] - self._knots[0]) * self._are_flags
        )
        self._scales = self._scales.where(self._scales > 0, 1)
        ranks = self._ranks(values).float()
        self._rank_centres = ranks.nanmean(0).nan_to_num()
        self._rank_scales = _deviations(ranks).clamp(min=0.15)
        sizes = {"distance": (3 * width, width), "shared": (3 * width, 1), "slopes": (2 * width, width)}
        sizes |= dict.fromkeys(("sharpness", "distrust", "gain"), (1, width))
        self._weights = _parameters({name: ranks.new_zeros(size) for name, size in sizes.items()})
        self._remember(self._cells(values[:_MOST_ROWS]))

    def __setstate__(self, state: Record) -> None:
        """The pickles of an `Imputer` before version 3 hold plain tensors."""
        vars(self).update(state)
        if isinstance(self._weights, dict):
            self._weights = _parameters(self._weights)

    def given(self, values: Tensor, *, afresh: bool) -> "SimilarRows":
        """With other known cells of the same rows. Only `afresh` does it forget what the old ones told."""
        model: SimilarRows = copy.copy(self)
        cells = self._cells(values[:_MOST_ROWS])
        model._remember(cells if afresh else _merged(cells, self._rows))
        return model.refreshed() if afresh else model

    def refreshed(self) -> "SimilarRows":
        """With new fills in the gaps of its own rows."""
        model: SimilarRows = copy.copy(self)
        model._remember(_merged(self._rows, self._filled(self._rows, own=True)))
        return model

    def trained(self, steps: int, spared: Tensor, random: torch.Generator) -> "SimilarRows":
        """After learning to restore hidden cells of its own rows, but for those that are `spared`."""
        rows, count = self._rows, int(self._variables.max()) + 1
        batch = min(max(_BATCH_CELLS // len(self._variables), _BATCH_ROWS[0]), _BATCH_ROWS[1])

        def draw() -> tuple[Tensor, Tensor]:
            return chosen(random, len(rows.values), batch), uniform(random, batch, count) < _HIDDEN

        def cost(weights: nn.ParameterDict, numbers: Tensor, lost: Tensor) -> Tensor:
            cells = _Cells(*(part[numbers] for part in rows))
            lost = pad(lost, (0, 1))[:, self._variables]
            hidden = cells.known * lost * ~spared[numbers]
            fills = self._attended(weights, cells._replace(known=cells.known - hidden), numbers)[0]
            costs = huber_loss(fills, cells.values, reduction="none", delta=2.0)
            return (costs * hidden).sum() / hidden.sum().clamp(min=1)

        model: SimilarRows = copy.copy(self)
        decays = {"distance": _DECAY, "slopes": _DECAY}
        model._weights = Stage(self._weights, steps, draw, cost, _RATE, decays).result()
        return model

    def fills(self, values: Tensor) -> Tensor:
        """A value for every gap of some new rows."""
        return self._restored(self._filled(self._cells(values), own=False).values)

    def own_fills(self, values: Tensor) -> Tensor:
        """For the table that it was last refreshed with, as `fills` but without that work."""
        return torch.cat([self._restored(self._rows.values), self.fills(values[_MOST_ROWS:])])

    @property
    def _are_flags(self) -> Tensor:
        return (self._knots.diff(dim=0) > 0).sum(0) == 1

    def _restored(self, values: Tensor) -> Tensor:
        return self._centres + self._scales * values

    def _ranks(self, values: Tensor) -> Tensor:
        widths = self._knots.diff(dim=0)
        shares = (
            ((values - low) / width).clamp(0, 1).where(width > 0, 0)
            for low, width in zip(self._knots, widths)
        )
        return sum(shares, 0 * values) / (widths > 0).sum(0).clamp(min=1)

    def _cells(self, values: Tensor) -> _Cells:
        standard = ((values - self._centres) / self._scales).nan_to_num().clamp(-1e6, 1e6).float()
        ranks = (self._ranks(values).float() - self._rank_centres) / self._rank_scales
        return _Cells(standard, ranks.nan_to_num(), values.isnan().float(), (~values.isnan()).float())

    def _remember(self, rows: _Cells) -> None:
        precisions = 1 / (rows.doubts + _BLUR)
        constants = precisions * rows.ranks.square() - precisions.log()
        self._rows, self._keys = rows, torch.cat([precisions, -2 * precisions * rows.ranks, constants], 1)
        self._memory = torch.cat([rows.values, rows.doubts, rows.ranks, rows.values.asinh()], 1)

    def _filled(self, cells: _Cells, *, own: bool) -> _Cells:
        """The rows that have gaps get the attended values, ranks and variances in all their cells."""
        filled = _Cells(*(part.clone() for part in cells))
        gappy = (cells.known == 0).any(1).nonzero()[:, 0]
        for numbers in (
            gappy.split(min(_CELLS_AT_ONCE // len(self._variables), _ROWS_AT_ONCE)) if len(gappy) else ()
        ):
            part = _Cells(*(each[numbers] for each in cells))
            values, shares, ranks, doubts = self._attended(self._weights, part, numbers if own else None)
            filled.values[numbers], filled.ranks[numbers] = values, (means := (shares * ranks).sum(1))
            filled.doubts[numbers] = (shares * ((ranks - means[:, None]).square() + doubts)).sum(1)
        return filled

    def _attended(
        self, weights: nn.ParameterDict, cells: _Cells, numbers: Tensor | None
    ) -> tuple[Tensor, ...]:
        """The fills; and of shape (rows, candidates, columns), the attention, ranks and doubts."""
        width, known = len(self._variables), cells.known[:, None]
        distance = (weights["distance"] + weights["shared"] + weights["sharpness"]).exp() * (3 / width)
        near = self._memory[self._candidates(cells, distance.detach(), numbers)]
        values, doubts, ranks, damped = near.split(width, 2)
        apart = (cells.ranks[:, None] - ranks) * known
        squares = apart.square() + doubts * known
        unlike = torch.cat([squares.sqrt(), squares, squares / (squares + 0.01)], 2)
        shares = (-(unlike @ distance) - doubts.sqrt() * (1 + weights["distrust"])).softmax(1)
        steps = torch.cat([apart, (cells.values.asinh()[:, None] - damped) * known], 2)
        moved = values + steps @ (0.1 * weights["slopes"])
        return (shares * moved).sum(1) * (1 + 0.1 * weights["gain"]), shares, ranks, doubts

    def _candidates(self, cells: _Cells, distance: Tensor, numbers: Tensor | None) -> Tensor:
        """The likeliest rows under normal errors, where a known cell counts as the row's gaps heed it."""
        heeded = distance.unflatten(0, (3, -1)).sum(0)
        counts = cells.known * ((1 - cells.known) @ (heeded / heeded.sum(0)).T + 1e-6)
        costs = torch.cat([counts * cells.ranks.square(), counts * cells.ranks, counts], 1) @ self._keys.T
        if numbers is not None:
            last = costs.shape[1] - 1
            costs.scatter_add_(1, numbers[:, None].clamp(max=last), 1e9 * (numbers[:, None] <= last).float())
        return costs.topk(min(_CANDIDATES, costs.shape[1] - 1), largest=False, sorted=False).indices


def _parameters(tensors: Mapping[str, Tensor]) -> nn.ParameterDict:
    return nn.ParameterDict({name: weights(tensor) for name, tensor in tensors.items()})


def _merged(cells: _Cells, fills: _Cells) -> _Cells:
    parts = (own.where(cells.known > 0, other) for own, other in zip(cells[:3], fills))
    return _Cells(*parts, cells.known)  # type: ignore[call-arg]


def _deviations(values: Tensor) -> Tensor:
    return (values - values.nanmean(0)).square().nanmean(0).sqrt().nan_to_num()


def _knots(values: Tensor) -> Tensor:
    """Each column's lowest value, which may be most of them, and quantiles of the others."""
    ordered = values.sort(0).values
    first, count = (ordered == ordered[0]).sum(0), (~values.isnan()).sum(0)
    places = first + values.new_tensor(_QUANTILES)[:, None] * (count - 1 - first)
    return torch.cat(
        [ordered[:1], ordered.gather(0, places.long().minimum(count - 1).clamp(min=0))]
    ).nan_to_num()
