"""The options of a start, and what they leave open."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, get_args

from torch import nn

from .._base.arguments import check_choice, check_mode, check_number
from .._problem.checks import check_problem
from .._problem.chosen_loss import chosen_loss
from .._training.options import Features, Init, Smooth, SolverChoice
from ..data._observations import Observations
from ..models._plain import core_of


@dataclass(frozen=True, kw_only=True)
class StartOptions:
    """The arguments of `fit` that bear on its start and its penalties, as the user gave them.

    Attributes:
        solver: It is checked against the problem. None stands for steps of the caller's own.
        minimise: Whether the solver "auto" must not sample.
        advise: Whether to warn of doubtful data.
    """

    graphs: Any = None
    loss: Any = None
    features: Features = None
    solver: SolverChoice | None = None
    minimise: bool = False
    init: Init = "auto"
    ridge: Any = "auto"
    smooth: Any = None
    l1: Any = None
    validation: Any = None
    seed: int = 0
    distributed: bool = False
    advise: bool = True


class Choices(StartOptions):
    """The checked options for one tensor. Modes are numbers, and None is a strength that the fit chooses."""

    loss: nn.Module
    ridge: float | None
    smooth: Mapping[int, float | None]
    l1: Mapping[int, float | None]


def checked_choices(model: nn.Module, data: Observations, options: StartOptions) -> Choices:
    check_problem(model, data)
    check_choice(options.init, "init", get_args(Init))
    if isinstance(options.ridge, str):
        check_choice(options.ridge, "ridge", ("auto",))
        ridge = getattr(core_of(model), "default_ridge", None)
    else:
        ridge = check_number(options.ridge, "ridge")
    if options.validation is not None:
        check_problem(model, options.validation)
    loss = chosen_loss(model, options.loss)
    smooth, l1 = smoothness(options.smooth, data), mode_strengths(options.l1, "l1", data)
    return Choices(**vars(replace(options, loss=loss, ridge=ridge, smooth=smooth, l1=l1)))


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
