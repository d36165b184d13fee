"""The step from a CP model's values to a completion's."""

import json
from dataclasses import dataclass

import torch
from torch import Tensor

from ..data._labels import Labels
from ..models._cp import CP
from .bounds import Bounds
from .censored import Censored
from .claims.pinned import Pinned
from .kinds.coding import Coding
from .predictors import Predictor, SliceMean
from .units import slices_of
from .validation.gaps import GapKinds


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
        return is_unchanged(model, self.kind_of.shape, self.fingerprint)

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


@dataclass(frozen=True)
class CodedBlend:
    """A blend of codes, and the way from those to values of their kinds.

    Attributes:
        blend: It holds the pattern among its predictors, since the model has no factors for further codes.
        usual: The codes of a cell with an id never seen.
        texts: The bytes of `Labels.describe`, with the labels of each column or None.
    """

    blend: Blend
    usual: SliceMean
    coding: Coding
    pinned: Pinned | None
    bounds: Bounds | None
    censored: Censored | None
    texts: Tensor | None

    def suits(self, model: CP) -> bool:
        return self.blend.suits(model)

    def codes(self, cells: Tensor) -> Tensor:
        wide = self.coding.expanded(cells.to(self.usual.means.device))
        return self.blend(wide, self.usual(wide))

    def __call__(self, indices: Tensor, values: Tensor) -> Tensor:
        cells = indices.to(self.usual.means.device)
        codes = self.codes(cells) if self.coding.widens else self.blend(cells, values.to(self.usual.means))
        fills, largest = self.coding.decoded(cells, codes), torch.finfo(values.dtype).max
        fills = fills if self.pinned is None else self.pinned.predicted(cells, fills)
        fills = fills.clamp(-largest, largest).to(values.dtype)
        fills = fills if self.bounds is None else self.bounds.clip(cells, fills)
        return (fills if self.censored is None else self.censored.predicted(cells, fills)).to(values.device)

    def labels(self) -> Labels | None:
        if self.texts is None:
            return None
        return Labels.from_description(json.loads(self.texts.cpu().numpy().tobytes()))


def is_unchanged(model: CP, shape: list[int], earlier: Tensor) -> bool:
    """Whether a model still has an earlier shape and fingerprint, but for its device and rounding."""
    return list(model.shape) == shape and fingerprint(model).to(earlier).allclose(earlier, 1e-6, 0)


def fingerprint(model: CP) -> Tensor:
    return torch.stack(
        [parameter.detach().abs().sum(dtype=torch.float64) for parameter in model.parameters()]
    )
