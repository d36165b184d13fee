"""The parts of a model, as kernels and solvers need them."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

if TYPE_CHECKING:
    from ._coupled import CoupledCP
    from ._cp import CP


def kernel_factors(model: "CP", first: int = 0) -> list[Tensor]:
    """The whole model as factors of a CP model without biases, which is what kernels see.

    A mode's bias is one more component, with ones in the other modes. That of mode `first` comes
    directly after the true components, so that all that this mode may change is side by side.
    """
    factors = list(model.factors)
    if model.biases is None:
        return factors
    order, columns = len(factors), []
    for mode, (factor, bias) in enumerate(zip(factors, model.biases)):
        place = (mode - first) % order
        own = bias + model.offset if place == order - 1 else bias
        before, after = (factor.new_ones(factor.shape[0], count) for count in (place, order - 1 - place))
        columns.append(torch.cat([factor, before, own[:, None], after], dim=1))
    return columns


def bias_parameters(model: "CP") -> list[Tensor]:
    """Each mode's biases and then the offset, or nothing."""
    return [] if model.biases is None or model.offset is None else [*model.biases, model.offset]


def is_bounded(model: "CP | CoupledCP", mode: int) -> bool:
    """Whether a mode's factor is kept at or above zero."""
    return mode in model.nonnegative if isinstance(model.nonnegative, tuple) else bool(model.nonnegative)
