"""`forecast` and `fit_forecast`: the next steps of series, in the form of the data."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, Literal

import torch
from torch import Tensor

from ..._base.arguments import check_count, check_device
from ..._base.memory import check_memory
from ..._base.warnings import DataWarning, warn
from ..._layer.form import checked_periods
from ..._tables.unpack import unpack
from ..._training.context import solver_context
from ..._training.options import FitOptions
from ..._training.progress import announce, progress_bar
from ...data._columns import Columns
from ...data._containers import ComplexGaps, Future
from ...data._observations import Observations
from ..kinds.finding import Kinds
from ..options import EFFORTS, Options
from ..preparation import Setup, set_up
from .periods import calendar_periods, find_periods
from .result import Forecast
from .structural import are_few_and_short, shows_cycle, structural_prospect
from .trained import trained_prospect

if TYPE_CHECKING:
    from ..._tables.codes import Missing

_FEW_VALUES = 1000
_LEAST_KNOWN = 0.002  # of the cells; sparser data is no set of series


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
        max_iter: The most steps of training, which long series get. By default it stops when the held-out
            error no longer falls.

    The other arguments are those of `complete`.

    Examples:
        >>> result = fit_forecast(torch.arange(60.0)[:, None] % 5, 3)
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
        >>> forecast(torch.arange(60.0)[:, None] % 5, 3).round().flatten().tolist()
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
        series = setup.codes.to_dense().movedim(future.mode, 0).double()
        levels = series.nanmean(0)  # beside a high one, float32 would lose the changes
        series = series - levels
        side_by_side = series.reshape(len(series), -1)
        periods = checked_periods(_periods(setup, future.mode, side_by_side) if periods is None else periods)
        if are_few_and_short(series):
            prospect = structural_prospect(side_by_side, future.horizon, periods, bar)
        else:
            training = FitOptions(max_iter=max_iter, seed=seed)
            prospect = trained_prospect(series, future.horizon, periods, training, bar)
        return Forecast(setup, future, periods, series, levels, prospect)


def _periods(setup: Setup, mode: int, series: Tensor) -> list[int]:
    """The sign test may miss the calendar's shortest cycle in a few values, where a likelihood does not."""
    standard = setup.context.units.standardised(setup.codes).to_dense().movedim(mode, 0)
    found = find_periods(standard, setup.context.time)
    if found or not are_few_and_short(series) or len(setup.codes) > _FEW_VALUES:
        return found
    return [period for period in calendar_periods(setup.context.time)[:1] if shows_cycle(series, period)]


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
