"""Pairing the components of two CP models, whose order, signs and scaling are arbitrary."""

from collections.abc import Iterable, Sequence

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .arguments import as_floats


def as_factors(factors: Iterable[ArrayLike], name: str) -> list[Tensor]:
    """Finite matrices of one rank, as float64 on the CPU."""
    if not isinstance(factors, Iterable):
        raise TypeError(
            f"{name} must be a sequence of matrices, such as model.factors, got {type(factors).__name__}"
        )
    matrices = [as_floats(factor, name).cpu().double() for factor in factors]
    shapes = [tuple(matrix.shape) for matrix in matrices]
    if not shapes or any(len(shape) != 2 or 0 in shape or shape[1] != shapes[0][1] for shape in shapes):
        raise ValueError(
            f"{name} must hold a matrix of shape (size, rank) for each mode, got shapes {shapes}"
        )
    if not all(matrix.isfinite().all() for matrix in matrices):
        raise ValueError(f"{name} has NaN or infinite entries; check that the fit behind it succeeded")
    return matrices


def component_norms(factors: Sequence[Tensor]) -> Tensor:
    """The Frobenius norm of each rank-one component, shape (R,)."""
    return torch.stack([factor.norm(dim=0) for factor in factors]).prod(0)


def congruence(first: Sequence[Tensor], second: Sequence[Tensor]) -> Tensor:
    """The signed cosine between each component of `first` and each of `second`, shape (R1, R2).

    It is the product over the modes of the cosines between columns, and zero for a zero component.
    """
    sizes = [tuple(len(factor) for factor in factors) for factors in (first, second)]
    if sizes[0] != sizes[1]:
        raise ValueError(f"both models must describe tensors of one shape, got {sizes[0]} and {sizes[1]}")
    cosines = [_unit_columns(a).T @ _unit_columns(b) for a, b in zip(first, second)]
    return torch.stack(cosines).prod(0).clamp(-1, 1)


def best_assignment(scores: Tensor) -> tuple[Tensor, Tensor]:
    """The rows, ascending, and the columns of the one-to-one pairing with the highest total score."""
    from scipy.optimize import linear_sum_assignment  # slow to import, and not needed to fit

    rows, columns = linear_sum_assignment(scores.detach().cpu().numpy(), maximize=True)
    return torch.as_tensor(rows, device=scores.device), torch.as_tensor(columns, device=scores.device)


def _unit_columns(factor: Tensor) -> Tensor:
    norms = factor.norm(dim=0)
    return factor / torch.where(norms > 0, norms, 1)
