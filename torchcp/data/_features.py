"""Attributes of the slices of a mode, as a matrix of standardised numbers."""

import numpy as np
import scipy
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._base.arguments import as_floats
from .._base.frames import is_frame
from .._base.records import Record
from ._feature_table import Column, table_columns, table_matrix
from ._labels import Labels
from ._observations import stored_entries

Recipe = Record  # plain data and tensors; its keys are part of the format of saved models

_MOST_COLUMNS = 256  # a regression's cost grows with their cube; more are reduced to principal components
_ITERATIONS = 4


def read_features(features: object, labels: Labels, mode: int, size: int) -> tuple[Tensor, Recipe]:
    """A row of numbers for each slice, with mean 0 and mean squared norm 1; and how they were made."""
    columns = table_columns(features, labels, mode) if is_frame(features) else None
    raw, described = _raw(features, columns, labels, mode, range(size))
    gappy = np.unique(raw.indices[np.isnan(raw.data)])
    centres, scales = _moments(_with_gap_flags(raw, gappy)[np.flatnonzero(described)])
    used = np.flatnonzero(scales)
    recipe = {"columns": columns, "width": raw.shape[1], "projection": None}
    arrays = {"gappy": gappy.astype(np.int64), "used": used, "centres": centres[used], "scales": scales[used]}
    recipe.update({name: torch.from_numpy(array) for name, array in arrays.items()})
    if len(used) > _MOST_COLUMNS:
        recipe["projection"] = _principal_axes(*_standardised(raw[np.flatnonzero(described)], recipe))
    numbers = _coded(raw, described, recipe)
    if norm := float(numbers.norm(dtype=torch.float64)) / np.sqrt(described.sum()):
        recipe["scales"] *= norm
        numbers /= norm
    return numbers, recipe


def code_features(features: object, recipe: Recipe, labels: Labels, mode: int, slices: range) -> Tensor:
    """The rows of some further slices, which end the mode, made as `read_features` made the earlier ones."""
    if is_frame(features) != (recipe["columns"] is not None):
        form = "a matrix" if recipe["columns"] is None else "a DataFrame"
        raise TypeError(f"the model was fitted with {form} of features; give the new ones in that form too")
    raw, described = _raw(features, recipe["columns"], labels, mode, slices)
    if raw.shape[1] != recipe["width"]:
        raise ValueError(f"features must have the {recipe['width']} columns of the fit, got {raw.shape[1]}")
    return _coded(raw, described, recipe)


def _raw(
    features: object, columns: list[Column] | None, labels: Labels, mode: int, slices: range
) -> tuple["scipy.sparse.csr_array", NDArray[np.bool_]]:
    """A sparse matrix with a row for each of the slices and NaN for gaps, and which rows were given."""
    if columns is not None:
        raw, described = table_matrix(features, columns, labels, mode, slices)
    else:
        raw, described = _array_matrix(features), np.ones(len(slices), dtype=bool)
        if raw.shape[0] not in (len(slices), slices.stop):
            raise ValueError(
                f"the features of mode {mode} must have a row for each of its {len(slices):,} "
                f"{'new ' * bool(slices.start)}slices, got {raw.shape[0]:,}; to match rows by label, give a "
                "DataFrame"
            )
        raw = raw[raw.shape[0] - len(slices) :]
    if np.isinf(raw.data).any():
        raise ValueError(f"the features of mode {mode} have an infinite value; mark a gap with NaN")
    raw.eliminate_zeros()
    return raw, described


def _array_matrix(features: object) -> "scipy.sparse.csr_array":
    if hasattr(features, "tocoo") or getattr(features, "layout", torch.strided) != torch.strided:
        indices, values, shape = stored_entries(features)
        if len(shape) == 2:
            cells = tuple(torch.as_tensor(indices, device="cpu").numpy().T)
            return scipy.sparse.csr_array(
                (as_floats(values, "features").cpu().double().numpy(), cells), shape
            )
    else:
        if isinstance(features, np.ma.MaskedArray):
            features = np.ma.filled(features.astype(float), np.nan)
        dense = as_floats(features, "features").cpu().double().numpy()
        if len(shape := dense.shape) in (1, 2):
            return scipy.sparse.csr_array(dense[:, None] if dense.ndim == 1 else dense)
    raise ValueError(f"features must be a matrix with a row for each slice, got shape {tuple(shape)}")


def _with_gap_flags(raw: "scipy.sparse.csr_array", gappy: NDArray[np.integer]) -> "scipy.sparse.csr_array":
    """That a value is absent may itself say something."""
    flags = raw[:, gappy]
    flags.data = np.isnan(flags.data).astype(float)
    flags.eliminate_zeros()
    return scipy.sparse.hstack([raw, flags], format="csr")


def _moments(raw: "scipy.sparse.csr_array") -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Each column's mean and scale. The scale is 0 for one that is constant or marks a single slice."""
    given, (rows, width) = ~np.isnan(raw.data), raw.shape
    columns, values = raw.indices[given], raw.data[given]
    counts = np.maximum(rows - np.bincount(raw.indices[~given], minlength=width), 1)
    stored = np.bincount(columns, minlength=width)
    means = np.bincount(columns, values, width) / counts
    squares = np.bincount(columns, (values - means[columns]) ** 2, width) + (counts - stored) * means**2
    deviations = np.sqrt(squares / counts)
    # By its deviation alone, a rare flag would be scaled up until it weighed as much as a common one.
    scales = deviations / np.sqrt(np.clip(2 * stored / counts, 1e-12, 1))
    return means, np.where((stored > 1) & (deviations > 1e-12 * abs(means)), scales, 0)


def _standardised(
    raw: "scipy.sparse.csr_array", recipe: Recipe
) -> tuple["scipy.sparse.csr_array", NDArray[np.float64]]:
    """The used columns in their scales with the gaps at the mean, and the row to subtract from them."""
    gappy, used, centres, scales = (
        recipe[name].cpu().numpy() for name in ("gappy", "used", "centres", "scales")
    )
    matrix = _with_gap_flags(raw, gappy)[:, used]
    matrix.data = (
        np.where(np.isnan(matrix.data), centres[matrix.indices], matrix.data) / scales[matrix.indices]
    )
    return matrix, centres / scales


def _coded(raw: "scipy.sparse.csr_array", described: NDArray[np.bool_], recipe: Recipe) -> Tensor:
    matrix, centres = _standardised(raw, recipe)
    if recipe["projection"] is None:
        numbers = matrix.toarray() - centres
    else:
        axes = recipe["projection"].cpu().numpy()
        numbers = matrix @ axes - centres @ axes
    numbers[~described] = 0
    return torch.from_numpy(numbers.astype(np.float32))


def _principal_axes(matrix: "scipy.sparse.csr_array", centres: NDArray[np.float64]) -> Tensor:
    """A basis of about the leading principal components, by subspace iteration."""
    axes = np.random.default_rng(0).standard_normal((matrix.shape[1], _MOST_COLUMNS))
    for _ in range(_ITERATIONS):
        axes = np.linalg.qr(matrix.T @ (matrix @ axes - centres @ axes))[0]
    return torch.from_numpy(axes.astype(np.float32))
