"""All that a model knows beside its weights, in the one form that files and checkpoints share.

    model          its `describe`, or None for a module of the user's
    fit_settings   those of a `CP`
    loss           the described loss of its last fit, or None for one of the user's; absent before a fit
    slice_priors   what a fit learned from side information
    shape          that of the data, for a module of the user's

Every key but the first may be absent. The labels go beside the record, since they may be large.
"""

from torch import nn

from .._base.records import Record
from ..data._labels import Labels
from ._fitted_loss import forget_loss, loss_note, note_loss
from ._plain import described, domain, set_domain


def record_of(model: nn.Module) -> Record:
    own = described(model)
    record: Record = {"model": None if own is None else own.describe()}
    if own is None:
        record["shape"] = domain(model)[0]
    note = loss_note(model)
    if note is not None:
        record["loss"] = note["loss"]
    for name in ("fit_settings", "slice_priors"):
        if hasattr(own, name):
            record[name] = getattr(own, name)
    return record


def restore(model: nn.Module, record: Record, labels: Labels | None) -> None:
    """Give a model of the record's form all else that the record holds."""
    set_domain(model, record.get("shape"), labels)
    if "loss" in record:
        note_loss(model, record["loss"])
    else:
        forget_loss(model)
    own = described(model)
    for name in ("fit_settings", "slice_priors"):
        if hasattr(own, name):
            setattr(own, name, record.get(name))
