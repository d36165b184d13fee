"""The package's losses as plain data, as models and checkpoints keep them."""

import sys
from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from .._base.arguments import check_choice
from ._base import EntryLoss, is_builtin
from ._by_table import TableLosses
from ._hooks import loss_options, takes_rates


def describe_loss(loss: nn.Module | None) -> dict[str, Any] | None:
    """A built-in loss as plain data, or None for any other."""
    if isinstance(loss, EntryLoss) and is_builtin(loss):
        options = loss_options(loss)
        if not takes_rates(loss):  # a description without a link has the log link
            options.pop("link", None)
        return {"kind": type(loss).__name__, **options}
    if isinstance(loss, TableLosses):
        tables = {name: describe_loss(each) for name, each in loss.by_name.items()}
        return {"tables": tables} if all(tables.values()) else None
    return None


def described_loss(description: Mapping[str, Any] | None) -> nn.Module | None:
    """The inverse of `describe_loss`."""
    if description is None:
        return None
    if "tables" in description:
        losses: dict[str, Any] = {name: described_loss(each) for name, each in description["tables"].items()}
        return TableLosses(losses)
    options, package = dict(description), sys.modules[str(__package__)]
    check_choice(kind := options.pop("kind"), "the kind of loss", package.__all__)
    if kind == "PoissonLoss":
        options.setdefault("link", "log")
    return getattr(package, kind)(**options)


def has_rates(description: Mapping[str, Any] | None) -> bool:
    """Whether a described loss, or that of any table, has the identity link."""
    if description is None:
        return False
    return "link" in description or any(map(has_rates, description.get("tables", {}).values()))


def in_data_units(loss: nn.Module | None, output: Tensor) -> Tensor:
    """What a model's output stands for, such as a count for a log rate."""
    return loss.mean(output) if isinstance(loss, EntryLoss) else output
