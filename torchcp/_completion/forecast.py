"""`forecast` and `fit_forecast`: the future as one more gap, filled by a layer that has a horizon."""

import dataclasses
from collections.abc import Hashable, Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, Literal

import torch
from torch import Tensor

from .._base.arguments import check_count, check_device
from .._base.memory import check_memory
from .._base.modules import seeded
from .._base.precision import wide
from .._base.warnings import DataWarning, warn
from .._layer.layer import CompletionLayer
from .._layer.outlook import Examples
from .._layer.scales import for_the_future
from .._layer.task import LayerTask
from .._tables.unpack import unpack
from .._training.context import solver_context
from .._training.feed import Feed
from .._training.options import FitOptions
from .._training.progress import Bar, announce, progress_bar
from ..data._columns import Columns
from ..data._containers import ComplexGaps, Future
from ..data._observations import Observations
from ..diagnostics import Intervals
from .kinds.finding import Kinds
from .limits import Limits
from .options import EFFORTS, Options
from .periods import find_periods
from .preparation import Setup, set_up

if TYPE_CHECKING:
    from .._tables.codes import Missing

_LEAST_KNOWN = 0.002  # of the cells; sparser data is no set of series


class Forecast:
    """The next steps of some series, with measured errors. `fit_forecast` makes one.

    The errors come from rolling back in time: forecasts from each of the last steps, which training did not
    see. They are root mean squares over all steps ahead, in the data's units.

    Attributes:
        error: That of the forecasts. Angles and categories do not count, unless there is nothing else.
        baselines: Those of the "last value" and, with a period, of the "last cycle", on the same cells.
        periods: The lengths of the cycles, in steps.
        history, mode, horizon: The known entries, the mode that is their time, and the number of steps ahead.

    Examples:
        >>> wave = torch.sin(torch.arange(240.0) * torch.pi / 6)[:, None]
        >>> result = fit_forecast(wave, 6, max_iter=5)
        >>> result.periods, result.error < result.baselines["last value"], result.values.shape
        ([12], True, torch.Size([6, 1]))
    """

    def __init__(
        self,
        setup: Setup,
        future: Future,
        layer: CompletionLayer,
        series: Tensor,
        levels: Tensor,
        held: Examples,
    ) -> None:
        assert layer.forecaster is not None
        self.history, self.mode, self.horizon = setup.data, future.mode, layer.form.horizon
        self.periods, self._future = list(layer.form.periods), future
        findings = setup.findings.without_amounts(setup.findings.doubtful_amounts)
        self._limits = Limits.of(dataclasses.replace(setup, findings=findings), None)
        means, scales = layer.forecast(series[None])
        self._means = (levels + means[0]).movedim(0, self.mode).double()
        self._scales = scales[0].movedim(0, self.mode).double()

        fills, log_scales = layer.forecaster(held.outlook)
        self._ratios = (fills - held.truth) / log_scales.exp()
        centres, units = (each[held.outlook.channels] for each in layer.centres_and_units(held.truth))
        coding = self._limits.coding
        shape = [-1 if mode == coding.mode else 1 for mode in range(series.ndim)]
        plain = (~coding.coded).view(shape).expand_as(self._means).select(self.mode, 0).flatten()
        counted = plain[held.outlook.channels] | ~plain.any()
        guesses = {
            "": centres + units * fills,
            **_simple_forecasts(series.flatten(1), held, self.periods),
        }
        errors = {
            name: float(
                (guess.where(~guess.isnan(), centres) - centres - units * held.truth)[counted]
                .double()
                .square()
                .mean()
                .sqrt()
            )
            for name, guess in guesses.items()
        }
        self.error, self.baselines = errors.pop(""), errors

    def __repr__(self) -> str:
        return f"Forecast(periods={self.periods}, error={self.error}, baselines={self.baselines})"

    @property
    def values(self) -> Any:
        """The next rows, in the form of the data."""
        return self._future.fill(self.predict)

    def interval(self, level: float = 0.9) -> tuple[Any, Any]:
        """Bounds that should hold a share `level` of the values to come, each in the form of the data."""
        low, high = (self._future.fill(lambda cells, end=end: self.ends(cells, level)[end]) for end in (0, 1))  # type: ignore[misc]
        return low, high

    def predict(self, cells: Tensor) -> Tensor:
        """At (Q, N) indices, of which that in `mode` counts the steps ahead from 0."""
        cells = cells.to(self._means.device)
        return self._limits.filled(cells, self._means[self._limits.coding.expanded(cells).unbind(1)])

    def ends(self, cells: Tensor, level: float = 0.9) -> Tensor:
        """The lower and the upper bounds at such indices."""
        cells, limits = cells.to(self._means.device), self._limits
        codes = limits.coding.expanded(cells).unbind(1)
        halves = _half_width(self._ratios, level) * self._scales[codes]
        ends = limits.coding.ends(cells, self._means[codes], halves, level)
        return ends if limits.values is None else limits.values.clip(cells, ends)


