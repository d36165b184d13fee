"""Normal distributions of whole samples, as members of the ensemble."""

import copy
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from .._completion.members.base import Known
from .._completion.members.rows import RowMember, rows_of
from .._completion.validation.stacking import mixture
from ..data._observations import Observations
from .samples import LIKENESSES, SampleModel

Array = np.ndarray

_MOST_SAMPLES = 3000  # to learn from; a covariance hardly improves beyond
_PARTS, _PLENTY = 4, 10  # samples for each feature, from which one of them hardly shapes the model
# In deviations, added before a logarithm; the last is nearly linear.
_OFFSETS = 10.0 ** np.arange(-1.5, 2.1, 0.5)


class Normal(RowMember):
    """A plain distribution; and one of logarithms or, for arrays, with a separable covariance.

    Held-out entries choose how far the fills follow the training samples.
    Few samples would each shape the model. So there, a sample is judged by a model of the others.
    """

    def __init__(self, known: Known, shaped: bool) -> None:
        self.name, self._shaped = "shaped normal" if shaped else "normal", shaped
        self._shares, self._model = np.eye(len(LIKENESSES))[0], self._fitted(known)

    @classmethod
    def fit(cls, known: Known) -> Iterator["Normal"]:
        for shaped in (False, True):
            member = cls(known, shaped)
            yield member if known.held is None else member._judged(known, known.held)

    def refit(self, known: Known) -> "Normal":
        member: Normal = copy.copy(self)
        member._model = self._fitted(known)
        return member

    def predict(self, known: Known, indices: Tensor) -> Tensor:
        return self._guesses

    def fills(self, rows: Tensor) -> Tensor:
        return torch.from_numpy(np.tensordot(self._shares, self._model.fills(rows.numpy()), 1))

    def _judged(self, known: Known, held: Observations) -> "Normal":
        rows, (samples, features) = rows_of(known).numpy(), held.indices.numpy().T
        guesses = np.empty((len(LIKENESSES), len(held)))
        parts = _PARTS if len(rows) < _PLENTY * rows.shape[1] else 1
        for part in np.unique(samples % parts):
            model = self._model if parts == 1 else self._fitted(known, np.arange(len(rows)) % parts != part)
            asked, places = np.unique(samples[own := samples % parts == part], return_inverse=True)
            guesses[:, own] = model.fills(rows[asked])[:, places, features[own]]
        errors = (torch.from_numpy(guesses) - held.values) / known.context.units.scales[features]
        self._shares = mixture(errors.T, held.indices[:, 0].long(), len(LIKENESSES)).numpy()
        self._guesses = torch.from_numpy(self._shares @ guesses)
        return self

    def _fitted(self, known: Known, chosen: slice | np.ndarray = slice(_MOST_SAMPLES)) -> "_Distribution":
        values, seed = rows_of(known).numpy(), known.context.options.seed
        samples, gaps = known.context.samples, np.isnan(values)
        shape = values.shape[1:] if samples is None else samples.shape[1:]
        means = np.nansum(values, 0) / np.maximum((~gaps).sum(0), 1)
        start = np.where(gaps, means if samples is None else samples.flatten(1).numpy(), values)[chosen]
        values = np.where(gaps[chosen].all(0), start, values[chosen])
        return _Distribution(values, start, seed, tuple(shape) if self._shaped else ())


class _Distribution:
    """A `SampleModel` of standardised features, which may be the logarithms of those with a long right tail.

    With the `shape` of a row it takes logarithms, and with that of an array its covariance is separable.
    """

    def __init__(self, values: Array, start: Array, seed: int, shape: tuple[int, ...]) -> None:
        self._low, self._high = np.nanmin(values, 0), np.nanmax(values, 0)
        self._unit = np.where(self._high > self._low, self._high - self._low, 1.0)
        self._offsets = _normalising_offsets((values - self._low) / self._unit) if len(shape) == 1 else None
        bent = self._bent(values)
        self._centres, self._scales = np.nanmean(bent, 0), np.nanstd(bent, 0)
        if len(shape) > 1:
            self._scales = _separable(self._scales * self._unit, shape) / self._unit
            self._model = SampleModel.separable(self._standard(start).reshape(-1, *shape))
        else:
            self._model = SampleModel.of(self._standard(values), self._standard(start), seed)

    def fills(self, values: Array) -> Array:
        fills = self._centres + self._scales * self._model.fills(self._standard(values))
        if self._offsets is not None:  # beyond the training range the curve goes on straight
            inner = fills.clip(0, np.log1p(1 / self._offsets))
            fills = self._offsets * (np.expm1(inner) + np.exp(inner) * (fills - inner))
        return self._low + self._unit * fills

    def _bent(self, values: Array) -> Array:
        shares = (values - self._low) / self._unit
        if self._offsets is None:
            return shares
        inner = shares.clip(0, 1)
        return np.log1p(inner / self._offsets) + (shares - inner) / (inner + self._offsets)

    def _standard(self, values: Array) -> Array:
        # A feature that never varied says nothing about the others.
        return (self._bent(values) - self._centres) / np.where(self._scales > 0, self._scales, math.inf)


def _separable(scales: Array, shape: tuple[int, ...]) -> Array:
    """The product of one scale for each slice of each mode that comes nearest to the features' own."""
    squares, axes = scales.reshape(shape) ** 2, set(range(len(shape)))
    means = (squares.mean(tuple(axes - {mode}), keepdims=True) / (squares.mean() or 1) for mode in axes)
    return np.sqrt(squares.mean() * math.prod(means)).ravel()


def _normalising_offsets(shares: Array) -> Array:
    """For each feature, the offset under which its logarithm is the likeliest normal sample (Box and Cox)."""
    offsets = _OFFSETS[:, None] * np.maximum(np.nanstd(shares, 0), 1e-6)
    logs = (np.log(shares + offset) for offset in offsets)
    surprise = [np.log(np.nanstd(each, 0) + 1e-12) + np.nanmean(each, 0) for each in logs]
    return np.take_along_axis(offsets, np.argmin(surprise, 0)[None], 0)[0]
