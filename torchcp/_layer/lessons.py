"""What a layer's forecaster learns from: outlooks from the steps of its series, and the values that came."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._base.precision import wide
from .._base.series import without_trends
from .fellows import most_correlated
from .layer import WILD, CompletionLayer
from .outlook import RECENT, Examples, Outlook, Past
from .samples import Samples

_TAIL, _LONGEST_TAIL = 0.1, 0.3  # the least and the most share of the steps that is held out
_WANTED = 20  # known values in those steps, which should also span two horizons
_CELLS, _HELD_CELLS = 800_000, 120_000
_READ, _READ_AT_ONCE = 1 << 26, 1 << 20  # cells of the windows behind the examples, in all and at a time
_SHORT = 0.2  # the share of the windows that are cut short, as a caller's may be
_LATEST = 2048  # steps, by which fellows are found
_MANY_CYCLES = 4
_FEWEST = 3  # values to learn from, and to hold out


class Lessons:
    """The last steps of the samples are held out, unless there are others to validate by.

    Attributes:
        train, held: Whose outlooks are computed once. The cycles behind them lack the held-out steps.
        has_many_cycles: Whether those steps may join them afterwards. Beside few cycles, one more would
            change the guesses that the forecaster has learned to weigh.
    """

    def __init__(self, layer: CompletionLayer, samples: Samples, others: Samples | None) -> None:
        assert layer.forecaster is not None
        positions, horizon = samples.table.shape[1] - 1, layer.form.horizon
        tail = held_steps(positions, horizon, int(samples.table.isfinite().sum()))
        cut = positions if others is not None else positions - tail
        learn_cycles(layer, samples.table[:, :cut], samples.steps[:cut])
        self.has_many_cycles = cut >= _MANY_CYCLES * min(layer.form.periods, default=0)
        self.train = _examples(layer, samples, range(cut), _CELLS, learning=True)
        held = range(cut - 1, positions) if others is None else range(others.table.shape[1] - 1)
        self.held = _examples(layer, others or samples, held, _HELD_CELLS, learning=False)
        check_enough(len(self.train.truth), len(self.held.truth))
        layer.forecaster.regress(self.train, self.held)

    def batch(self, size: int) -> tuple[Tensor, ...]:
        rows = torch.randint(len(self.train.truth), (size,), device=self.train.truth.device)
        return tuple(part[rows] for part in (self.train.truth, *self.train.outlook))

    def error(self, layer: CompletionLayer) -> float:
        """Calibrate the layer's forecasts to the held-out steps, and return their root mean square error."""
        assert layer.forecaster is not None
        return layer.forecaster.calibrate(self.held.outlook, self.held.truth)


def held_steps(steps: int, horizon: int, known: int) -> int:
    """How many of the last steps to hold out, given the number of known values in all."""
    wanted = max(2 * horizon, _WANTED / (max(known, 1) / steps))
    return math.ceil(max(_TAIL * steps, min(wanted, _LONGEST_TAIL * steps)))


def check_enough(learned: int, held: int) -> None:
    if min(learned, held) < _FEWEST:
        raise ValueError(
            f"too few values are known to learn forecasts: {learned} to learn from, and "
            f"{held} in the last steps, which are held out; give a longer series"
        )


def learn_cycles(layer: CompletionLayer, table: Tensor, steps: Tensor) -> None:
    """Make a table of columns all that the layer's cycles know. A trend would blur them, so it is removed."""
    if layer.cycles is None:
        return
    values, known = _standardised(layer, table)
    level = without_trends(wide(values).where(known, torch.nan).T).T.nan_to_num()  # or the ends would keep it
    trend = torch.stack([level, known.to(level.dtype)])
    for _ in range(2):  # a triangle of whole periods, which lets no cycle through
        sums = pad(trend.cumsum(2), (1, 0))
        firsts = torch.arange(table.shape[1], device=table.device) - layer.periods[-1] // 2
        trend = (
            sums[..., (firsts + layer.periods[-1]).clamp(max=table.shape[1])] - sums[..., firsts.clamp(min=0)]
        )
    unit = layer.centres_and_units(table)[1]
    layer.cycles.reset()
    layer.cycles.learn(table - unit * (values - level + trend[0] / trend[1]).to(table.dtype), known, steps)
    layer.cycles.settled.fill_(True)


def _standardised(layer: CompletionLayer, table: Tensor) -> tuple[Tensor, Tensor]:
    centre, unit = layer.centres_and_units(table)
    values = ((table - centre) / unit).to(unit.dtype)
    known = values.abs() < WILD
    return values.where(known, 0), known


@torch.no_grad()
def _examples(
    layer: CompletionLayer, samples: Samples, columns: range, most: int, *, learning: bool
) -> Examples:
    """From random origins among the columns, to random steps ahead that lie among them too."""
    assert layer.forecaster is not None
    values, known = _standardised(layer, samples.table[:, : columns.stop])
    channels, horizon, device = len(values), layer.form.horizon, values.device
    if learning:
        layer.forecaster.fellows.copy_(_fellows(layer, values, known, samples.steps))
    count = max(min(len(columns), _READ // (channels * (RECENT + horizon)), most // channels), 1)
    origins = columns.start + torch.randperm(len(columns), device=device)[:count]
    steps_each = min(max(most // (count * channels), 1), horizon)
    parts = []
    for lasts in origins.split(max(_READ_AT_ONCE // (channels * (RECENT + horizon)), 1)):
        firsts, ends = samples.bounds(lasts)
        if learning:
            lengths = (6 * torch.rand(len(lasts), device=device)).exp().long()
            short = torch.rand(len(lasts), device=device) < _SHORT
            firsts = firsts.maximum((lasts - lengths) * short)
        ahead = torch.rand(len(lasts), horizon, device=device).argsort(1)[:, :steps_each]
        outlook = layer.outlook(Past(values, known, firsts, lasts, samples.steps[lasts]), ahead)
        targets = lasts[:, None] + 1 + ahead
        inside = targets < ends.clamp(max=columns.stop)[:, None]
        chosen = known[:, targets * inside] & inside
        parts.append(
            [
                part[chosen]
                for part in (values[:, targets * inside], lasts[:, None].expand_as(chosen), *outlook)
            ]
        )
    truth, lasts, *fields = map(torch.cat, zip(*parts))
    return Examples(Outlook(*fields), truth, lasts)


def _fellows(layer: CompletionLayer, values: Tensor, known: Tensor, steps: Tensor) -> Tensor:
    """By their departures from the usual in the latest steps."""
    steps, values, known = steps[: values.shape[1]][-_LATEST:], values[:, -_LATEST:], known[:, -_LATEST:]
    if layer.cycles is not None:
        first = steps.min()
        length = int((steps.max() - first).clamp(max=4 * _LATEST)) + 1
        usual = layer.cycles(first[None], length, *layer.centres_and_units(values[..., None])).guesses[-1]
        values = values - usual[:, 0, (steps - first).clamp(max=length - 1)]
    return most_correlated(values * known)
