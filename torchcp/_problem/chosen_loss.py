"""The loss that a model gets, where the user has left it or its link open."""

from collections.abc import Mapping
from typing import Any

from torch import nn

from ..losses._by_table import TableLosses
from ..losses._hooks import has_open_link
from ..losses._likelihoods import PoissonLoss
from ..losses._squared import WeightedLSLoss
from ..models._coupled import CoupledCP
from ..models._cp import CP
from ..models._fitted_loss import fitted_loss, known_loss
from ..models._plain import core_of, own_forward


def chosen_loss(model: Any, loss: Any, *, going_on: bool = False) -> Any:
    """The user's loss, or else the model's own; with the link that suits the model.

    A model that is `going_on` from a fit keeps that fit's loss and link, in which its output is measured.
    """
    if loss is None and going_on:
        loss = fitted_loss(model)
    if loss is None:
        loss = model.default_loss() if hasattr(model, "default_loss") else WeightedLSLoss()
    tables = _by_table(loss)
    if going_on and tables is not None and isinstance(model, CoupledCP):
        earlier = {name: fitted_loss(model[name]) for name in model.shape if name not in tables}
        loss = {**tables, **{name: each for name, each in earlier.items() if each is not None}}
    return linked_loss(model, loss, going_on=going_on)


def linked_loss(model: Any, loss: Any, *, going_on: bool) -> Any:
    """The loss as it was given, or a copy in which no link is open."""
    if isinstance(core := core_of(model), CoupledCP):
        tables = _by_table(loss) or dict.fromkeys(core.shape, loss)
        if not any(map(has_open_link, tables.values())):
            return loss
        linked = {name: linked_loss(core[name], each, going_on=going_on) for name, each in tables.items()}
        alike = _by_table(loss) is None and len({each.link for each in linked.values()}) == 1
        return next(iter(linked.values())) if alike else linked
    if not has_open_link(loss):
        return loss
    earlier = known_loss(model) if going_on else None
    if isinstance(earlier, PoissonLoss):
        return PoissonLoss(loss.reduction, link=earlier.link)
    return PoissonLoss(loss.reduction, link="identity" if _is_never_negative(model) else "log")


def _by_table(loss: Any) -> Mapping[str, Any] | None:
    if isinstance(loss, TableLosses):
        return loss.by_name
    return loss if isinstance(loss, Mapping) else None


def _is_never_negative(model: nn.Module) -> bool:
    core = core_of(model)
    if not isinstance(core, CP) or core.bias or own_forward(model):
        return False
    bounded = core.nonnegative
    return len(bounded) == len(core.shape) if isinstance(bounded, tuple) else bool(bounded)
