"""The scikit-learn transformer."""

import math
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from .._base.arguments import check_count
from .._base.warnings import DataWarning, FitWarning, warn
from .._completion.api import complete
from .._completion.kinds.finding import Kinds
from .._completion.new_rows import RowFiller
from .earlier import migrated
from .frames import Texts
from .members import Normal, _Distribution

if TYPE_CHECKING:
    import pandas as pd
    from sklearn.utils import Tags

Array = NDArray[np.floating]

_MOST_SAMPLES, _MOST_CELLS, _FEWEST_SAMPLES = 2**15, 2**22, 200  # to learn from
_Member = _Distribution  # as earlier pickles name it


class Imputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fills the gaps of new samples from what `fit` has learned, as a scikit-learn transformer.

    Samples lie along the first mode, and each may be a row of a table or an array of any order. `transform`
    fills every sample from its own known cells, and learns nothing from it. The fills mix linear regressions
    and the similar rows of `complete`, by held-out errors, and respect each column's kind. A DataFrame with
    categories, booleans or text comes back as a DataFrame, in which those are filled too if they repeat.

    Args:
        bounds: The lowest and the highest fill, with None for an open end. Arrays broadcast against a sample,
            and a mapping or a Series gives an end for the features that it names.
        kinds, effort: As in `complete`.
        seed: The seed of every random draw.

    Examples:
        >>> train = np.outer(np.arange(30.0), [1, 2, 3])
        >>> Imputer().fit(train).transform([[5.0, np.nan, 15.0]]).round(1).tolist()
        [[5.0, 10.0, 15.0]]
    """

    def __init__(
        self,
        *,
        bounds: tuple[Any, Any] | None = None,
        kinds: Mapping[Any, str] | str | None = None,
        effort: Literal["quick", "normal", "thorough"] = "normal",
        seed: int = 0,
    ) -> None:
        self.bounds, self.kinds, self.effort, self.seed = bounds, kinds, effort, seed

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Learn from samples with NaN in their gaps. `y` is ignored."""
        self._texts = Texts(X, self.kinds)
        samples, seed = self._checked(X, reset=True), check_count(self.seed, "seed", 0)
        self.sample_shape_, random = samples.shape[1:], np.random.default_rng(seed)
        self._limits()
        most = min(_MOST_SAMPLES, max(_MOST_CELLS // samples[0].size, _FEWEST_SAMPLES))
        samples = samples[random.permutation(len(samples))[:most]].astype(np.float64)
        if np.isnan(samples).all():
            raise ValueError("the samples have no known values; mark only the gaps with NaN")
        self._filler = _filler(samples, self._texts.kinds, self.effort, seed)
        return self

    def transform(self, X: ArrayLike) -> "np.ndarray | pd.DataFrame":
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
            mixed = (
                self._filler(torch.from_numpy(filled[part].astype(np.float64))).numpy().clip(*self._limits())
            )
            filled[part] = np.where(np.isnan(filled[part]), mixed, filled[part])
        return self._texts.restored(X, filled.reshape(samples.shape))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(migrated(state))

    def __sklearn_tags__(self) -> "Tags":
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.three_d_array = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _checked(self, X: ArrayLike, *, reset: bool) -> Array:
        X = np.ma.filled(X.astype(float), np.nan) if isinstance(X, np.ma.MaskedArray) else X
        options = {"dtype": [np.float64, np.float32], "ensure_all_finite": "allow-nan", "allow_nd": True}
        return validate_data(self, self._texts.coded(X), reset=reset, **options)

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
        texts = np.isin(np.arange(len(low)), list(self._texts.levels))
        return [np.where(texts, -math.inf, low), np.where(texts, math.inf, high)]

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


def _filler(samples: Array, kinds: Kinds, effort: str, seed: int) -> RowFiller:
    """Arrays are flattened, and start from the completion of all samples together."""
    rows, start = samples.reshape(len(samples), -1), None
    if samples.ndim > 2:
        if kinds:
            raise ValueError("kinds is for the columns of a table, but each sample is an array; leave it out")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)
            start = complete(samples, seed=seed, effort="quick") if np.isnan(rows).any() else samples
        kinds = "amount" if np.nanmin(rows) >= 0 else "number"
    if (empty := np.isnan(rows).all(0)).any() and start is None:
        warn(
            f"the features {np.flatnonzero(empty)[:5].tolist()} have no known value, so their gaps become 0; "
            "drop them",
            DataWarning,
        )
    rows = np.where(empty, 0 if start is None else start.reshape(rows.shape), rows)
    first = None if start is None else torch.from_numpy(start)
    return RowFiller(torch.from_numpy(rows), [Normal], kinds, effort, seed, first)
