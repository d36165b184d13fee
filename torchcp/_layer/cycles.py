"""What each channel usually holds at each phase of its cycles."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d

from .._base.memory import check_memory
from .statistics import Statistics

_FOLDS = 8
_SHRINKAGE = 3.0  # a mean counts the coarser one before it as this many values
_REACHES = (1 / 24, 1 / 96)  # of the shortest period: how far two smoothed means look to each side
PER_PERIOD = len(_REACHES) + 1


class Usual(NamedTuple):
    """For every cell, and never from its own cycle.

    Attributes:
        guesses: Ever finer means. For each period they are two smoothed ones and that of the very phase.
        trust: For each period a number from 0 to 1, which grows with the number of values behind it.
    """

    guesses: list[Tensor]
    trust: list[Tensor]


class Cycles(Statistics):
    """The sums of the values seen in training, by phase and by fold. Whole cycles take turns in the folds.

    A guess leaves out its own fold, so in training it is no better than for new steps.

    Attributes:
        tables: For each period, of shape (folds + 1, period, channels, 2): sums and counts. The last fold is
            the total of the others.
        end, visits: The step after the latest that was seen, and how many have been seen, repeats included.
    """

    def __init__(self, periods: Sequence[int], channels: int, horizon: int) -> None:
        super().__init__()
        self.periods = periods
        self._spans = [period * -(-max(horizon, 1) // period) for period in periods]  # of one turn of a fold
        self._radii = [max(round(share * periods[0]), least) for share, least in zip(_REACHES, (2, 1))]
        self._radii = [min(radius, (periods[0] - 1) // (2 * len(periods))) for radius in self._radii] + [0]
        self.end = nn.Buffer(torch.zeros((), dtype=torch.int64))
        self.visits = nn.Buffer(torch.zeros((), dtype=torch.int64))
        self.settled = nn.Buffer(torch.zeros((), dtype=torch.bool))
        check_memory((_FOLDS + 1, sum(periods), channels, 2), 4, self.end.device, "leave out a long period")
        for period in periods:
            self.register_buffer(f"table_{period}", torch.zeros(_FOLDS + 1, period, channels, 2))

    @property
    def tables(self) -> list[Tensor]:
        return [getattr(self, f"table_{period}") for period in self.periods]

    def reset(self) -> None:
        for buffer in self.buffers():
            buffer.zero_()

    @torch.no_grad()
    def learn(self, values: Tensor, known: Tensor, steps: Tensor) -> None:
        """Take in (channels, Q) values in the data's own units, which lie at Q steps."""
        known = known & ~self.settled
        added = torch.stack([values.where(known, 0), known.to(values.dtype)], dim=2).transpose(0, 1)
        for table, period, span in zip(self.tables, self.periods, self._spans):
            for fold in (steps // span % _FOLDS, _FOLDS):
                table.flatten(0, 1).index_add_(0, fold * period + steps % period, added.to(table.dtype))
        self.end.copy_(torch.maximum(self.end, ((steps + 1) * known.any(0)).amax(0)))
        self.visits.add_(known.any(0).sum())

    def forward(
        self, first: Tensor, length: int, centre: Tensor, unit: Tensor, unseen: Sequence[Tensor] = ()
    ) -> Usual:
        """Standardised guesses of shape (channels, B, length), for the steps from B `first` ones on.

        The folds of some further `unseen` steps, one for each sample, are left out too.
        """
        reach = sum(self._radii) * len(self.periods)  # less than a period, so no step reaches itself
        steps = first[:, None] + torch.arange(-reach, length + reach, device=first.device)
        repeats = (self.visits / self.end.clamp(min=1)).clamp(min=1)
        usual, guesses, trust = centre.new_zeros(()), [], []
        for table, period, span in zip(self.tables, self.periods, self._spans):
            sums, counts = self._of_other_folds(table, period, span, steps, unseen).to(centre.dtype) / repeats
            sums = (sums - counts * centre) / unit
            for radius in self._radii:
                missed, weight = (_sums(each, radius) for each in (sums - counts * usual, counts))
                usual = usual + missed / (weight + _SHRINKAGE)
                guesses.append(usual.narrow(2, reach, length))
            trust.append(1 - (1 + counts.narrow(2, reach, length)).rsqrt())
        return Usual(guesses, trust)

    def _of_other_folds(
        self, table: Tensor, period: int, span: int, steps: Tensor, unseen: Sequence[Tensor]
    ) -> Tensor:
        """The sums and the counts, of shape (2, channels, B, length)."""
        rows, phases = table.flatten(0, 1), steps % period
        total = rows[_FOLDS * period + phases]
        earlier: list[Tensor] = []
        for left_out in (steps, *(each[:, None] for each in unseen)):
            folds = (left_out // span % _FOLDS).where(left_out < self.end, -1).expand_as(steps)
            new = folds >= 0
            for other in earlier:
                new = new & (folds != other)
            earlier.append(folds)
            total = total - rows[folds.clamp(min=0) * period + phases] * new[..., None, None]
        return total.permute(3, 2, 0, 1).contiguous()


def _sums(x: Tensor, radius: int) -> Tensor:
    width = 2 * radius + 1
    return width * avg_pool1d(x, width, 1, radius) if radius else x
