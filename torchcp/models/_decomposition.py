"""What the decompositions other than CP share."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._base.arguments import as_indices, check_shape
from .._base.matching import component_norms
from .._base.modules import Described, without_gradients
from .._base.precision import wide
from .._kernels.bounds import checked
from ..data._labels import Labels
from ._plain import asked


class Decomposition(Described):
    """A model of a tensor with a factor for each mode, and no biases."""

    factors: nn.ParameterList
    bias = False
    biases = None
    refinement = None

    def __init__(self, shape: Sequence[int]) -> None:
        super().__init__()
        self.shape = check_shape(shape)
        self.labels: Labels | None = None

    def forward(self, indices: Any) -> Tensor:
        """The entries at zero-based coordinates: (..., N) -> (...)."""
        indices = as_indices(indices, len(self.shape)).to(self.factors[0].device)
        columns = checked(indices.reshape(-1, len(self.shape)), self._tables()).long().unbind(1)
        return self._entries(columns).reshape(indices.shape[:-1])

    @without_gradients
    def predict(self, indices: Any) -> Tensor:
        """Like calling the model, without gradients and in bounded memory."""
        indices = as_indices(indices, len(self.shape))
        return asked(self, indices.reshape(-1, len(self.shape))).view(indices.shape[:-1])

    def to_dense(self) -> Tensor:
        """The full tensor, differentiable. A size that cannot fit in memory is refused."""
        raise NotImplementedError

    def loadings(self) -> list[Tensor]:
        """For each mode its (I, R) factor, or one for each slice of the first mode."""
        return list(self.factors)

    def strengths(self) -> list[Tensor]:
        """For each mode, the norm of the part of the tensor that each of its columns stands for."""
        raise NotImplementedError

    def labelled_sizes(self) -> list[int]:
        return list(self.shape)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self.describe().items() if name != "kind")

    def _tables(self) -> list[Tensor]:
        """For each mode, a tensor with a row for each of its slices."""
        return list(self.factors)

    def _entries(self, columns: Sequence[Tensor]) -> Tensor:
        raise NotImplementedError


def loadings(model: Any) -> list[Tensor]:
    """As `Decomposition.loadings`, for a CP model too."""
    return model.loadings() if isinstance(model, Decomposition) else list(model.factors)


def strengths(model: Any) -> list[Tensor]:
    """As `Decomposition.strengths`, for a CP model too."""
    if isinstance(model, Decomposition):
        return model.strengths()
    return [component_norms([wide(factor) for factor in model.factors])] * len(model.factors)


def nearest_orthonormal(matrices: Tensor) -> Tensor:
    """The polar factor of each (J, R) matrix of full rank. Rows of zeros stay zero."""
    widened = wide(matrices)
    squares, axes = torch.linalg.eigh(widened.mT @ widened)
    roots = squares.rsqrt().where(squares > 0, 0)
    return (widened @ (axes * roots[..., None, :] @ axes.mT)).to(matrices.dtype)
