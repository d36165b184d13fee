"""The package's losses as plain data, as models and checkpoints keep them."""

import sys

from torch import nn

from .._base.arguments import check_choice
from .._base.records import Record
from ._base import is_builtin, traits_of
from ._by_table import TableLosses, tables_of


def describe_loss(loss: nn.Module | None) -> Record | None:
    """A built-in loss as plain data, or None for any other."""
    tables = tables_of(loss)
    if tables is not None:
        described = {name: describe_loss(each) for name, each in tables.items()}
        return {"tables": described} if all(described.values()) else None
    traits = traits_of(loss)
    if traits is not loss or not is_builtin(traits):
        return None
    options = traits.options()
    if not traits.takes_rates:  # a description without a link has the log link
        options.pop("link", None)
    return {"kind": type(loss).__name__, **options}


def described_loss(description: Record | None) -> nn.Module | None:
    """The inverse of `describe_loss`."""
    return None if description is None else _built(description)


def _built(description: Record) -> nn.Module:
    if "tables" in description:
        return TableLosses({name: _built(each) for name, each in description["tables"].items()})
    options = dict(description)
    kind = options.pop("kind")
    package = sys.modules[str(__package__)]
    check_choice(kind, "the kind of loss", package.__all__)
    if kind == "PoissonLoss":
        options.setdefault("link", "log")
    return getattr(package, kind)(**options)
