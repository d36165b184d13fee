"""The loss that a model gets, where the user has left it or its link open."""

from collections.abc import Mapping
from typing import Any

from torch import nn

from ..losses._base import traits_of
from ..losses._by_table import tables_of
from ..losses._likelihoods import PoissonLoss
from ..losses._squared import WeightedLSLoss
from ..models._fitted_loss import fitted_loss, known_loss
from ..models._plain import core_of, own_forward

Loss = nn.Module | Mapping[str, nn.Module]


def chosen_loss(model: nn.Module, loss: Loss | None, *, going_on: bool = False) -> Any:
    """The user's loss, or else the model's own; with the link that suits the model.

    A model that is `going_on` from a fit keeps that fit's loss and link, in which its output is measured.
    """
    if loss is None and going_on:
        loss = fitted_loss(model)
    if loss is None:
        loss = getattr(model, "default_loss", WeightedLSLoss)()
    tables = tables_of(loss)
    if going_on and tables is not None:
        earlier = {
            name: fitted_loss(part) for name, part in _table_models(model).items() if name not in tables
        }
        loss = {**tables, **{name: each for name, each in earlier.items() if each is not None}}
    return linked_loss(model, loss, going_on=going_on)


def linked_loss(model: nn.Module, loss: Any, *, going_on: bool) -> Any:
    """The loss as it was given, or a copy in which no link is open."""
    tables = tables_of(loss)
    if not any(traits_of(each).has_open_link for each in (tables.values() if tables else [loss])):
        return loss
    parts = _table_models(model)
    if parts:
        given = tables or dict.fromkeys(parts, loss)
        linked = {
            name: linked_loss(core_of(model)[name], each, going_on=going_on) for name, each in given.items()
        }
        alike = tables is None and len({each.link for each in linked.values()}) == 1
        return next(iter(linked.values())) if alike else linked
    earlier = traits_of(known_loss(model) if going_on else None)
    rates = earlier.takes_rates or (not earlier.takes_log_rates and _is_never_negative(model))
    return loss if tables else PoissonLoss(loss.reduction, link="identity" if rates else "log")


def _table_models(model: nn.Module) -> Mapping[str, nn.Module]:
    core = core_of(model)
    return {} if core is None else core.table_models()


def _is_never_negative(model: nn.Module) -> bool:
    if own_forward(model):
        return False
    core = core_of(model)
    bounded = core.nonnegative
    everywhere = len(bounded) == len(core.shape) if isinstance(bounded, tuple) else bool(bounded)
    return everywhere and not core.bias
