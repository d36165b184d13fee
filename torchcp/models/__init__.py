"""Modules that hold the parameters of a tensor model and do no training."""

from collections.abc import Sequence
from typing import Any

import torch

from .._base import check_choice
from ._cgtf import CGTF
from ._constraints import Nonnegative as Nonnegative
from ._constraints import checked_nonnegative as checked_nonnegative
from ._coupled import CoupledCP
from ._cp import CP
from ._cpal1 import CPAL1
from ._fitted_loss import fitted_loss as fitted_loss
from ._fitted_loss import known_loss as known_loss
from ._fitted_loss import loss_note as loss_note
from ._fitted_loss import note_loss as note_loss
from ._layer import COVERAGE as COVERAGE
from ._layer import DEVIATIONS as DEVIATIONS
from ._layer import CompletionLayer
from ._layer import Form as Form
from ._layer import LayerParts as LayerParts
from ._layer import hide as hide
from ._layer import neighbours as neighbours
from ._learned import refinement as refinement
from ._learned import set_refinement as set_refinement
from ._learned import set_slice_priors as set_slice_priors
from ._learned import slice_priors as slice_priors
from ._open import Holder as Holder
from ._open import as_entries as as_entries
from ._open import check_formula as check_formula
from ._open import core_of as core_of
from ._open import domain as domain
from ._open import is_stored as is_stored
from ._open import note_data as note_data
from ._open import own_code as own_code
from ._open import own_forward as own_forward
from ._open import predicted as predicted
from ._open import set_domain as set_domain
from ._parts import bias_parameters as bias_parameters
from ._parts import bounded_parameters as bounded_parameters
from ._parts import clip_to_bounds as clip_to_bounds
from ._parts import graph_weights as graph_weights
from ._parts import is_bounded as is_bounded
from ._parts import kernel_factors as kernel_factors
from ._parts import model_copy as model_copy
from ._parts import name_modes as name_modes
from ._parts import reorder as reorder
from ._parts import rescale as rescale
from ._parts import zeroed
from ._ranker import SHORTLIST as SHORTLIST
from ._ranker import Evidence as Evidence
from ._ranker import Histories as Histories
from ._ranker import Links as Links
from ._ranker import Mixer as Mixer
from ._ranker import Ranker
from ._ranker import RankerParts as RankerParts
from ._ranker import ban_history as ban_history
from ._ranker import offered_items as offered_items
from ._sharing import Sharing as Sharing

__all__ = ["CGTF", "CP", "CPAL1", "CompletionLayer", "CoupledCP", "Ranker", "from_description"]

_KINDS: dict[str, Any] = {
    kind.__name__: kind for kind in (CP, CPAL1, CGTF, CoupledCP, CompletionLayer, Ranker)
}


def from_description(
    description: dict[str, Any], *, device: torch.device | str | None = None, dtype: torch.dtype | None = None
) -> Any:
    """A model of the form that `describe` gave, with all parameters zero, ready for `load_state_dict`.

    Examples:
        >>> from_description(CPAL1((4, 3), 2).describe()).shape
        (4, 3)
    """
    options = dict(description)
    kind = options.pop("kind", None)
    check_choice(kind, "kind", _KINDS)
    return zeroed(_KINDS[kind](**options, device="meta", dtype=dtype), device)


def blank_like(model: CP, shape: Sequence[int], rank: int, dtype: torch.dtype | None = None) -> CP:
    """A `CP` of zeros with the model's biases, bounds and device, and by default its dtype."""
    like, form = model.factors[0], {"kind": "CP", "bias": model.bias, "nonnegative": model.nonnegative}
    return from_description(
        form | {"shape": shape, "rank": rank}, device=like.device, dtype=dtype or like.dtype
    )
