"""A completion's blend and its error bars as JSON data and tensors."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from .._base.arguments import check_choice
from .blend import Blend, CensoredBlend, CodedBlend
from .bounds import Bounds
from .censored import Censored
from .claims.pinned import Pinned
from .error_bars import Calibration, Decoder, Deviations, ErrorBars
from .kinds.coding import Coding, WideGapKinds
from .kinds.forms import Angle, Category, Number, TwoValued, Whole, Zeros
from .predictors import Factors, Interpolation, SliceMean, Table
from .sampler import Posterior
from .units import Units
from .validation.fibers import Fibers
from .validation.gaps import GapKinds

# The format of saved models: each part's name, its class, and the names of that class's fields in their
# order. Classes and fields may be renamed, but these strings may never change.
_PARTS: dict[str, tuple[type, str]] = {
    "Blend": (Blend, "predictors weights kind_of mode bounds fingerprint"),
    "Bounds": (Bounds, "low high"),
    "Censored": (Censored, "shape keys means centres scales ends"),
    "CensoredBlend": (CensoredBlend, "predictors weights kind_of mode bounds fingerprint censored"),
    "Factors": (Factors, "factors"),
    "Fibers": (Fibers, "shape mode keys values"),
    "GapKinds": (GapKinds, "shape modes known"),
    "Interpolation": (Interpolation, "fibers otherwise"),
    "SliceMean": (SliceMean, "mode means"),
    "Table": (Table, "values units"),
    "Units": (Units, "mode centres scales"),
    # From version 6:
    "Angle": (Angle, "origin turn"),
    "Category": (Category, "levels book"),
    "CodedBlend": (CodedBlend, "blend usual coding meters bounds censored texts"),
    "Coding": (Coding, "mode forms form_of firsts variables"),
    "Meters": (Pinned, "shape keys fills low high runs places"),
    "Number": (Number, ""),
    "TwoValued": (TwoValued, "levels"),
    "Whole": (Whole, ""),
    "WideGapKinds": (WideGapKinds, "shape modes known mode variables"),
    "Zeros": (Zeros, "thresholds"),
    # From version 7:
    "Calibration": (Calibration, "deviations scores kinds slices kind_of unknown widest strata"),
    "Decoder": (Decoder, "coding bounds censored"),
    "Deviations": (Deviations, "posterior field_variances field_shares units"),
    "ErrorBars": (ErrorBars, "calibration decoder fingerprint"),
    "Posterior": (Posterior, "mean draws variance levels"),
}
_NAMES = {part: name for name, (part, _) in _PARTS.items()}


def describe(part: object, name: str, tensors: dict[str, Tensor]) -> Any:
    """A blend as JSON data. Its tensors go into `tensors`, under names that begin with `name`."""
    if isinstance(part, Tensor):
        tensors[name] = part.to("cpu", copy=True).contiguous()
        return name
    if isinstance(part, list):
        return [describe(item, f"{name}.{place}", tensors) for place, item in enumerate(part)]
    if part is None or isinstance(part, int | float):
        return part
    fields = zip(_PARTS[_NAMES[type(part)]][1].split(), vars(part).values(), strict=True)
    return {"part": _NAMES[type(part)]} | {
        key: describe(item, f"{name}.{key}", tensors) for key, item in fields
    }


def rebuild(description: Any, tensors: Mapping[str, Tensor]) -> Any:
    """The inverse of `describe`."""
    if isinstance(description, str):
        return tensors[description]
    if isinstance(description, list):
        return [rebuild(item, tensors) for item in description]
    if isinstance(description, dict):
        check_choice(description.get("part"), "each part of a completion", _PARTS)
        part, fields = _PARTS[description["part"]]
        return part(*(rebuild(description[key], tensors) for key in fields.split()))
    return description