def fit_forecast(
    x: Any,
    horizon: int,
    *,
    periods: Sequence[int] | None = None,
    kinds: Kinds = None,
    max_iter: int | None = None,
    device: torch.device | str | None = None,
    seed: int = 0,
    modes: Sequence[Hashable] | None = None,
    value: Hashable | list[Any] | None = None,
    table: Literal["wide", "long"] | None = None,
    missing: "Missing" = None,
    progress: bool | None = None,
) -> Forecast:
    """Learn to forecast some series that have gaps, and measure the error.

    Args:
        x: An array, tensor, DataArray, DataFrame or Series. Its time is the mode that has dates, or else the
            first. The steps must be regular; absent ones count as gaps.
        horizon: The number of steps to forecast.
        periods: The lengths in steps of the cycles. By default they are the days, weeks and years that the
            values follow, or without dates the one period that stands out.
        max_iter: The most steps of training. By default it stops when the held-out error no longer falls.

    The other arguments are those of `complete`.

    Examples:
        >>> result = fit_forecast(torch.arange(60.0)[:, None] % 5, 3, max_iter=5)
        >>> low, high = result.interval(0.9)
        >>> bool((low <= result.values).all() and (result.values <= high).all())
        True
    """
    horizon = check_count(horizon, "horizon")
    gaps = unpack(x, modes=modes, value=value, table=table, missing=missing, fill="absent", kinds=kinds)
    if isinstance(gaps, ComplexGaps):
        raise TypeError("forecasts are of real numbers; give the real and the imaginary parts as a last mode")
    announce(gaps.summary, progress)
    if sentinel := gaps.sentinel():
        warn(sentinel.message, DataWarning)
    return build_forecast(gaps.future(horizon), gaps.table, periods, max_iter, device, seed, progress)


def forecast(
    x: Any,
    horizon: int,
    *,
    periods: Sequence[int] | None = None,
    kinds: Kinds = None,
    max_iter: int | None = None,
    device: torch.device | str | None = None,
    seed: int = 0,
    modes: Sequence[Hashable] | None = None,
    value: Hashable | list[Any] | None = None,
    table: Literal["wide", "long"] | None = None,
    missing: "Missing" = None,
    progress: bool | None = None,
) -> Any:
    """The next `horizon` steps of some series that have gaps, in the form of `x`.

    `fit_forecast` takes the same arguments, and also gives intervals and errors.

    Examples:
        >>> forecast(torch.arange(60.0)[:, None] % 5, 3, max_iter=5).round().flatten().tolist()
        [0.0, 1.0, 2.0]
    """
    training: dict[str, Any] = {"periods": periods, "max_iter": max_iter, "device": device, "seed": seed}
    reading: dict[str, Any] = {"modes": modes, "value": value, "table": table, "missing": missing}
    return fit_forecast(x, horizon, kinds=kinds, progress=progress, **training, **reading).values


