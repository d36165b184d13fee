"""What a checkpoint holds beside Lightning's own entries: plain data, in a versioned format.

Version 1 has, under the key "torchcp":

    model, labels, fit_settings, frozen   the model's form; its weights are in Lightning's "state_dict"
    options     the module's other arguments, the loss as a description
    custom      the names of those that were the user's own code, and so could not be stored
    settled     the loss and penalties that "auto" came to, with the question that they answer
    optimizer   the name of the optimizer's class
    reason, history   how far the fit has come
    iterate     the solver's own weights, of which "state_dict" holds the finished form

Version 2 adds "slice_priors", which the model learned from side information, and in "settled" the
"pilot_seed" of a fit that samples ratings.

Version 3 allows a list of modes as the model's "nonnegative", "l1" among the options and the settings,
and a "CoupledCP" with a loss and settings for each table.

A checkpoint is written in the lowest version that holds it.
"""

from collections.abc import Mapping
from typing import IO, Any

import fsspec
import torch
from torch import Tensor

from ..io import PathLike, ReadError, checksum
from ..models import CP, from_description

FORMAT_VERSION = 3
KEY = "torchcp"

Record = dict[str, Any]
Weights = dict[str, Tensor]


def read(source: PathLike | IO[bytes], map_location: Any, weights_only: bool) -> dict[str, Any]:
    if map_location is None and not torch.cuda.is_available():
        map_location = "cpu"
    if hasattr(source, "read"):
        return torch.load(source, map_location, weights_only=weights_only)
    with fsspec.open(str(source), "rb") as file:
        return torch.load(file, map_location, weights_only=weights_only)


def record_of(checkpoint: Mapping[str, Any]) -> Record:
    if KEY not in checkpoint:
        raise ReadError("this checkpoint was not written by a CompletionModule; load it with its own module")
    if (version := checkpoint[KEY]["version"]) > FORMAT_VERSION:
        raise ReadError(
            f"the checkpoint is in format version {version}, which is newer than the version "
            f"{FORMAT_VERSION} that this torchcp reads; upgrade torchcp"
        )
    return checkpoint[KEY]


def model_weights(checkpoint: Mapping[str, Any]) -> Weights:
    """The part of the module's weights that is the model's, under the model's own names."""
    weights = checkpoint["state_dict"].items()
    return {name.removeprefix("model."): tensor for name, tensor in weights if name.startswith("model.")}


def can_rebuild(model: CP) -> bool:
    """Whether a description is enough, as it is not for a subclass or for parametrised factors."""
    blank = from_description(model.describe(), device="meta")
    return type(blank) is type(model) and blank.state_dict().keys() == model.state_dict().keys()


def rebuild_model(checkpoint: Mapping[str, Any]) -> CP:
    """A model of the saved form, dtype and device, whose weights are still to be loaded."""
    record, like = record_of(checkpoint), next(iter(model_weights(checkpoint).values()))
    model = from_description(record["model"], device=like.device, dtype=like.dtype)
    for name in record["frozen"]:
        model.get_parameter(name).requires_grad_(False)
    return model


def snapshot(model: CP) -> Weights:
    return {name: tensor.clone() for name, tensor in model.state_dict().items()}


def pair(iterate: Weights, finished: Weights) -> Record:
    """A solver's weights, with a mark by which their finished form can be recognised."""
    return {"weights": iterate, "crc32": _crc(finished)}


def iterate_of(checkpoint: Mapping[str, Any]) -> Record | None:
    """The solver's weights, unless the finished ones have been edited since: the edit must count."""
    iterate = record_of(checkpoint)["iterate"]
    return iterate if iterate and iterate["crc32"] == _crc(model_weights(checkpoint)) else None


def _crc(weights: Weights) -> int:
    return checksum({name: tensor.cpu().contiguous() for name, tensor in weights.items()})
