"""The step from a CP model's values to a completion's, and its form in a saved model."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._base import check_choice
from ..models import CP
from .bounds import Bounds
from .censored import Censored
from .fibers import Fibers
from .gaps import GapKinds
from .predictors import Factors, Interpolation, Predictor, SliceMean, Table
from .units import Units, slices_of


@dataclass(frozen=True)
class Blend:
    """A weighted mean of a model's values and of other predictors, within bounds.

    Attributes:
        weights: Shape (kinds of gap, slices of `mode`, 1 + predictors); the first is the model's.
        fingerprint: Of the model's parameters, to tell when they have been trained further.
    """

    predictors: list[Predictor]
    weights: Tensor
    kind_of: GapKinds
    mode: int | None
    bounds: Bounds | None
    fingerprint: Tensor

    def suits(self, model: CP) -> bool:
        """Whether the model is still the one that this was made for, but for its device and rounding."""
        same_shape = list(model.shape) == self.kind_of.shape
        return same_shape and fingerprint(model).to(self.fingerprint).allclose(self.fingerprint, 1e-6, 0)

    def __call__(self, indices: Tensor, values: Tensor) -> Tensor:
        """For (Q, N) indices and the model's values there. An entry with an index of -1 is only bounded."""
        indices = indices.to(self.weights.device)
        seen, indices, own = (indices >= 0).all(1), indices.clamp(min=0), values.to(self.weights)
        weights = self.weights[self.kind_of(indices), slices_of(indices, self.mode)]
        mixed = weights[:, 0] * own
        for weight, predictor in zip(weights.unbind(1)[1:], self.predictors):
            mixed += weight * predictor(indices)
        largest = torch.finfo(values.dtype).max
        mixed = mixed.where(seen, own).clamp(-largest, largest).to(values.dtype)
        return (mixed if self.bounds is None else self.bounds.clip(indices, mixed)).to(values.device)


@dataclass(frozen=True)
class CensoredBlend(Blend):
    """A blend in which censored cells have fills of their own."""

    censored: Censored

    def __call__(self, indices: Tensor, values: Tensor) -> Tensor:
        return self.censored.predicted(indices, super().__call__(indices, values))


def fingerprint(model: CP) -> Tensor:
    return torch.stack(
        [parameter.detach().abs().sum(dtype=torch.float64) for parameter in model.parameters()]
    )


# These names and their fields are part of the format of saved models.
_PARTS: dict[str, Any] = {
    part.__name__: part
    for part in (Blend, Bounds, Factors, Fibers, GapKinds, Interpolation, SliceMean, Table, Units)
} | {part.__name__: part for part in (Censored, CensoredBlend)}


def describe(part: Any, name: str, tensors: dict[str, Tensor]) -> Any:
    """A blend as JSON data. Its tensors go into `tensors`, under names that begin with `name`."""
    if isinstance(part, Tensor):
        tensors[name] = part.to("cpu", copy=True).contiguous()
        return name
    if isinstance(part, list):
        return [describe(item, f"{name}.{place}", tensors) for place, item in enumerate(part)]
    if dataclasses.is_dataclass(part):
        fields = {key: describe(item, f"{name}.{key}", tensors) for key, item in vars(part).items()}
        return {"part": type(part).__name__, **fields}
    return part


def rebuild(description: Any, tensors: Mapping[str, Tensor]) -> Any:
    """The inverse of `describe`."""
    if isinstance(description, str):
        return tensors[description]
    if isinstance(description, list):
        return [rebuild(item, tensors) for item in description]
    if isinstance(description, dict):
        check_choice(description.get("part"), "each part of a completion", _PARTS)
        fields = {key: rebuild(item, tensors) for key, item in description.items() if key != "part"}
        return _PARTS[description["part"]](**fields)
    return description
