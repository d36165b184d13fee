"""Pairing the components of two CP models, whose order, signs and scaling are arbitrary."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from .arguments import as_floats
from .modules import Described

STABLE = 0.9  # the congruence at which a component counts as found again


def as_factors(factors: Any, name: str) -> list[Tensor]:
    """Finite matrices of one rank, or those of a model, as float64 on the CPU."""
    if isinstance(factors, Described):
        factors = factors.comparable_factors()
    if not isinstance(factors, Iterable):
        raise TypeError(
            f"{name} must be a model, or a sequence of matrices such as model.factors, "
            f"got {type(factors).__name__}"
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


def aligned(reference: Sequence[Tensor], other: Sequence[Tensor]) -> list[Tensor]:
    """The other's factors in the reference's order and signs, with its shares of each component's scale.

    They describe the same tensor as before. Surplus components come last, and lacking ones are zero.
    """
    rank = reference[0].shape[1]
    padded = [torch.nn.functional.pad(factor, (0, max(rank - factor.shape[1], 0))) for factor in other]
    partners = best_assignment(congruence(reference, padded).abs())[1].tolist()
    surplus = [column for column in range(padded[0].shape[1]) if column not in partners]
    paired = [factor[:, partners] for factor in padded]

    cosines = torch.stack([(_unit_columns(a) * _unit_columns(b)).sum(0) for a, b in zip(reference, paired)])
    signs = 1 - 2 * (cosines < 0).to(cosines.dtype)
    # Signs change in pairs, so an odd one out stays in the mode that is least alike.
    least = cosines.abs().argmin(0, keepdim=True)
    signs.scatter_(0, least, signs.gather(0, least) * signs.prod(0))
    ratios = torch.stack([a.norm(dim=0) / b.norm(dim=0) for a, b in zip(reference, paired)])
    scales = signs * ratios / ratios.log().mean(0).exp()
    scales = scales.where(scales.isfinite().all(0), 1)  # a zero component has no scale to share
    return [torch.cat([a * scale, b[:, surplus]], 1) for a, scale, b in zip(paired, scales, padded)]


def _unit_columns(factor: Tensor) -> Tensor:
    norms = factor.norm(dim=0)
    return factor / torch.where(norms > 0, norms, 1)
