"""The loss that a model was fitted with, which says what its output means."""

from collections.abc import Mapping
from typing import Any

from torch import nn

from ..losses._described import described_loss
from ._plain import core_of, innermost

_NOTE = "_torchcp_fit"


def note_loss(model: nn.Module, description: Mapping[str, Any] | None) -> None:
    """Keep a fit's described loss with any module. None stands for a loss of the user's."""
    vars(innermost(model))[_NOTE] = {"loss": description}


def forget_loss(model: nn.Module) -> None:
    vars(innermost(model)).pop(_NOTE, None)


def loss_note(model: nn.Module) -> Mapping[str, Any] | None:
    """A mapping with the described loss under "loss", or None for a model that was never fitted."""
    return getattr(core_of(model), "fit_settings", None) or vars(innermost(model)).get(_NOTE)


def known_loss(model: nn.Module) -> nn.Module | None:
    """The loss of the model's last fit, if there was one and the loss was the package's."""
    note = loss_note(model)
    return None if note is None else described_loss(note["loss"])


def fitted_loss(model: nn.Module) -> nn.Module | None:
    """As `known_loss`, for a use that must not go on under another loss in silence."""
    loss = known_loss(model)
    if loss is None and loss_note(model) is not None:
        raise ValueError("the model was fitted with a loss that is not the package's; pass it again as loss=")
    return loss
