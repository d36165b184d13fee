"""The scikit-learn transformer."""

import math
import warnings
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from .._base import DataWarning, FitWarning, check_count, warn
from .._completion import complete
from .._validation import mixture
from .samples import LIKENESSES, SampleModel

Array = NDArray[Any]

_MOST_SAMPLES, _MOST_CELLS = 5000, 2**24  # to learn from; a covariance hardly improves beyond
_FOLDS, _FEWEST_SAMPLES, _ENOUGH_HELD = 4, 12, 3000
# In deviations, added before a logarithm; the last is nearly linear.
_OFFSETS = 10.0 ** np.arange(-1.5, 2.1, 0.5)


class Imputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fills the gaps of new samples from what `fit` has learned, as a scikit-learn transformer.

    Samples lie along the first mode, and each may be a row of a table or an array of any order. `transform`
    fills every sample from its own known cells, and learns nothing from it. The fills mix linear regressions
    with those among similar samples, by held-out errors. In a table they also use the features' logarithms,
    and in arrays the correlations along each mode.

    Args:
        bounds: The lowest and the highest fill, with None for an open end. Arrays broadcast against a sample,
            and a mapping or a Series gives an end for the features that it names.
        seed: The seed of every random draw.

    Examples:
        >>> train = np.outer(np.arange(30.0), [1, 2, 3])
        >>> Imputer().fit(train).transform([[5.0, np.nan, 15.0]]).round(1).tolist()
        [[5.0, 10.0, 15.0]]
    """

    def __init__(self, *, bounds: tuple[Any, Any] | None = None, seed: int = 0) -> None:
        self.bounds, self.seed = bounds, seed

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn from samples with NaN in their gaps. `y` is ignored."""
        samples, seed = self._checked(X, reset=True), check_count(self.seed, "seed", 0)
        self.sample_shape_, random = samples.shape[1:], np.random.default_rng(seed)
        self._limits()
        most = min(_MOST_SAMPLES, max(_MOST_CELLS // samples[0].size, _FEWEST_SAMPLES))
        samples = samples[random.permutation(len(samples))[:most]].astype(np.float64)
        if np.isnan(samples).all():
            raise ValueError("the samples have no known values; mark only the gaps with NaN")
        start = _first_fill(samples, seed).reshape(len(samples), -1)
        values = samples.reshape(len(samples), -1)
        values = np.where(np.isnan(values).all(0), start, values)  # for features that are never known
        self._members = _members(values, start, self.sample_shape_, seed)
        self._weights = _stacking_weights(values, start, self.sample_shape_, random)
        return self

    def transform(self, X: Any) -> Array:
        """A copy of the samples with their gaps filled, and their known values untouched."""
        check_is_fitted(self)
        samples = self._checked(X, reset=False)
        if samples.shape[1:] != self.sample_shape_:
            raise ValueError(
                f"each sample must have the shape {self.sample_shape_} of the fit, got {samples.shape[1:]}"
            )
        filled = np.array(samples, order="C").reshape(len(samples), -1)
        rows = np.flatnonzero(np.isnan(filled).any(1))
        for part in np.array_split(rows, 1 + len(rows) * filled.shape[1] // 2**20) if len(rows) else ():
            fills = np.concatenate(
                [member.fills(filled[part].astype(np.float64)) for member in self._members]
            )
            mixed = np.tensordot(self._weights, fills, 1).clip(*self._limits())
            filled[part] = np.where(np.isnan(filled[part]), mixed, filled[part])
        return filled.reshape(samples.shape)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.three_d_array = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _checked(self, X: Any, *, reset: bool) -> Array:
        X = np.ma.filled(X.astype(float), np.nan) if isinstance(X, np.ma.MaskedArray) else X
        options = {"dtype": [np.float64, np.float32], "ensure_all_finite": "allow-nan", "allow_nd": True}
        return validate_data(self, X, reset=reset, **options)

    def _limits(self) -> list[Array]:
        if self.bounds is not None and not (isinstance(self.bounds, tuple | list) and len(self.bounds) == 2):
            raise TypeError(
                f"bounds must be a pair (low, high), with None for an open end, got {self.bounds!r}"
            )
        ends = (
            self._by_feature(open_end if end is None else end, open_end)
            for end, open_end in zip(self.bounds or (None, None), (-math.inf, math.inf))
        )
        low, high = (np.broadcast_to(np.asarray(end, float), self.sample_shape_).ravel() for end in ends)
        if not (low <= high).all():
            raise ValueError("bounds leave no room: low must be at most high, and neither may be NaN")
        return [low, high]

    def _by_feature(self, end: Any, open_end: float) -> Any:
        """A mapping, or a Series with names, as a list in the order of the features."""
        names = list(getattr(self, "feature_names_in_", range(self.n_features_in_)))
        if (
            hasattr(end, "iloc")
            and end.ndim == 1
            and all(isinstance(name, str) for name in (*end.index, *names))
        ):
            end = end.to_dict()
        if not isinstance(end, Mapping):
            return end
        if strangers := [name for name in end if name not in names]:
            raise ValueError(f"bounds is given for {strangers[:10]}, but the features are {names[:30]}")
        ends = [open_end if end.get(name) is None else end[name] for name in names]
        return np.reshape(ends, (-1, *[1] * (len(self.sample_shape_) - 1)))


class _Member:
    """A `SampleModel` of standardised features, which may be the logarithms of those with a long right tail.

    With the `shape` of a sample, its covariance is separable.
    """

    def __init__(
        self,
        values: Array,
        start: Array,
        seed: int,
        *,
        logarithmic: bool = False,
        shape: tuple[int, ...] = (),
    ) -> None:
        self._low, self._high = np.nanmin(values, 0), np.nanmax(values, 0)
        self._unit = np.where(self._high > self._low, self._high - self._low, 1.0)
        self._offsets = _normalising_offsets((values - self._low) / self._unit) if logarithmic else None
        bent = self._bent(values)
        self._centres, self._scales = np.nanmean(bent, 0), np.nanstd(bent, 0)
        if shape:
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


def _members(values: Array, start: Array, shape: tuple[int, ...], seed: int) -> list[_Member]:
    second = (
        _Member(values, start, seed, logarithmic=True)
        if len(shape) == 1
        else _Member(values, start, seed, shape=shape)
    )
    return [_Member(values, start, seed), second]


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


def _first_fill(samples: Array, seed: int) -> Array:
    """For a table each feature's mean; for a higher order, the completion of all samples together."""
    gaps = np.isnan(samples)
    if samples.ndim > 2 and gaps.any():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)
            return complete(samples, seed=seed, progress=False)
    if (empty := np.flatnonzero(gaps.all(0))).size:
        warn(
            f"the features {empty[:5].tolist()} have no known value, so their gaps become 0; drop them",
            DataWarning,
        )
    return np.where(gaps, np.nansum(samples, 0) / np.maximum((~gaps).sum(0), 1), samples)


def _stacking_weights(
    values: Array, start: Array, shape: tuple[int, ...], random: np.random.Generator
) -> Array:
    """The weights of all members' fills, from cells hidden in samples that the members have not seen."""
    count, errors, samples = 2 * len(LIKENESSES), [], []
    scales, folds = np.nanstd(values, 0), np.arange(len(values)) % _FOLDS
    for fold in range(_FOLDS if len(values) >= _FEWEST_SAMPLES else 0):
        held, train = values[folds == fold], values[folds != fold]
        train = np.where(np.isnan(train).all(0), start[folds != fold], train)
        # Each sample loses a tenth of its cells, which leaves it about as complete as a new one.
        hidden = (random.random(held.shape) < max(0.1, 1 / held.shape[1])) & ~np.isnan(held) & (scales > 0)
        members = _members(train, start[folds != fold], shape, fold)
        fills = np.concatenate([member.fills(np.where(hidden, np.nan, held)) for member in members])
        errors.append((fills[:, hidden] - held[hidden]) / np.broadcast_to(scales, held.shape)[hidden])
        samples.append(fold * len(values) + hidden.nonzero()[0])
        if sum(map(len, samples)) >= _ENOUGH_HELD:
            break
    if not sum(map(len, samples)):
        return np.eye(count)[0]
    return mixture(
        torch.from_numpy(np.concatenate(errors, 1).T), torch.from_numpy(np.concatenate(samples)), count
    ).numpy()
