"""Saved models: safetensors, with a versioned description and no code.

Version 1 holds the model's parameters and labels. Version 2 adds, under "completion", what a completion mixes
into the model's predictions. Version 3 adds, under "slice_priors", what a fit learned from side information.
Version 4 allows a list of modes as the model's "nonnegative", "l1" among the fit's penalties, censored
cells in a completion, and the kind "CoupledCP". Version 5 adds the kinds "CompletionLayer" and "Ranker",
and "SoftmaxLoss" as the fit's loss. Version 6 adds kinds of value to a completion. Version 7 allows a
"link" in the fit's loss, and adds "loss", to a Ranker its times, repeats, users' features and network, to a
layer its graphs, cycles and forecaster, and under "completion_error_bars" a completion's intervals.
It also adds the kinds "Tucker" and "PARAFAC2", and allows "absent" in the fit's loss.
Every model is written in the latest version.
"""

import json
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from .._base.modules import Described, rewiring
from .._base.records import Record
from .._base.warnings import FitWarning, warn
from .._completion.blend import Blend, CodedBlend
from .._completion.result import Completion
from .._completion.saved import describe, rebuild
from .._completion.uncertainty import Uncertainty
from .._layer.layer import CompletionLayer
from .._ranker.ranker import Ranker
from ..data._labels import Labels
from ..models import from_description
from ..models._coupled import CoupledCP
from ..models._cp import CP
from ..models._decomposition import Decomposition
from ..models._plain import core_of, domain, own_code
from ..models._record import record_of, restore
from ._contents import PathLike, ReadError
from ._files import atomic, reading

FORMAT_VERSION = 7
_KEY = "torchcp"
_COMPLETION, _PRIORS = "completion", "slice_priors"
_BARS = "completion_error_bars"
_LABELS = "labels"  # a tensor of JSON bytes: the labels of a long mode would outgrow the file's header


def save(
    model: Completion | CP | CoupledCP | Decomposition | CompletionLayer | Ranker, path: PathLike
) -> None:
    """Save any of the package's models with its labels. An old file is replaced whole or not at all.

    A `Completion` is saved as its `average`, whose `predict` and `interval` are the completion's.

    Examples:
        >>> path = getfixture("tmp_path") / "model.safetensors"
        >>> save(CP((4, 3), rank=2), path)
        >>> load(path).shape
        (4, 3)
    """
    model = model.average if isinstance(model, Completion) else model
    if not isinstance(model, Described):
        raise TypeError(f"save takes a model, such as a CP, and then a path, got {type(model).__name__}")
    tensors = {name: tensor.to("cpu", copy=True).contiguous() for name, tensor in model.state_dict().items()}
    blank = _blank(model.describe(), tensors)
    if type(blank) is not type(model) or _shapes(blank.state_dict()) != _shapes(tensors):
        raise TypeError(
            f"load could not rebuild this {type(model).__name__}, which is a subclass or has altered "
            "parameters; save its state_dict() instead"
        )
    cause = rewiring(model) if core_of(model) is None else own_code(model)
    if cause:
        warn(f"the model has {cause}, which a file cannot hold; add that again after load", FitWarning)
    labels = domain(model)[1]
    if labels is not None:
        labels.check(model.labelled_sizes())
        text = json.dumps(labels.describe(), separators=(",", ":"))
        tensors[_LABELS] = torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8)
    description = {"version": FORMAT_VERSION, **record_of(model)}
    description[_PRIORS] = _packed(description.get(_PRIORS), tensors)
    blend = getattr(model, "refinement", None)
    if blend is not None:
        description[_COMPLETION] = describe(blend, _COMPLETION, tensors)
    bars = getattr(model, "error_bars", None)
    if bars is not None and bars.suits(model):
        description[_BARS] = describe(
            bars.error_bars if isinstance(bars, Uncertainty) else bars, _BARS, tensors
        )
    description["crc32"] = checksum(tensors)
    with atomic(path) as file:
        file.write(safetensors.torch.save(tensors, {_KEY: json.dumps(description)}))


