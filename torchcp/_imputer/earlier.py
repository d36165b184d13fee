"""Pickles of an `Imputer` from before it had kinds, which keep filling as they did."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .frames import Texts


@dataclass(frozen=True)
class _WeightedDistributions:
    members: list[Any]
    weights: NDArray[np.float64]

    def __call__(self, rows: Tensor) -> Tensor:
        fills = np.concatenate([member.fills(rows.numpy()) for member in self.members])
        return torch.from_numpy(np.tensordot(self.weights, fills, 1))


def migrated(state: dict[str, Any]) -> dict[str, Any]:
    """The attributes that an `Imputer` has today, fitted or not."""
    state = {"kinds": None, "effort": "normal"} | state
    if "_members" in state:
        state["_filler"] = _WeightedDistributions(state.pop("_members"), state.pop("_weights"))
        state["_texts"] = Texts(None, None)
    return state
