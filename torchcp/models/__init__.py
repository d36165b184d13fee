"""Modules that hold the parameters of a tensor model and do no training."""

import sys
from typing import Any

import torch

from .._base.arguments import check_choice
from .._layer.layer import CompletionLayer
from .._ranker.ranker import Ranker
from ._cgtf import CGTF
from ._coupled import CoupledCP
from ._cp import CP
from ._cpal1 import CPAL1
from ._parafac2 import PARAFAC2
from ._parts import zeroed
from ._tucker import Tucker

__all__ = [
    "CGTF",
    "CP",
    "CPAL1",
    "PARAFAC2",
    "CompletionLayer",
    "CoupledCP",
    "Ranker",
    "Tucker",
    "from_description",
]

_KINDS: dict[str, Any] = {
    kind.__name__: kind for kind in (CP, CPAL1, CGTF, CoupledCP, Tucker, PARAFAC2, CompletionLayer, Ranker)
}

# Pickles of a whole layer or ranker name these modules as they were called when they lay in this package.
_MOVED = ("torchcp._layer", "torchcp._ranker")
sys.modules.update(
    {
        name.replace("torchcp", __name__, 1): each
        for name, each in list(sys.modules.items())
        if name.startswith(_MOVED)
    }
)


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
