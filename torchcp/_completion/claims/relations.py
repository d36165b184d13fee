"""Relations that hold in every fiber: parts and their total, one measure in two units, a product."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from ...data._observations import Observations
from .base import Allowed, Claim, Fills, fiber_numbers, is_dense, unfolded
from .regression import EXACT, Scales, carries_over, exact_relations

_MOST_SLICES = 100
_DIVISIONS = 5
_NEARLY = 0.01  # of a step
_MOST_MULTIPLES = 100  # of a step; beyond them its own error would count
_MOST_FIBERS = 400  # that are searched
_DECIDED = 0.1  # of a fill's variance, below which the relations alone give its range
_FEW_ROUNDINGS = 30.0  # a fill that is known so well has no range
_UNASKED = 100.0  # the standardised variance of a gap that has no fill
_REACH = 4.0  # deviations within which a relation holds
_PRIOR_GAPS = 5  # that the held-out errors count for
_ROUNDS = 4  # in each of which one fill of a fiber is held at a value that it can have
_NUMBERS_AT_ONCE = 2**22


@dataclass(frozen=True)
class Relations(Claim):
    """coefficients @ x = offsets + noise, for the standardised values x of each fiber, or their logarithms.

    The fills are conditioned on it as independent normal guesses. So a lone gap is solved for, and several
    share the difference by their variances.

    Attributes:
        terms: The slices in the relations, also if they have refuted the claim.
        centres, scales, variances: Of those slices' values, and the standardised ones of their fills.
        noise: The variance of each relation.
    """

    joint: ClassVar[bool] = True

    terms: Tensor
    logarithmic: bool
    centres: Tensor
    scales: Tensor
    variances: Tensor
    coefficients: Tensor
    offsets: Tensor
    noise: Tensor

    def corrected(self, known: Observations, fills: Fills, allowed: Allowed) -> Fills:
        fibers, rows = fiber_numbers(fills.cells, known.shape, self.mode).unique(return_inverse=True)
        places = rows, (self.terms.cumsum(0) - 1)[fills.cells[:, self.mode]]
        guesses = self._standard(unfolded(known.to_dense(), self.mode)[fibers][:, self.terms], slice(None))
        variances = torch.zeros_like(guesses)
        variances[places] = self.variances[places[1]] * fills.hardness.square()
        guesses[places] = self._standard(fills.values, places[1])
        # A gap without a fill, or a value without a logarithm, could be anything.
        variances[guesses.isnan()] = _UNASKED
        guesses.nan_to_num_(0, 0, 0)

        means = self._conditioned(guesses, variances)[0]
        # What the relations decide must not rest on another gap's fill, however good that seems.
        doubts = self._conditioned(guesses, _UNASKED * variances.sign())[1]
        decided = doubts[places] < _DECIDED * variances[places]
        margins = _REACH * doubts[places].where(doubts[places] > (_FEW_ROUNDINGS * EXACT) ** 2, 0).sqrt()
        for _ in range(_ROUNDS):
            nearest = self._standard(
                allowed(fills.cells, self._restored(means[places], places[1])), places[1]
            )
            moves = torch.zeros_like(means).index_put_(places, (nearest - means[places]).abs().nan_to_num())
            moves *= variances > 0
            held = (moves > EXACT) & (moves.argmax(1, keepdim=True) == _numbers(moves))
            if not held.any():
                break
            guesses = guesses.index_put(places, nearest).where(held, guesses)
            variances = variances.masked_fill(held, 0)
            means = self._conditioned(guesses, variances)[0]

        values, low, high = (
            allowed(fills.cells, self._restored(means[places] + shift, places[1]))
            for shift in (0, -margins, margins)
        )
        moved = fills._replace(values=values)
        moved = moved._replace(low=low, high=high).where(decided, moved)
        # A fill of 0 has no logarithm to hold it in place, so it gives way only to what is decided.
        movable = (fills.values > 0) | (decided & (fills.values == 0)) | (not self.logarithmic)
        return moved.where(values.isfinite() & movable, fills)

    @property
    def groups(self) -> Tensor:
        """Slices that share a relation, or are joined by a chain of them."""
        groups = super().groups
        terms = self.terms.nonzero()[:, 0]
        for coefficients in self.coefficients:
            joined = groups[terms[coefficients != 0]]
            groups = groups.masked_fill(torch.isin(groups, joined), int(joined.min()))
        return groups

    def informed(self, known: Observations, gaps: Fills) -> list[Claim]:
        """To solve, and then to share: by the fills' real errors, which the solved gaps show."""
        solved = self.applied(known, gaps, lambda _, values: values)
        chosen = self.covers(gaps.cells) & solved.high.isfinite() & ~gaps.high.isfinite()
        columns = (self.terms.cumsum(0) - 1)[gaps.cells[chosen, self.mode]]
        errors = self._standard(gaps.values[chosen], columns) - self._standard(solved.values[chosen], columns)
        errors /= gaps.hardness[chosen]
        counts = torch.bincount(columns, minlength=len(self.variances))
        squares = torch.zeros_like(self.variances).index_add_(0, columns, errors.nan_to_num(1.0).square())
        sharing = replace(self, variances=(squares + _PRIOR_GAPS * self.variances) / (counts + _PRIOR_GAPS))
        return [Solved(**vars(sharing)), sharing]

    def _standard(self, values: Tensor, columns: Tensor | slice) -> Tensor:
        values = values.where(values > 0, torch.nan).log() if self.logarithmic else values
        return (values - self.centres[columns]) / self.scales[columns]

    def _restored(self, standard: Tensor, columns: Tensor) -> Tensor:
        values = self.centres[columns] + self.scales[columns] * standard
        return values.exp() if self.logarithmic else values

    def _conditioned(self, guesses: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
        """The means and variances of fibers, given the relations."""
        means, doubts = [], []
        step = max(_NUMBERS_AT_ONCE // self.coefficients.numel(), 1)
        for guess, variance in zip(guesses.split(step), variances.split(step)):
            covariances = self.coefficients * variance[:, None]
            gains = torch.linalg.solve(covariances @ self.coefficients.T + self.noise.diag(), covariances)
            misfits = self.offsets - guess @ self.coefficients.T
            means.append(guess + (gains * misfits[..., None]).sum(1))
            doubts.append((variance - (gains * covariances).sum(1)).clamp(min=0))
        return torch.cat(means), torch.cat(doubts)


class Solved(Relations):
    """Corrects only the gaps that the relations decide. That may stand where sharing does harm."""

    joint: ClassVar[bool] = False

    def corrected(self, known: Observations, fills: Fills, allowed: Allowed) -> Fills:
        corrected = super().corrected(known, fills, allowed)
        return corrected.where(corrected.high.isfinite(), fills)


def find_relations(
    data: Observations, modes: Sequence[int], columns: int, measures: Tensor, errors: Callable[[int], Tensor]
) -> list[Relations]:
    """Those along some modes that hold to rounding and that the fills miss, with the tightest last.

    Args:
        columns, measures: The mode of the columns, and which of them hold no labels or angles.
        errors: For a mode, the held-out error in each slice, or NaN.
    """
    if not is_dense(data):
        return []
    array = data.to_dense().index_fill_(columns, (~measures).nonzero()[:, 0], torch.nan)
    found: list[Relations] = []
    for mode in modes if measures.all() else [columns]:
        if 1 < data.shape[mode] <= min(_MOST_SLICES, array.numel() // 2):
            found += _along(array, mode, columns, errors(mode))
    return sorted(found, key=lambda each: -float(each.noise.min()))


def _along(array: Tensor, mode: int, columns: int, errors: Tensor) -> Iterator[Relations]:
    """Among the values, and among the logarithms of the slices that are positive."""
    every, others = unfolded(array, mode), [other for other in range(array.ndim) if other != mode]
    positive, fibers = ~(every <= 0).any(0), _fullest(every).double()
    steps = _finest_steps(fibers)
    for logarithmic in (False, True):
        values = fibers.where(positive, torch.nan).log() if logarithmic else fibers
        centres = values.nanmean(0)
        unit = (values - centres).nan_to_num().abs().amax(0)  # so that the squares are finite
        scales = unit * ((values - centres) / unit).square().nanmean(0).sqrt()
        rows = (values - centres) / scales
        per_unit = fibers.pow(-2).nanmean(0).sqrt() if logarithmic else 1.0
        variances = (
            (errors / (fibers.nanmean(0) if logarithmic else 1.0) / scales)
            .square()
            .nan_to_num(1.0, 1.0)
            .clamp(EXACT**2, 1)
        )
        parts = -centres / scales, variances.sqrt(), (steps * per_unit / scales).nan_to_num(0, 0, 0)
        relations = list(exact_relations(rows.cpu().numpy(), Scales(*(each.cpu().numpy() for each in parts))))
        if relations and len(others) > 1:
            table = (((every.log() if logarithmic else every) - centres) / scales).cpu().numpy()
            places = np.unravel_index(np.arange(len(table)), [array.shape[other] for other in others])
            for other, at in zip(others, places):
                relations = [r for r in relations if carries_over(r, table, at, alike=other != columns)]
        if relations:
            coefficients, offsets, misses = (fibers.new_tensor(np.array(part)) for part in zip(*relations))
            slices = (coefficients != 0).any(0)
            units = centres[slices], scales[slices], variances[slices]
            noise = misses.square()
            yield Relations(
                mode, slices, slices, logarithmic, *units, coefficients[:, slices], offsets, noise
            )


def _finest_steps(fibers: Tensor) -> Tensor:
    """The step that each slice's values are multiples of, by Euclid's algorithm, or else 0."""
    ordered = torch.cat([fibers, torch.zeros_like(fibers[:1])]).sort(0).values
    differences = ordered.diff(dim=0).nan_to_num(0.0)
    differences *= differences > EXACT * ordered.nan_to_num().abs().amax(0)
    steps = differences.where(differences > 0, torch.inf).amin(0)
    for _ in range(_DIVISIONS):
        multiples = (differences / steps).round()
        remainders = (differences - multiples * steps).abs()
        uneven = (remainders > _NEARLY * steps) & (multiples <= _MOST_MULTIPLES)
        steps = remainders.where(uneven, steps).amin(0)
    return steps.nan_to_num(0, 0, 0).masked_fill(uneven.any(0), 0)


def _fullest(fibers: Tensor) -> Tensor:
    """Some fibers from all over the array, of which those with the fewest gaps are preferred."""
    if len(fibers) <= _MOST_FIBERS:
        return fibers
    ties = torch.rand(
        len(fibers), generator=torch.Generator().manual_seed(0), dtype=torch.float32, device="cpu"
    )
    return fibers[(fibers.isnan().sum(1) + ties.to(fibers.device)).topk(_MOST_FIBERS, largest=False).indices]


def _numbers(rows: Tensor) -> Tensor:
    return torch.arange(rows.shape[1], device=rows.device)
