"""The options of a fit: the forms in which they are given, and what they leave open."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from torch import nn

from .._base import check_mode, check_number
from ..data import Observations
from ..models import Ranker

Init = Literal["auto", "nvecs", "random", "snmf", "keep"]
Features = Mapping[Any, Any] | None  # by mode, a matrix or a DataFrame
Ridge = float | Literal["auto"]
Smooth = int | str | Sequence[int | str] | Mapping[int | str, float | Literal["auto"]] | None


@dataclass(frozen=True)
class Choices:
    """The checked options of a fit, with None for what is left to it.

    Attributes:
        loss: As the user gave it, perhaps with an open width.
        smooth, l1: The strengths by the modes' numbers.
    """

    loss: nn.Module
    init: Init
    ridge: float | None
    smooth: Mapping[int, float | None]
    l1: Mapping[int, float | None]
    validation: Observations | None
    seed: int


def refuse_for(model: nn.Module, **options: Any) -> None:
    """Raise for an option that is set, but has no meaning for a `CompletionLayer` or a `Ranker`."""
    kind, own = (
        ("Ranker", "ranker(histories, items)")
        if isinstance(model, Ranker)
        else ("CompletionLayer", "layer.loss(x)")
    )
    for name, given in options.items():
        if not (given is None or (isinstance(given, str) and given in ("auto", "keep"))):
            raise ValueError(
                f"{name} does not apply to a {kind}; leave it out, or train on {own} in a loop of your own"
            )


def smoothness(smooth: Smooth, data: Observations) -> dict[int, float | None]:
    return mode_strengths(smooth, "smooth", data)


def listed_modes(given: Smooth, name: str) -> Mapping[int | str, Any]:
    """An option's modes as they were given, each with its strength or "auto"."""
    if isinstance(given, Mapping):
        return given
    modes = [] if given is None else [given] if isinstance(given, int | str) else given
    if not isinstance(modes, Sequence):
        raise TypeError(f"{name} must list modes, or map them to strengths, got {given!r}")
    return dict.fromkeys(modes, "auto")


def mode_strengths(given: Smooth, name: str, data: Observations) -> dict[int, float | None]:
    """The modes of an option by number, each with its strength or None for "auto"."""

    def number(mode: int | str) -> int:
        if isinstance(mode, str) and data.labels is not None:
            return data.labels.mode(mode)
        return check_mode(mode, len(data.shape), f"each mode in {name}")

    return {
        number(mode): None if each == "auto" else check_number(each, name)
        for mode, each in listed_modes(given, name).items()
    }
