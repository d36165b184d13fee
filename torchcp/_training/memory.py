"""What happens when a fit runs out of a GPU's memory."""

import contextlib
from collections.abc import Iterator

import torch
from torch import nn

from .._base.modules import first_parameter, snapshot
from ..models._plain import domain
from ..models._record import record_of, restore


@contextlib.contextmanager
def advice_on_memory(remedy: str) -> Iterator[None]:
    try:
        yield
    except torch.OutOfMemoryError as error:
        raise torch.OutOfMemoryError(
            f"the GPU has run out of memory; {remedy}. PyTorch says: {error}"
        ) from None


@contextlib.contextmanager
def kept_if_out_of_memory(model: nn.Module) -> Iterator[None]:
    """The model goes back to what it was. Only one on a GPU is copied for that."""
    if not first_parameter(model).is_cuda:
        yield
        return
    weights = snapshot(model)
    record = record_of(model)
    labels = domain(model)[1]
    try:
        yield
    except torch.OutOfMemoryError:
        model.load_state_dict(weights)
        restore(model, record, labels)
        raise