def build_forecast(
    future: Future,
    columns: Columns,
    periods: Sequence[int] | None,
    max_iter: int | None,
    device: torch.device | str | None,
    seed: int,
    progress: bool | None,
) -> Forecast:
    data = future.past if device is None else future.past.to(check_device(device))
    place, seed = data.values.device, check_count(seed, "seed", 0)
    max_iter = None if max_iter is None else check_count(max_iter, "max_iter", 0)
    _check_size(data, future)
    with solver_context(place), progress_bar(progress, "forecasting") as bar:
        options = Options(None, None, False, False, {}, [future.mode], seed, EFFORTS["normal"])
        setup = set_up(data, len(data), Columns(columns.kinds, columns.last, columns.texts), options, bar)
        series = setup.codes.to_dense().movedim(future.mode, 0)
        levels = wide(series).nanmean(0)  # beside a high one, float32 would lose the changes
        series = (series - levels).float()
        if periods is None:
            standard = setup.context.units.standardised(setup.codes).to_dense().movedim(future.mode, 0)
            periods = find_periods(standard, setup.context.time)
        with seeded(seed, place):
            layer = CompletionLayer(
                (None, *series.shape[1:]),
                [0],
                periods=periods,
                horizon=future.horizon,
                rank=1,
                width=2,
                device=place,
            )
        held = _train(layer, series, FitOptions(max_iter=max_iter, seed=seed), bar)
        return Forecast(setup, future, layer.eval(), series, levels, held)


def _check_size(data: Observations, future: Future) -> None:
    cells = torch.Size(data.shape).numel()
    if len(data) < max(_LEAST_KNOWN * cells, 1):
        raise ValueError(f"only {len(data):,} of {cells:,} cells are known, too few for series in time")
    if 2 * future.horizon > data.shape[future.mode]:
        raise ValueError(
            f"a horizon of {future.horizon:,} steps is over half of the {data.shape[future.mode]:,} that "
            "there are to learn from; give a shorter horizon, or a longer history"
        )
    check_memory(data.shape, 40, data.values.device, "forecast from fewer steps or series")


def _train(layer: CompletionLayer, series: Tensor, options: FitOptions, bar: Bar) -> Examples:
    """Train the forecasts alone, and return the cells that were held out."""
    layer.filler.requires_grad_(False)
    task = LayerTask(layer, options)
    task.start(Feed(train=series[None]))
    with task.running():
        task.finish(layer, task.train(bar).optimizer)
    assert task.lessons is not None
    return task.lessons.held


def _half_width(ratios: Tensor, level: float) -> float:
    """In scales, from held-out errors in theirs: by their rank, or by Student's t where they are too few."""
    share = for_the_future(level) if 0 < level < 1 else level
    if len(ratios) / (len(ratios) + 1) <= share < 1:
        normal = NormalDist().inv_cdf((1 + share) / 2)
        student = normal + (normal**3 + normal) / (4 * len(ratios))  # to the first order
        return student * float(ratios.square().mean().sqrt())
    return float(Intervals(torch.zeros_like(ratios), ratios)(torch.zeros(()), share)[1])


def _simple_forecasts(series: Tensor, held: Examples, periods: Sequence[int]) -> dict[str, Tensor]:
    """The latest known value before each held-out cell's origin: of all, and of those at the cell's phase."""

    def latest(period: int) -> Tensor:
        padded = torch.cat([series, series.new_full((-len(series) % period, series.shape[1]), torch.nan)])
        cycles = padded.view(-1, period, series.shape[1])
        numbers = torch.arange(len(cycles), device=series.device)[:, None, None]
        carried = cycles.gather(0, (numbers * ~cycles.isnan()).cummax(0).values).flatten(0, 1)
        steps = held.origins + 1 + held.outlook.ahead % period - period
        return carried[steps.clamp(min=0), held.outlook.channels]

    return {"last value": latest(1), **({"last cycle": latest(periods[0])} if periods else {})}
