"""A forecast, with its intervals and its errors."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._base.arguments import check_level
from ..._base.series import preceding
from ...data._containers import Future
from ..limits import Limits
from ..preparation import Setup
from ..units import along
from .prospect import Prospect, Rolled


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
        >>> from torchcp import fit_forecast
        >>> wave = torch.sin(torch.arange(240.0) * torch.pi / 6)[:, None]
        >>> result = fit_forecast(wave, 6)
        >>> result.periods, result.error < result.baselines["last value"], result.values.shape
        ([12], True, torch.Size([6, 1]))
    """

    def __init__(
        self,
        setup: Setup,
        future: Future,
        periods: Sequence[int],
        series: Tensor,
        levels: Tensor,
        prospect: Prospect,
    ) -> None:
        """The `series` have their time first, and lack their `levels`."""
        self.history, self.mode, self.horizon = setup.data, future.mode, future.horizon
        self.periods, self._future, self._prospect = list(periods), future, prospect
        findings = setup.findings.without_amounts(setup.findings.doubtful_amounts)
        self._limits = Limits.of(dataclasses.replace(setup, findings=findings), None)
        self._means = (levels + prospect.means.view(-1, *levels.shape)).movedim(0, self.mode)

        coding, rolled = self._limits.coding, prospect.rolled
        coded = along(coding.coded, coding.mode, series.ndim).expand_as(self._means)
        plain = ~coded.select(self.mode, 0).flatten()
        counted = plain[rolled.channels] | ~plain.any()
        columns = series.reshape(len(series), -1)
        truth = columns[rolled.origins + 1 + rolled.ahead, rolled.channels]

        def error(guesses: Tensor) -> float:
            return float((guesses.nan_to_num() - truth)[counted].square().mean().sqrt())

        self.error = error(rolled.values)
        self.baselines = {
            name: error(each) for name, each in _simple_forecasts(columns, rolled, periods).items()
        }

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
        check_level(level)
        cells, limits = cells.to(self._means.device), self._limits
        codes = limits.coding.expanded(cells).unbind(1)
        halves = self._prospect.half_width(level) * self._prospect.scales
        halves = halves.view_as(self._means.movedim(self.mode, 0)).movedim(0, self.mode)
        ends = limits.coding.ends(cells, self._means[codes], halves[codes], level)
        return ends if limits.values is None else limits.values.clip(cells, ends)


def _simple_forecasts(series: Tensor, rolled: Rolled, periods: Sequence[int]) -> dict[str, Tensor]:
    """The latest known value before each cell's origin: of all, and of those at the cell's phase."""

    def latest(period: int) -> Tensor:
        padded = torch.cat([series, series.new_full((-len(series) % period, series.shape[1]), torch.nan)])
        cycles = padded.view(-1, period, series.shape[1])
        carried = cycles.gather(0, preceding(~cycles.isnan())).flatten(0, 1)
        steps = rolled.origins + 1 + rolled.ahead % period - period
        return carried[steps.clamp(min=0), rolled.channels]

    return {"last value": latest(1), **({"last cycle": latest(periods[0])} if periods else {})}
