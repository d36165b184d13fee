"""A fitted model and data whose labels are numbered differently, brought together by label."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from .._base.modules import snapshot
from .._base.warnings import DataWarning, warn
from .._training.options import Init
from ..data._labels import Labels
from ..data._matching import index_maps, is_miscoded, mismatch, same_named_modes
from ..data._observations import Observations
from ..models._cp import CP
from ..models._plain import core_of, described, domain, is_stored, own_forward


def coded_as(data: Any, shape: Sequence[int], labels: Labels | None, name: str, remedy: str) -> Any:
    """The entries in the indices that these labels have. Without labels on both sides, they are as given."""
    theirs = data.labels if isinstance(data, Observations) else None
    if labels is None or theirs is None or not is_miscoded(labels, theirs):
        return data
    sources = same_named_modes(labels, theirs)
    indices = data.indices[:, sources]
    for mode, places in index_maps(labels, theirs).items():
        column = torch.from_numpy(places).to(indices)[indices[:, mode]]
        if (column < 0).any():
            cause = mismatch(labels, mode, theirs[sources[mode]], places < 0)
            raise ValueError(f"{name} has labels that the model lacks: {cause}. {remedy}")
        indices[:, mode] = column
    return Observations(indices, data.values, shape, data.weights, "keep", labels=labels)


def in_the_models_indices(model: nn.Module, data: Any, init: Init) -> Any:
    """For a module whose rows only its own code knows, the data as it was numbered in the earlier fit."""
    shape, labels = domain(model)
    if not _goes_on(model, init) or _has_movable_rows(model) or not isinstance(shape, tuple):
        return data
    coded = coded_as(data, shape, labels, "data", "Fit a new model, since this one has no rows for them")
    if coded is not data:
        warn(
            "the data numbers its labels differently from the data that the model was fitted to. It is "
            "matched by label, but data.indices are not the model's; read it with the earlier data's labels=",
            DataWarning,
        )
    return coded


@contextlib.contextmanager
def rows_by_label(model: nn.Module, data: Observations, init: Init) -> Iterator[None]:
    """Put the rows that a fit will keep in the order of the data's labels. An error puts them back."""
    ours, theirs = domain(model)[1], data.labels
    if ours is None or theirs is None or len(ours) != len(theirs) or not _goes_on(model, init):
        yield
        return
    movable = _has_movable_rows(model) and same_named_modes(ours, theirs) == list(range(len(ours)))
    if not movable and is_miscoded(ours, theirs):
        raise ValueError(
            f"the data has its modes or labels in another order, {theirs}, than the model was fitted to, "
            f"{ours}; read it with the same modes, and with labels=model.labels or those of the earlier data"
        )
    maps = index_maps(ours, theirs) if movable else {}
    before = snapshot(model) if maps else None
    try:
        for mode, places in maps.items():
            _move_rows(core_of(model), mode, places, theirs)
        yield
    except BaseException:
        if before is not None:
            model.load_state_dict(before)
        raise


def _goes_on(model: nn.Module, init: Init) -> bool:
    """Whether any of the model's weights outlast the start."""
    own = described(model)
    return init == "keep" or own is None or not all(each.requires_grad for each in own.parameters())


def _has_movable_rows(model: nn.Module) -> bool:
    return not own_forward(model) and is_stored(core_of(model))


@torch.no_grad()
def _move_rows(model: CP, mode: int, places: NDArray[np.int64], labels: Labels) -> None:
    """A new label starts from the mean row. A mode whose labels are all new stays as it is, as a start."""
    parts: list[Tensor] = [model.factors[mode], *([] if model.biases is None else [model.biases[mode]])]
    new = places < 0
    if new.any() and not all(part.requires_grad for part in parts):
        assert model.labels is not None
        cause = mismatch(model.labels, mode, labels[mode], new)
        raise ValueError(
            f"the data has labels that a frozen factor lacks: {cause}. Add them by fold_in, or unfreeze it"
        )
    if new.all():
        return
    for part in parts:
        rows = torch.cat([part, part.mean(0, keepdim=True)])  # the mean is at index -1
        part.copy_(rows[torch.from_numpy(places).to(part.device)])
