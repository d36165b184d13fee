"""From the user's names for modes and slices to a model's indices."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._base.arguments import check_mode, check_range
from .._base.modules import first_parameter
from ..data._checks import positions
from ..data._labels import Labels
from ..data._matching import match, matched
from ..data._observations import Observations
from .lister import Lister

if TYPE_CHECKING:  # `models` imports the ranker, which imports this
    from ..models._cp import CP

    _Labelled = CP | Lister | Observations

Mode = int | str
Modes = Mode | Sequence[Mode]


def check_finite(model: CP | Lister) -> None:
    if not all(parameter.isfinite().all() for parameter in model.parameters()):
        raise ValueError("the model has NaN or infinite parameters; fit it again")


def check_observations(data: Observations, name: str) -> None:
    if not isinstance(data, Observations):
        raise TypeError(
            f"{name} must be Observations, got {type(data).__name__}; for a table use Observations.from_frame"
        )


def are_clicks(data: Observations) -> Tensor:
    """An entry is a click if its value and its weight are positive."""
    return data.values > 0 if data.weights is None else (data.values > 0) & (data.weights > 0)


def labels_of(owner: _Labelled) -> Labels:
    return owner.labels or Labels([None] * len(owner.shape))


def recipes_of(model: CP, mode: int) -> Mapping[str, Any] | None:
    """The side information with which a mode was fitted, or None if it has no slice prior."""
    return None if model.slice_priors is None else model.slice_priors[mode].get("recipes")


def names_of(owner: _Labelled) -> tuple[str, ...]:
    """The columns that stand for the modes in a table."""
    return labels_of(owner).names or tuple(f"mode{mode}" for mode in range(len(owner.shape)))


def mode_of(owner: _Labelled, mode: Mode, name: str = "mode") -> int:
    return labels_of(owner).mode(mode) if isinstance(mode, str) else check_mode(mode, len(owner.shape), name)


def modes_of(owner: _Labelled, modes: Modes, name: str) -> list[int]:
    listed = [modes] if isinstance(modes, str) or not isinstance(modes, Iterable) else modes
    return sorted({mode_of(owner, mode, f"each mode in {name}") for mode in listed})


def encode(labels: Labels, mode: int, ids: Any, *, strict: bool = False) -> Tensor:
    """The indices of some labels. One never seen is -1, or if `strict` an error."""
    return torch.from_numpy((matched if strict else match)(labels, mode, ids))


def matched_modes(model: CP | Lister, data: Observations, name: str) -> list[int]:
    """For each of the model's modes, the data's: that of the same name, or else in the same place."""
    if len(data.shape) != len(model.shape):
        raise ValueError(
            f"{name} has {len(data.shape)} modes and the model {len(model.shape)}; give it the same"
        )
    ours, theirs = names_of(model), names_of(data)
    return [theirs.index(mode) for mode in ours] if set(ours) == set(theirs) else list(range(len(ours)))


def ids_of(model: CP | Lister, data: Observations, mode: int, name: str) -> Any:
    """Each entry's label in one of the model's modes."""
    source = matched_modes(model, data, name)[mode]
    return labels_of(data).decode(source, data.indices[:, source])


def recoded(model: CP | Lister, data: Observations, name: str, labels: Labels | None = None) -> Tensor:
    """The entries' indices in the model's numbering, or in that of `labels`, with -1 for an unknown label.

    A mode is matched by label where both sides have labels, and otherwise by index.
    """
    ours, theirs, columns = labels or labels_of(model), labels_of(data), []
    for mode, source in enumerate(matched_modes(model, data, name)):
        column = data.indices[:, source]
        if ours[mode] is not None and theirs[source] is not None and ours[mode] is not theirs[source]:
            column = encode(ours, mode, theirs[source]).to(column.device)[column]
        columns.append(column)
    return torch.stack(columns, dim=1).to(first_parameter(model).device)


def offered_items(
    among: Any, labels: Labels, mode: int, size: int, device: torch.device, *, by_label: bool
) -> Tensor | None:
    """Which slices of a mode the argument `among` names, or None if it is None."""
    if among is None:
        return None
    if torch.compiler.is_compiling():
        if (chosen := torch.as_tensor(among, device=device)).dtype == torch.bool:
            return chosen
    else:
        chosen = (
            torch.from_numpy(matched(labels, mode, among)) if by_label else positions(among, size, "among")
        )
        check_range(chosen[:, None], (size,), "among")
    return torch.zeros(size, dtype=torch.bool, device=device).index_fill_(0, chosen.to(device).long(), True)
