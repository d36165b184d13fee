"""How surprising each known value is, by the fill that it would get if it were hidden."""

import copy
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._training.hashes import subset
from ..data._observations import Observations
from .ensemble import refitted
from .error_bars import normal_quantile
from .members.base import Known, Member
from .members.sampled import Sampled
from .preparation import Setup
from .scores import Mixture
from .uncertainty import Spread
from .units import slices_of

_PARTS = (5, 11)  # in which the values are hidden, in the first round and in the second
_SUSPECT = 4.0  # deviations; in the second round such values stay hidden, lest they spoil their neighbours
_DISCORD = 2.0  # where the members disagree, one of them is wrong by about so many of their mean distances
_HOPS = 5  # known values on each side in time, whose errors tell how restless a series is
_ROUNDS = 30  # of fitting the deviations
_POWERS, _TAIL = (1.0, 0.85, 0.7, 0.55, 0.4), 0.98
_LEVEL = 0.9  # as many values have a surprise within that of a normal distribution
_PRIOR = 10.0  # values that speak for a slice's errors being as large as all others'


@dataclass(frozen=True)
class Jury:
    """The members that were fitted to all entries, and their weights."""

    setup: Setup
    final: Known
    mixture: Mixture
    spread: Spread

    def surprises(self) -> Tensor:
        """For each of the entries that the completion was given, in deviations."""
        setup, context = self.setup, self.setup.context
        cells = torch.cat([setup.data.indices[: context.measured], setup.wild.indices]).long()
        suspects = torch.arange(len(cells), device=cells.device) >= context.measured
        members = copy.deepcopy(self.final.members)  # a sampler moves on with every refit
        for parts in _PARTS:
            errors, deviations = self._errors(members, suspects, _turns(cells, parts))
            scores = _scores(errors, self._accounts(cells, errors, deviations, suspects), suspects)
            suspects = suspects | (scores > _SUSPECT)
        tame = setup.tame.nonzero()[: context.measured, 0]
        return torch.empty_like(scores).index_copy_(
            0, torch.cat([tame, (~setup.tame).nonzero()[:, 0]]), scores
        )

    def _errors(self, members: list[Member], suspects: Tensor, turns: Tensor) -> tuple[Tensor, Tensor]:
        """The sizes of the errors, and the posterior deviations. Each is a norm over a value's codes."""
        setup, context = self.setup, self.setup.context
        codes, wild, count = setup.codes, setup.wild, context.measured
        owners = context.coding.owners(setup.data.indices)
        owners = pad(owners.where(owners < count, -1), (0, len(codes) - len(owners)), value=-1)
        cells, values = (
            torch.cat([codes.indices, wild.indices]).long(),
            torch.cat([codes.values, wild.values]),
        )
        owners = torch.cat([owners, count + torch.arange(len(wild), device=owners.device)])
        units = context.units.scales_at(cells)
        squares = units.new_zeros(2, len(suspects))
        for turn in turns.unique().tolist():
            judged = (owners >= 0) & (turns[owners] == turn)
            shown = ~(judged | ((owners >= 0) & suspects[owners]))[: len(codes)]
            known = refitted(members, members, Known(subset(codes, shown), None, context))
            own, weights = self.mixture.weighted(known, cells[judged])
            guesses = torch.stack([member.predict(known, cells[judged]) for member in own], dim=1)
            fills = (weights * guesses).sum(1)
            discord = (weights * (guesses - fills[:, None]).abs()).sum(1)
            spread = replace(self.spread.deviations, posterior=known.get(Sampled).posterior)
            deviations = spread(cells[judged], torch.zeros_like(owners[judged])).hypot(_DISCORD * discord)
            sizes = torch.stack([fills - values[judged], deviations]) / units[judged]
            squares.index_add_(1, owners[judged], sizes.square())
        errors, deviations = squares.sqrt()
        return errors, deviations

    def _accounts(self, cells: Tensor, errors: Tensor, deviations: Tensor, suspects: Tensor) -> Tensor:
        """Columns that each may tell how large an ordinary error is at a cell. None reads the cell itself."""
        setup, context = self.setup, self.setup.context
        ratios = errors / deviations
        ratios = ratios.clamp(max=_quantile(ratios, 0.98))
        slices = slices_of(cells, context.strata)
        sums = torch.bincount(slices, ratios)[slices] - ratios + _PRIOR * ratios.mean()
        accounts = [deviations, deviations * sums / (torch.bincount(slices)[slices] - 1 + _PRIOR)]
        if setup.series is not None:
            steps, heard = cells[:, setup.series.mode], (~suspects).to(ratios)
            sums, counts = (torch.bincount(steps, each)[steps] - each for each in (ratios * heard, heard))
            accounts.append(accounts[1] * (sums + _PRIOR * ratios.mean()) / (counts + _PRIOR))  # at that time
            values = torch.cat([setup.data.values[: context.measured], setup.wild.values])
            values = values / context.units.scales_at(cells)
            entries = Observations(cells, values, setup.data.shape, duplicates="keep")
            accounts += _unrest(setup, entries, errors, accounts[1], ~suspects)
        return torch.stack(accounts, dim=1)


