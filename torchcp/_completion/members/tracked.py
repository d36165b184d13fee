"""Members for a table whose rows belong to ids, each with its own times."""

import copy
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ...functional import to_dense
from ..field.field import Field, Setting
from ..field.timed import Lines, Timeline
from ..series import Series
from .base import Known
from .fields import Dense, trusted
from .sampled import Sampled


class Tracked(Dense):
    """The rows sorted by id and time, less each id's means: as straight lines, and as a field."""

    needs = (Sampled,)

    @classmethod
    def fit(cls, known: Known) -> Iterator["Tracked"]:
        context, tracks = known.context, known.context.tracks
        if tracks is None or known.held is None:
            return
        values, pattern = trusted(known), to_dense(known.get(Sampled).standard_pattern())
        series = Series.of_tracks(tracks, values.device)
        random = torch.Generator(values.device).manual_seed(context.seed())
        # The ids lie so far apart in time that none reaches into the next.
        times = torch.from_numpy(tracks.times[tracks.order]).to(values.device)
        time = Timeline(
            0, series.tracks + 1e-4 * (times - times.min()) / (times.max() - times.min() + 1e-300), None, []
        )
        setting = Setting({0}, random, context.options.effort.care)
        models: dict[str, Callable[[Tensor], Lines | Field]] = {
            "lines of each id": lambda rest: Lines(rest, torch.zeros_like(rest), time),
            "field of each id": lambda rest: Field(
                rest, Lines(rest, torch.zeros_like(rest), time).mean, setting
            ),
        }
        for name, model in models.items():
            member = cls(_ById(values, pattern, series, model))
            member.name = name
            yield member


class _ById:
    """A model of the sorted rows less their ids' means, which the pattern gives if no value does."""

    def __init__(
        self, values: Tensor, pattern: Tensor, series: Series, model: Callable[[Tensor], Lines | Field]
    ) -> None:
        self._order, self._series = series.places.argsort(), series
        self._guesses = self._means(pattern[self._order])
        self._model = model(self._rest(values))

    @property
    def mean(self) -> Tensor:
        return (self._model.mean + self._centres)[self._series.places]

    def given(self, values: Tensor) -> "_ById":
        other: _ById = copy.copy(self)
        other._model = self._model.given(other._rest(values))
        return other

    def _rest(self, values: Tensor) -> Tensor:
        means = self._means(values[self._order])
        self._centres = means.where(~means.isnan(), self._guesses)
        return values[self._order] - self._centres

    def _means(self, rows: Tensor) -> Tensor:
        ids = self._series.tracks
        sums, counts = (
            rows.new_zeros(int(ids[-1]) + 1, rows.shape[1]).index_add_(0, ids, part)
            for part in (rows.nan_to_num(), (~rows.isnan()).to(rows.dtype))
        )
        return (sums / counts)[ids]