def load(path: PathLike, *, device: torch.device | str = "cpu") -> Any:
    """The model that `save` wrote, with the same dtype, bits and labels. No code in the file is run.

    A `CompletionLayer` comes back in eval mode.

    Raises:
        ReadError: The file is damaged, is not a saved model, or is in a newer format.

    Examples:
        >>> import pathlib, tempfile
        >>> from torchcp import CP
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save(CP((4, 3), rank=2), path := pathlib.Path(folder, "model.safetensors"))
        ...     load(path).rank
        2
    """
    path = Path(path).expanduser()
    path.open("rb").close()  # for the operating system's own words on a path that cannot be read
    with reading(path, "a saved torchcp model"), safetensors.safe_open(path, "pt") as file:
        description = _description(path, file.metadata() or {})
        tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        if checksum(tensors) != description["crc32"]:
            raise ValueError("its checksum differs")
        text = tensors.pop(_LABELS, None)
        parts = {name: tensors.pop(name).to(device) for name in list(tensors) if name.startswith(_COMPLETION)}
        description[_PRIORS] = _unpacked(description.get(_PRIORS), tensors)
        model = _blank(description["model"], tensors)
        if not _shapes(tensors).items() <= _shapes(model.state_dict()).items():
            raise ValueError("its tensors do not match its description")
        model.load_state_dict(tensors, assign=True)
        labels = None
        if text is not None:
            labels = Labels.from_description(json.loads(text.numpy().tobytes()))
            labels.check(model.labelled_sizes())
        restore(model, description, labels)
        if _COMPLETION in description:
            blend = rebuild(description[_COMPLETION], parts)
            if not (isinstance(blend, Blend | CodedBlend) and blend.suits(model)):
                raise ValueError("its completion belongs to another model")
            model.refinement = blend
        if _BARS in description:
            model.error_bars = rebuild(description[_BARS], parts)
    return model.to(device).train(core_of(model) is not None)


def _blank(description: Record, tensors: Mapping[str, Tensor]) -> Any:
    """The model on the meta device, where a description that asks for too much costs nothing."""
    model = from_description(description, device="meta")
    model.size_like(tensors)
    return model


def _packed(part: Any, tensors: dict[str, Tensor]) -> Any:
    """Nested lists and dicts as JSON data, in which a tensor is {"tensor": its name among `tensors`}."""
    if isinstance(part, Tensor):
        tensors[name := f"{_PRIORS}.{len(tensors)}"] = part.to("cpu", copy=True).contiguous()
        return {"tensor": name}
    if isinstance(part, dict):
        return {key: _packed(item, tensors) for key, item in part.items()}
    return [_packed(item, tensors) for item in part] if isinstance(part, list) else part


def _unpacked(part: Any, tensors: dict[str, Tensor]) -> Any:
    """The inverse of `_packed`, which takes its tensors out of `tensors`."""
    if isinstance(part, dict):
        return (
            tensors.pop(part["tensor"])
            if "tensor" in part
            else {k: _unpacked(v, tensors) for k, v in part.items()}
        )
    return [_unpacked(item, tensors) for item in part] if isinstance(part, list) else part


def _description(path: Path, metadata: Mapping[str, str]) -> Record:
    if _KEY not in metadata:
        raise ReadError(f"{path}: a safetensors file, but not one that torchcp.save wrote")
    description = json.loads(metadata[_KEY])
    if description["version"] > FORMAT_VERSION:
        raise ReadError(
            f"{path}: saved in format version {description['version']}, which is newer than the version "
            f"{FORMAT_VERSION} that this torchcp reads; upgrade torchcp"
        )
    return description


def _shapes(tensors: Mapping[str, Tensor]) -> dict[str, torch.Size]:
    return {name: tensor.shape for name, tensor in tensors.items()}


def checksum(tensors: Mapping[str, Tensor]) -> int:
    total = 0
    for name in sorted(name for name in tensors if tensors[name].numel()):
        total = zlib.crc32(tensors[name].reshape(-1).view(torch.uint8).numpy().data, total)
    return total
