"""Which gaps are to be filled, and why the others stay."""

import datetime
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray

from .._base.arguments import check_count, check_flag
from .._base.warnings import DataWarning, warn
from .._training.context import generator
from ..data._columns import Tracks
from ..data._observations import Observations
from ..data._times import time_mode
from .series import Series
from .validation.gaps import Survey

Flags = NDArray[np.bool_]
MaxGap = int | str | datetime.timedelta | None

_SHORTEST_TIME = 5
_CONNECTED = 0.4  # the correlation between neighbouring places in never being observed


@dataclass(frozen=True)
class Scope:
    """The checked `max_gap`, as steps or as seconds, and `extrapolate`."""

    steps: int | None
    seconds: float | None
    extrapolate: bool

    @classmethod
    def of(cls, max_gap: MaxGap, extrapolate: bool) -> "Scope":
        extrapolate = check_flag(extrapolate, "extrapolate")
        if isinstance(max_gap, str | datetime.timedelta | np.timedelta64):
            return cls(None, _seconds(max_gap), extrapolate)
        return cls(None if max_gap is None else check_count(max_gap, "max_gap", 0), None, extrapolate)

    @property
    def limits(self) -> bool:
        return not (self.steps is None and self.seconds is None and self.extrapolate)

    def left(
        self,
        data: Observations,
        cells: NDArray[np.int64],
        outside: Flags | None,
        tracks: Tracks | None,
        named: Iterable[int],
    ) -> tuple[Flags, str]:
        """Which of these gaps stay, and a sentence that says why. `named` are the modes named as ordered."""
        reasons = {} if outside is None else {"outside where=": outside}
        if self.limits and len(cells):
            reasons |= self._in_series(data.to("cpu"), torch.from_numpy(cells), tracks, set(named))
        left, parts = np.zeros(len(cells), bool), []
        for reason, flags in reasons.items():
            parts += [f"{count:,} {reason}"] if (count := np.count_nonzero(flags & ~left)) else []
            left |= flags
        return left, f"Left {left.sum():,} of {len(left):,} gaps: {', '.join(parts)}." if parts else ""

    def _in_series(
        self, data: Observations, cells: torch.Tensor, tracks: Tracks | None, named: set[int]
    ) -> dict[str, Flags]:
        series = Series.of(data, tracks, named, ()) or Series.of(data, None, [_evident_time(data)], ())
        assert series is not None
        before, after = series.around(data, cells)
        reasons = (
            {} if self.extrapolate else {"before or after their series": ((before < 0) | (after < 0)).numpy()}
        )
        seconds = None if series.seconds is None else series.seconds - series.closed
        clock, most = (series.steps, self.steps) if self.seconds is None else (seconds, self.seconds)
        if most is None:
            return reasons
        if clock is None:
            raise ValueError("max_gap is a span of time, but the data has no dates; give a number of steps")
        # A gap lasts from one step after the known value before it to the next known value.
        step = (
            clock.diff()[(series.tracks.diff() == 0) & (clock.diff() > 0)].double().nanmedian().nan_to_num()
        )
        step = torch.ones_like(step) if self.seconds is None else step
        first, last = series.ends(series.places[cells[:, series.mode]])
        known = clock[series.places[data.indices[:, series.mode]]]
        starts, ends = (known[before] + step).where(before >= 0, clock[first]), known[after]
        lengths = ends.where(after >= 0, clock[last] + step) - starts
        return reasons | {"in runs longer than max_gap=": (lengths > most + 0.01 * step).numpy()}


def warn_of_unobserved(data: Observations, missing: Flags | None) -> None:
    """Point out places of a grid, such as land among sea temperatures, that have no value at any time.

    If no mode is labelled as time, they must form regions, which randomly lost fibers do not.
    """
    if missing is None or missing.ndim < 3:
        return
    time = time_mode(data.labels)
    for mode in [time[0]] if time else range(missing.ndim):
        never = np.asarray(missing.all(mode))
        for axis in range(never.ndim):  # an empty slice has a warning of its own
            never = never.compress(~np.moveaxis(never, axis, 0).reshape(never.shape[axis], -1).all(1), axis)
        if missing.shape[mode] >= _SHORTEST_TIME and never.any() and (time or _are_regions(never)):
            warn(
                f"{np.count_nonzero(never):,} of {never.size:,} places have no value anywhere along mode "
                f"{mode}, and are filled too. If they cannot have one, as land has no sea temperature, name "
                "the cells to fill with where=",
                DataWarning,
            )
            return


def _are_regions(flags: Flags) -> bool:
    def likeness(axis: int) -> float:
        rows = np.moveaxis(flags, axis, 0)
        return ((rows[1:] & rows[:-1]).sum() / max(rows[1:].sum(), 1) - flags.mean()) / (1 - flags.mean())

    return (
        sum(likeness(axis) > _CONNECTED for axis, size in enumerate(flags.shape) if size >= _SHORTEST_TIME)
        > 1
    )


def _evident_time(data: Observations) -> int:
    """The only ordered mode, or else the rows of a matrix."""
    if len(ordered := Survey(data, generator(0)).ordered) == 1 and (
        len(data.shape) > 2 or data.shape[min(ordered)] == max(data.shape)
    ):
        return min(ordered)
    if len(data.shape) > 2:
        raise ValueError("max_gap and extrapolate need to know which mode is time; name it, as in smooth=[0]")
    return 0


def _seconds(span: str | datetime.timedelta) -> float:
    import pandas as pd

    try:
        seconds = (
            math.nan if isinstance(span, str) and span.isdecimal() else pd.Timedelta(span).total_seconds()
        )
    except ValueError:
        seconds = math.nan
    if not seconds >= 0:
        raise ValueError(f'max_gap must be a number of steps, or a span of time such as "3h", got {span!r}')
    return float(seconds)
