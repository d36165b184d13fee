"""Forecasts of a few short series, which give a network too little to learn from.

Each series is a structural model (Harvey 1989): noise, a level that wanders, a slope that may turn,
departures that fade, and cycles that may change their shape. The sizes of those parts are not estimated.
The forecast is the mean over many draws of them from a wide prior, each weighed by its likelihood.

Every draw is a Gaussian process. With its covariance L L^T and the innovations e = L^-1 y, the forecast of
value t from the values up to s is the sum of L[t, j] e[j] over j <= s. So one factorisation serves all
origins, and none of them sees a later value.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from ..._layer.lessons import check_enough, held_steps
from ..._layer.scales import for_the_future
from ..._training.progress import Bar
from .prospect import Prospect, Rolled, student_half_width

_MOST_STEPS = 320  # from which a layer does as well
_MOST_WORK = 2e7  # series x steps squared
_DRAWS = 128
_IN_CACHE = 1 << 19  # elements of the covariances that are factorised at once
_FEWEST_CHANGES, _LEAP = 8, 3.0  # beside which a leap can stand out, and by what factor
_FREE = 1e4  # its variance, over that of the first value
_CLEAR = 20  # the Bayes factor that shows a cycle in a lone series
# For each part: its least and its greatest size, and the share of the draws that lack it. The variances are
# in units of the noise's, or of the noise's and the level's together.
_PRIOR = {
    "level": (1e-3, 30, 0.15),
    "slope": (1e-3, 10, 0.5),
    "turning": (1e-5, 0.1, 0.7),
    "departures": (0.3, 100, 0.5),
    "fading steps": (1, 20, 0),
    "cycle": (0.3, 3e3, 0.2),
    "roughness": (0.1, 10, 0),
    "change per cycle": (1e-4, 0.3, 0.4),
}


def are_few_and_short(series: Tensor) -> bool:
    return len(series) <= _MOST_STEPS and len(series) * series.numel() <= _MOST_WORK


def shows_cycle(series: Tensor, period: int) -> bool:
    """Whether any series is far likelier with the cycle than without. That needs few values to show."""
    priors = [_covariances(len(series), periods, series.device) for periods in ([period], [])]
    for own in map(_Series.of, series.T[series.isfinite().any(0)]):
        fits = (_Fit.of(own, prior, own.steps, rows=0) for prior in priors)
        cyclic, plain = (fit.likelihoods[:, -1].logsumexp(0) for fit in fits)
        if cyclic - plain > math.log(_CLEAR * series.shape[1]):
            return True
    return False


def structural_prospect(series: Tensor, horizon: int, periods: Sequence[int], bar: Bar) -> Prospect:
    """For float64 series of shape (steps, channels), with NaN in their gaps."""
    known = ~series.isnan()
    cut = len(series) - held_steps(len(series), horizon, int(known.sum()))
    priors = _covariances(len(series) + horizon, periods, series.device)
    future = torch.arange(len(series), len(series) + horizon, device=series.device)
    origins = torch.arange(cut - 1, len(series) - 1, device=series.device)
    means, scales = series.new_full((2, horizon, series.shape[1]), math.nan)
    parts = []
    for channel in known.any(0).nonzero()[:, 0].tolist():
        own = _Series.of(series[:, channel])
        held = own.steps[own.steps >= cut]
        table, scales[:, channel] = _forecasts(own, priors, future, len(held))
        means[:, channel] = table[-horizon:, -1]
        if own.leap == len(own.steps) - 1:  # nothing has shown yet that it lasts
            scales[:, channel] = scales[:, channel].hypot(own.unit * own.changes[-2:].diff())

        latest = torch.searchsorted(own.steps, origins, right=True) - 1
        ahead = held[:, None] - origins - 1
        rows, starts = ((ahead >= 0) & (ahead < horizon) & (latest >= 0)).nonzero().unbind(1)
        channels = torch.full_like(rows, channel)
        parts.append((channels, origins[starts], ahead[rows, starts], table[rows, latest[starts]]))
        bar.update()
    rolled = Rolled(*map(torch.cat, zip(*parts)))
    check_enough(int(known[1:cut].sum()), len(rolled.values))
    return Prospect(means, scales, functools.partial(_half_width, known.sum(0)), rolled)


def _covariances(steps: int, periods: Sequence[int], device: torch.device) -> Tensor:
    """Shape (draws, steps, steps). The draws are a Sobol sequence, which covers the prior evenly."""
    uniform = SobolEngine(len(_PRIOR), scramble=True, seed=0).draw(_DRAWS, dtype=torch.float64).to(device)
    sizes = {
        name: (low * (high / low) ** ((draws - absent) / (1 - absent)) * (draws >= absent))[:, None]
        for (name, (low, high, absent)), draws in zip(_PRIOR.items(), uniform.T)
    }
    unit = 1 + sizes["level"]
    times = torch.arange(steps, dtype=torch.float64, device=device)
    by_lag = (times == 0) + sizes["departures"] * (-times / sizes["fading steps"]).exp()
    for period in periods:
        unlike = 2 * sizes["roughness"] * (math.pi * times / period).sin().square()
        by_lag += unit * sizes["cycle"] * (-unlike - sizes["change per cycle"] * times / period).exp()

    earlier, later = times.minimum(times[:, None]), times.maximum(times[:, None])
    trends = torch.stack([earlier, earlier * later, earlier.square() * (3 * later - earlier) / 6])
    variances = torch.cat([sizes["level"], unit * sizes["slope"], unit * sizes["turning"]], 1)
    return by_lag[:, (later - earlier).long()].add_(torch.tensordot(variances, trends, 1))


class _Series(NamedTuple):
    """The known values as changes since the first, which takes the place of the unknown level.

    Attributes:
        unit: Of the changes, so that their squares are finite.
        leap: The place of the value whose change dwarfs all others. It frees the level, since a Gaussian
            model would take it for a trend.
    """

    steps: Tensor
    first: float
    unit: float
    changes: Tensor
    leap: int | None

    @classmethod
    def of(cls, column: Tensor) -> "_Series":
        steps = column.isfinite().nonzero()[:, 0]
        first = float(column[steps[0]])
        changes = column[steps] - first
        unit = float(changes.abs().max()) or 1.0
        return cls(steps, first, unit, changes / unit, _leap(steps, changes))


def _leap(steps: Tensor, values: Tensor) -> int | None:
    gaps, changes = steps.diff(), values.diff()
    if len(gaps) < _FEWEST_CHANGES:
        return None
    surprises = (changes - gaps * (changes / gaps).median()).abs() / gaps.sqrt()
    (largest, next_largest), places = surprises.topk(2)
    return int(places[0]) + 1 if largest > _LEAP * next_largest else None


class _Fit(NamedTuple):
    """Some draws on one series.

    Attributes:
        factors: The last rows of L, which may go on over future cells.
        squares, likelihoods: After each value: the sum of the squared innovations, and the log likelihood
            with the unknown noise integrated out.
    """

    factors: Tensor
    innovations: Tensor
    squares: Tensor
    likelihoods: Tensor

    @classmethod
    def of(cls, series: _Series, priors: Tensor, steps: Tensor, rows: int) -> "_Fit":
        """The `steps` are those of the series and then any future ones."""
        blocks = priors.split(1 + _IN_CACHE // len(steps) ** 2)
        return cls(*map(torch.cat, zip(*(cls._of_block(series, block, steps, rows) for block in blocks))))

    @classmethod
    def _of_block(cls, series: _Series, priors: Tensor, steps: Tensor, rows: int) -> "_Fit":
        own = priors.index_select(1, steps).index_select(2, steps)
        if series.leap is not None:
            own[:, series.leap :, series.leap :] += _FREE * own[:, :1, :1].clone()
        with_first = own[:, :1] - own[:, :1, :1] / 2
        own.sub_(with_first).sub_(with_first.mT)[:, 0, 0] = 1  # the first change is known to be zero
        factors, count = torch.linalg.cholesky(own.mT), len(series.steps)
        seen = factors[:, :count, :count]
        innovations = torch.linalg.solve_triangular(seen, series.changes[:, None], upper=False)[..., 0]
        squares = innovations.square().cumsum(1) + torch.finfo(own.dtype).eps ** 2
        volumes = seen.diagonal(dim1=1, dim2=2).log().cumsum(1)
        likelihoods = -volumes - torch.arange(count, device=own.device) / 2 * squares.log()
        return cls(factors[:, len(steps) - rows :].clone(), innovations, squares, likelihoods)


def _forecasts(series: _Series, priors: Tensor, future: Tensor, held: int) -> tuple[Tensor, Tensor]:
    """A table of the last `held` and the future cells from the values up to each; the future's deviations."""
    fit = _Fit.of(series, priors, torch.cat([series.steps, future]), held + len(future))
    weights, count = fit.likelihoods.softmax(0), len(series.steps)
    each = (fit.factors[:, :, :count] * fit.innovations[:, None]).cumsum_(2)
    table = torch.einsum("dts,ds->ts", each, weights)
    variances = fit.factors[:, held:, count:].square().sum(2) * fit.squares[:, -1:] / (count - 1)
    variances += (each[:, held:, -1] - table[held:, -1]).square()
    return series.first + series.unit * table, series.unit * (weights[:, -1] @ variances).sqrt()


def _half_width(counts: Tensor, level: float) -> Tensor:
    return student_half_width((counts - 1).clamp(min=1), for_the_future(level))
