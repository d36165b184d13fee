"""Entries, predictions and factors as tables with the user's own labels."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray

from .._completion.blend import CodedBlend
from .._tables.coding import code_against, columns_for
from .._tables.patch import free_name
from .._tables.table import Table
from ..data._labels import Labels
from ..data._matching import looks_like_a_slip, warn_of_mismatch
from ..data._observations import Observations
from ..losses._base import traits_of
from ..models._cp import CP
from ..models._decomposition import Decomposition, loadings
from ..models._fitted_loss import known_loss
from ._contents import Options, PathLike
from ._files import suffix_of
from ._tables.opening import frame_table, open_table
from ._tables.spelling import known_texts


def to_frame(data: Observations) -> pd.DataFrame:
    """The known entries as a long table: a column for each mode, "value", and "weight" if there are weights.

    Examples:
        >>> labels = Labels([["ann"], ["Heat", "Up"]], ["user", "film"])
        >>> to_frame(Observations([[0, 1]], [2.5], (1, 2), labels=labels))
          user film  value
        0  ann   Up    2.5
    """
    frame = label_frame(data.indices.cpu().numpy(), data.labels)
    for name, numbers in (("value", data.values), ("weight", data.weights)):
        if numbers is not None:
            frame[free_name(name, frame)] = as_numpy(numbers)
    return frame


def factor_frames(model: CP | Decomposition) -> dict[str, pd.DataFrame]:
    """For each mode's name, its factor matrix with a row for each label, and its "bias" if the model has one.

    The steps of a `PARAFAC2` model have a row for each trial and step.

    Examples:
        >>> factor_frames(CP((4, 3), rank=2))["mode1"].columns.tolist()
        ['component0', 'component1']
    """
    frames = {}
    names = mode_names(model.labels, len(model.shape))
    slices = [
        pd.Index(_decoded(np.arange(size), model.labels, mode), name=names[mode])
        for mode, size in enumerate(model.shape)
    ]
    for mode, (name, matrix) in enumerate(zip(names, loadings(model))):
        index = slices[mode] if matrix.ndim == 2 else pd.MultiIndex.from_product([slices[0], slices[mode]])
        frame = pd.DataFrame(as_numpy(matrix.flatten(0, -2)), index, copy=True)
        frames[name] = frame.add_prefix("component")
        if model.biases is not None:
            frames[name]["bias"] = as_numpy(model.biases[mode])
    return frames


def predict_frame(
    model: CP, queries: PathLike | pd.DataFrame, *, index_base: int | None = None, encoding: str | None = None
) -> pd.DataFrame:
    """A table of cells, from a DataFrame or a file, with a column "prediction" added.

    Predictions are in the units of the data: counts after a fit with `PoissonLoss`, and probabilities after
    one with `BernoulliLoss`. The columns are those named as the model's modes, or else the first ones. A
    label that the model has never seen is an error, or a warning if the model has biases to fall back on. A
    mode without labels goes by numbers, which count from `index_base`: by default 1 in a .tns file and 0
    elsewhere. `encoding` is as in `read`.

    Examples:
        >>> model = CP.from_factors([[[1.0], [2.0]], [[3.0]]])
        >>> model.labels = Labels([["ann", "bob"], ["Up"]], ["user", "film"])
        >>> predict_frame(model, pd.DataFrame({"film": ["Up"], "user": ["bob"]}))
          film user  prediction
        0   Up  bob         6.0
    """
    _, frame = predicted_table(model, queries, Options(index_base=index_base, encoding=encoding))
    return frame if isinstance(queries, pd.DataFrame) else frame.reset_index(drop=True)


def predicted_table(
    model: CP, queries: PathLike | pd.DataFrame, options: Options, level: float | None = None
) -> tuple[Table, pd.DataFrame]:
    """The source of the queries, and its rows with a column of predictions, and at a `level` their bounds."""
    table = _open_queries(queries, len(model.shape), model.labels, options)
    frame, indices = read_queries(table, model.shape, model.labels, options, strangers=model.bias)
    if isinstance(queries, pd.DataFrame):
        frame = queries.iloc[frame.index].copy()
    loss = known_loss(model)
    values, blend = as_numpy(traits_of(loss).mean(model.predict(torch.from_numpy(indices)))), model.refinement
    texts = enumerate((isinstance(blend, CodedBlend) and blend.labels()) or ())
    frame[free_name("prediction", frame)] = with_texts(values, indices, dict(texts))
    for name, ends in zip(("low", "high"), model.interval(torch.from_numpy(indices), level) if level else ()):
        frame[free_name(name, frame)] = as_numpy(ends)
    return table, frame


def with_texts(
    values: NDArray[np.floating], indices: NDArray[np.int64], texts: Mapping[int, np.ndarray | None]
) -> np.ndarray:
    """The values of some cells, with labels in those columns that have `texts`."""
    shown = values
    for column, levels in texts.items():
        if levels is not None and (own := indices[:, -1] == column).any():
            shown, own = shown.astype(object), own & ~np.isnan(values)
            shown[own] = levels[values[own].astype(int)]
    return shown


def _open_queries(
    source: PathLike | pd.DataFrame, order: int, labels: Labels | None, options: Options
) -> Table:
    if isinstance(source, pd.DataFrame):
        return frame_table(source, "the queries")
    names, known = options.modes or mode_names(labels, order), known_texts(labels or ())
    return open_table(Path(source).expanduser(), options, least=order, names=names, labels=known)


def read_queries(
    source: PathLike | pd.DataFrame | Table,
    shape: tuple[int, ...],
    labels: Labels | None,
    options: Options,
    *,
    strangers: bool,
    expected: bool = False,
) -> tuple[pd.DataFrame, NDArray[np.int64]]:
    """A table of cells and their indices. With `strangers`, a label never seen is -1 and not an error.

    It gives a warning; if such labels are `expected`, only where they look like a slip.
    """
    order, base, names = len(shape), options.index_base, mode_names(labels, len(shape))
    table = source if isinstance(source, Table) else _open_queries(source, order, labels, options)
    base = 1 if base is None and suffix_of(table.source) == ".tns" else base
    numbered = [
        np.arange(first, first + size) if array is None else array
        for array, size, first in zip(labels or [None] * order, shape, np.broadcast_to(base or 0, order))
    ]
    labels = Labels(numbered, names)
    modes = (
        [table.column(key) for key in options.modes or ()]
        or columns_for(table, labels)
        or table.columns[:order]
    )
    frame = table.load(modes, [], rest=True)
    indices = code_against(table, frame, modes, labels, "mark" if strangers else "error")
    for mode, name in enumerate(modes):
        missed, consequence = indices[:, mode] < 0, "They are predicted from the biases of the other modes"
        if not expected or looks_like_a_slip(labels, mode, frame[name], missed):
            warn_of_mismatch(labels, mode, frame[name], missed, "the queries", consequence)
    return (frame if table.named else frame.rename(columns=dict(zip(modes, names)))), indices


def label_frame(indices: NDArray[np.int64], labels: Labels | None) -> pd.DataFrame:
    """A column of labels for each column of indices."""
    names = mode_names(labels, indices.shape[1])
    return pd.DataFrame({name: _decoded(indices[:, n], labels, n) for n, name in enumerate(names)})


def _decoded(indices: NDArray[np.int64], labels: Labels | None, mode: int) -> np.ndarray:
    return indices if labels is None else labels.decode(mode, indices)


def mode_names(labels: Labels | None, order: int) -> tuple[str, ...]:
    return (labels and labels.names) or tuple(f"mode{mode}" for mode in range(order))


def as_numpy(tensor: torch.Tensor) -> NDArray[np.floating]:
    return tensor.detach().to("cpu", torch.promote_types(tensor.dtype, torch.float32)).numpy()
