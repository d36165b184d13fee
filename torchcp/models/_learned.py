"""What a fit leaves in a model beside its parameters. On a public class, plain names would be released."""

# ruff: noqa: SLF001

from collections.abc import Sequence
from typing import Any

from ._coupled import CoupledCP
from ._cp import CP, Refinement


def slice_priors(model: CP | CoupledCP) -> Sequence[Any] | None:
    """For each mode, what the fit learned from side information."""
    return model._slice_priors if isinstance(model, CP) else None


def set_slice_priors(model: CP | CoupledCP, priors: Sequence[Any] | None) -> None:
    if isinstance(model, CP):
        model._slice_priors = priors


def refinement(model: CP | CoupledCP) -> Refinement | None:
    """What a completion adds to the model's values, unless the parameters have changed since."""
    return model._valid_blend() if isinstance(model, CP) else None


def set_refinement(model: CP, blend: Refinement | None) -> None:
    model._blend = blend
