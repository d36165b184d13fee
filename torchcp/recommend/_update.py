"""`update`: a fitted model that has learned from new entries."""

import copy
import functools
from typing import Any, TypeVar, cast

import torch
from torch import nn

from .._base.arguments import check_range
from .._base.frames import as_frame, is_table
from .._base.modules import first_parameter
from .._base.precision import widened
from .._base.times import checked_times
from .._factors.folding.fold_in import check_can_grow
from .._factors.folding.newcomers import as_observations, completed
from .._factors.folding.update import updated
from .._lists.ids import check_finite, ids_of, labels_of, matched_modes, names_of, recoded
from .._problem.chosen_loss import chosen_loss
from .._ranker.log import log_of
from .._ranker.ranker import Ranker
from .._ranker.update import take_in
from .._training.context import on_the_host, solver_context
from ..data._labels import Labels
from ..data._matching import mismatch, with_new_labels
from ..data._observations import Observations
from ..losses._base import traits_of
from ..models._cp import CP, factor_model
from ..models._parts import model_copy

Model = TypeVar("Model", bound=nn.Module)


def update(
    model: Model,
    new: Any,
    *,
    seen: Any = None,
    times: Any = None,
    value: str | None = None,
    loss: nn.Module | None = None,
) -> Model:
    """A copy of a fitted model that has also learned from new entries, with any new labels in any modes.

    Only what the new entries touch is computed again, under the loss and the penalties or priors of the fit.

    Args:
        model: A `CP`, `CPAL1`, `CGTF` or `Ranker`. It is not changed.
        new: A DataFrame with a column for each mode, or `Observations`, which may have a larger shape.
        seen: In the same forms, all entries that the model has learned from, without `new`. A `Ranker` keeps
            its clicks, and does not read them.
        times: For a `Ranker` that was fitted with times, those of the new clicks or the name of their column.
            By default the frame's column of times, or those that a split has left in `new`.
        value: The column of values, if a DataFrame leaves that in doubt.
        loss: In place of the fit's. Needed if that was not one of the package's.

    Examples:
        >>> from torchcp import CP, Observations, fit
        >>> old = Observations.from_dense([[1.0, 2.0], [2.0, 4.0]])
        >>> _ = fit(model := CP(old.shape, 1), old, ridge=1e-6)
        >>> larger = update(model, Observations([[2, 0], [0, 2]], [3.0, 5.0], (3, 3)), seen=old)
        >>> larger.shape, round(larger.predict([2, 2]).item(), 1)
        ((3, 3), 15.0)
    """
    with solver_context(first_parameter(model).device), on_the_host():
        return cast(Model, _update(model, new, seen, times, value, loss))


@functools.singledispatch
def _update(
    given: Any, new: Any, seen: Any, times: Any, value: str | None, loss: nn.Module | None
) -> nn.Module:
    model = factor_model(given, "update", 'go on with fit(init="keep")')
    check_finite(model)
    if times is not None:
        raise ValueError(f"times does not apply to a {type(model).__name__}; leave it out")
    if seen is None:
        raise ValueError(
            "the rows that new entries touch are fitted to their old entries too; give those as seen=. "
            "To add new slices of one mode without them, use fold_in"
        )
    for mode in range(len(model.shape)):
        check_can_grow(model, mode)
    loss = chosen_loss(model, loss, going_on=True)
    ranks = traits_of(loss).ranks and value is None
    seen = _read(model, seen, "seen", value, clicks=ranks)
    new = _read(model, new, "new", value, clicks=ranks and bool((seen.values == 1).all()))
    labels, shape = _grown(model, new)
    like = widened(model.factors[0][:0])
    new, seen = (
        _coded(model, data, name, labels, shape).to(like.device, like.dtype)
        for data, name in ((new, "new"), (seen, "seen"))
    )
    return updated(model, new, seen, model.labels and labels, loss)


@_update.register
def _(model: Ranker, new: Any, seen: Any, times: Any, value: str | None, loss: nn.Module | None) -> nn.Module:
    if loss is not None:
        raise ValueError("loss does not apply to a Ranker; leave it out")
    model.fitted_evidence()
    clicks = _read(model, new, "new", value, clicks=value is None, times=times)
    labels, shape = _grown(model, clicks)
    times = clicks.times if times is None or is_table(new) else times
    log = log_of(_coded(model, clicks, "new", labels, shape), times, "new")
    ranker = model_copy(model)
    take_in(ranker.evidence, log, shape, ranker.rank)
    ranker.shape, ranker.labels = shape, model.labels and labels
    return ranker


def _read(
    model: CP | Ranker, given: Any, name: str, value: str | None, *, clicks: bool, times: Any = None
) -> Observations:
    """A frame of `clicks` is read as a log, in which no further column is a value."""
    data = (
        _log(model, given, name, times)
        if clicks and is_table(given)
        else as_observations(model, given, value, name)
    )
    if data is None:
        raise TypeError(f"{name} must be a DataFrame or Observations, got None")
    ours, theirs = labels_of(model).names, labels_of(data).names
    if ours and theirs and set(ours) != set(theirs):
        raise ValueError(f"{name} has the modes {list(theirs)}, and the model {list(ours)}; give it the same")
    return data


def _log(model: CP | Ranker, table: Any, name: str, times: Any) -> Observations:
    from .._tables.clicks import LogColumns, read_log  # pandas is slow to import
    from .._tables.table import FrameTable

    user, item, *contexts = names_of(model)
    frame = as_frame(table, names_of(model), name)
    if times is not None and not isinstance(times, str):
        frame, times = frame.assign(_times=checked_times(times, len(frame))), "_times"
    named = LogColumns(user=user, item=item, contexts=contexts, time=times, time_option="times")
    return read_log(FrameTable(frame), named).observations()


def _grown(model: CP | Ranker, new: Observations) -> tuple[Labels, tuple[int, ...]]:
    """The labels and the shape of the larger model."""
    labels, shape = labels_of(model), []
    for mode, source in enumerate(matched_modes(model, new, "new")):
        own = labels_of(new)[source]
        if own is not None and labels[mode] is None:
            raise ValueError(f"the model has no labels in mode {mode}; give the new entries by index")
        if own is not None and own is not labels[mode]:
            labels = with_new_labels(labels, mode, own, "new", all_new=True)
        labels, size = completed(
            labels, mode, max(new.shape[source], model.shape[mode]), by_index=own is None
        )
        shape.append(size)
    return labels, tuple(shape)


def _coded(
    model: CP | Ranker, data: Observations, name: str, labels: Labels, shape: tuple[int, ...]
) -> Observations:
    coded = copy.copy(data)
    coded.indices = recoded(model, data, name, labels).to(data.indices.device)
    coded.shape, coded.labels, coded.times = shape, None, None
    if (unknown := coded.indices < 0).any():
        mode = int(torch.nonzero(unknown)[0, 1])
        cause = mismatch(labels, mode, ids_of(model, data, mode, name), unknown[:, mode].cpu().numpy())
        raise ValueError(f"{name} has labels that the model lacks: {cause}. Give those entries among the new")
    check_range(coded.indices, shape, name)
    return coded