def _turns(cells: Tensor, parts: int) -> Tensor:
    """The part of each cell. They form a lattice, so that neighbours in any mode are not hidden together."""
    return (cells * (2 ** torch.arange(cells.shape[1], device=cells.device) % parts)).sum(1) % parts


def _unrest(
    setup: Setup, entries: Observations, errors: Tensor, usual: Tensor, trusted: Tensor
) -> list[Tensor]:
    """The errors of the nearest trusted values in time and of further ones, and the nearest ones' step."""
    assert setup.series is not None
    numbers = pad(trusted.nonzero()[:, 0], (0, 1), value=-1)
    before, after = (numbers[side] for side in setup.series.around(entries[trusted], entries.indices))
    earlier, later = (numbers[side] for side in setup.series.pairs(entries[trusted]))
    after = after.masked_fill(trusted, -1).index_copy_(0, earlier, later)
    near, far, sides = list[Tensor](), list[Tensor](), [before, after]
    for hop in range(_HOPS):
        (far if hop else near).extend(errors[side].where(side >= 0, usual) for side in sides)
        sides = [step[side].where(side >= 0, -1) for step, side in zip((before, after), sides)]
    steps = (entries.values[after] - entries.values[before]).abs().where((before >= 0) & (after >= 0), usual)
    return [torch.stack(near).mean(0), torch.stack(far).mean(0), steps]


def _scores(errors: Tensor, accounts: Tensor, suspects: Tensor) -> Tensor:
    """Errors over the mixture of the accounts that is likeliest under Laplace's distribution.

    Calm stretches have heavier tails, so the mixture is raised to the power that best tells the large errors.
    """
    own, sizes = accounts[~suspects], errors[~suspects]
    weights = (sizes.mean() / own.mean(0) / own.shape[1]).nan_to_num(0, 0)
    for _ in range(_ROUNDS):
        scales = (own @ weights).clamp(min=1e-30)
        weights *= ((sizes / scales).clamp(max=10) / scales @ own / (1 / scales @ own)).nan_to_num(0).sqrt()
    scales = (accounts @ weights).clamp(min=1e-6)  # of a unit; less is rounding
    scales = scales.mean() * min(
        ((scales / scales.mean()) ** n for n in _POWERS), key=partial(_tail_loss, errors)
    )
    return errors / scales / max(_quantile(errors / scales, _LEVEL) / normal_quantile(_LEVEL), 1.0)


def _tail_loss(errors: Tensor, scales: Tensor) -> float:
    """The pinball loss of the multiple of the scales that holds nearly all errors."""
    misses = errors - scales * _quantile(errors / scales, _TAIL)
    return float((_TAIL * misses + (-misses).relu()).mean())


def _quantile(numbers: Tensor, share: float) -> float:
    return float(numbers.kthvalue(max(round(share * len(numbers)), 1)).values)
