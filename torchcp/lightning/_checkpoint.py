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

Version 4 allows a module of any other kind, for which "model" is None and "shape" is that of the data; a
"CompletionLayer" as the model; "decay" among the settings; "scheduler_interval" and "top_k" among the
options; and "SoftmaxLoss".

Version 5 allows a "link" in a loss, and the reason "nothing_found".

Version 6 has all keys of the model's record, which saved models share; "run", the state of the task's steps;
and a "Ranker" as the model. A learning rate among the options may be None.

The weights of a compiled model have the names that they have without compiling.
"""

from collections.abc import Iterable, Mapping
from typing import IO, Any

import fsspec
import torch
from torch import Tensor, nn

from .._base.modules import rewiring, uncompiled
from .._base.records import Record
from ..io._contents import PathLike, ReadError
from ..io._saved import checksum
from ..models import from_description
from ..models._plain import core_of, described, own_code

FORMAT_VERSION = 6
KEY = "torchcp"
LIVE = "current_model_state"  # under `WeightAveraging` the weights that train; "state_dict" has their mean

Weights = dict[str, Tensor]


def read(source: PathLike | IO[bytes], map_location: Any, weights_only: bool) -> Record:
    if map_location is None and not torch.cuda.is_available():
        map_location = "cpu"
    if hasattr(source, "read"):
        return torch.load(source, map_location, weights_only=weights_only)
    with fsspec.open(str(source), "rb") as file:
        return torch.load(file, map_location, weights_only=weights_only)


def record_in(checkpoint: Record) -> Record:
    if KEY not in checkpoint:
        raise ReadError("this checkpoint was not written by a CompletionModule; load it with its own module")
    if (version := checkpoint[KEY]["version"]) > FORMAT_VERSION:
        raise ReadError(
            f"the checkpoint is in format version {version}, which is newer than the version "
            f"{FORMAT_VERSION} that this torchcp reads; upgrade torchcp"
        )
    return checkpoint[KEY]


def model_weights(checkpoint: Record) -> Weights:
    """The part of the module's weights that is the model's, under the model's own names."""
    weights = {bare(name): tensor for name, tensor in checkpoint["state_dict"].items()}
    return {name.removeprefix("model."): each for name, each in weights.items() if name.startswith("model.")}


def like(checkpoint: Record) -> Tensor:
    """A weight whose dtype and device stand for the model's."""
    weights = model_weights(checkpoint).values()
    return next(each for each in weights if isinstance(each, Tensor) and each.is_floating_point())


def check_form(record: Record, model: nn.Module) -> None:
    forms: list[Any] = [record["model"], description(model)]
    if not all(form and "rank" in form for form in forms):
        return  # loading the weights names any that differ
    saved, ours = (
        (f["shape"] if isinstance(f["shape"], Mapping) else tuple(f["shape"]), f["rank"]) for f in forms
    )
    if saved != ours:
        raise ValueError(
            f"the checkpoint's model has shape {saved[0]} and rank {saved[1]}, but this one has "
            f"{ours[0]} and {ours[1]}; use the data and rank that it was trained with"
        )


def description(model: nn.Module) -> Record | None:
    """The form of one of the package's models, or of a subclass; None for any other module."""
    known = described(model)
    return None if known is None else known.describe()


def can_rebuild(model: nn.Module) -> bool:
    """Whether a description is enough, as it is not for a subclass, a hook, or altered parameters."""
    model = uncompiled(model)
    if (form := description(model)) is None or (rewiring if core_of(model) is None else own_code)(model):
        return False
    blank = from_description(form, device="meta")
    return type(blank) is type(model) and blank.state_dict().keys() == model.state_dict().keys()


def rename(weights: Record, names: Iterable[str]) -> None:
    """Spell the weights' names as these are, which may differ by the wrappers of `torch.compile`."""
    spelling = {bare(name): name for name in names}
    for name in list(weights):
        weights[spelling.get(bare(name), name)] = weights.pop(name)


def bare(name: str) -> str:
    return name.replace("_orig_mod.", "")


def is_plain_data(item: Any) -> bool:
    """Whether `weights_only=True` would load it."""
    if type(item) is dict:
        return all(map(is_plain_data, item.items()))
    if type(item) in (list, tuple, set):
        return all(map(is_plain_data, item))
    return item is None or type(item) in (
        bool,
        int,
        float,
        str,
        Tensor,
        torch.Size,
        torch.dtype,
        torch.device,
    )


def rebuild_model(checkpoint: Record) -> nn.Module:
    """A model of the saved form, dtype and device, whose weights are still to be loaded."""
    record, first = record_in(checkpoint), like(checkpoint)
    model = from_description(record["model"], device=first.device, dtype=first.dtype)
    for name in record["frozen"]:
        model.get_parameter(name).requires_grad_(False)
    return model


def pair(iterate: Weights, finished: Weights) -> Record:
    """A solver's weights, with a mark by which their finished form can be recognised."""
    return {"weights": iterate, "crc32": _crc(finished)}


def iterate_of(checkpoint: Record) -> Record | None:
    """The solver's weights, unless the finished ones have been edited since: the edit must count."""
    iterate = record_in(checkpoint)["iterate"]
    return iterate if iterate and iterate["crc32"] == _crc(model_weights(checkpoint)) else None


def _crc(weights: Weights) -> int:
    return checksum({name: tensor.cpu().contiguous() for name, tensor in weights.items()})


def put_weights(weights: Record, of_model: Weights) -> None:
    """Replace the model's part of a module's weights."""
    weights.update({f"model.{name}": tensor for name, tensor in of_model.items()})
