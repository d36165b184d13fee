"""Scores of a fit against the truth, which always comes first.

Tensors and NumPy arrays are accepted, and the arithmetic is in float64. An entry whose true value is
NaN or masked is unknown, and is not scored.
"""

import math
from collections.abc import Iterable

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from ._base.matching import aligned, as_factors, best_assignment, component_norms, congruence
from .data._observations import known_cells

__all__ = ["align", "factor_match_score", "nmse", "rmse", "tensor_completion_score"]


Factors = nn.Module | Iterable[ArrayLike]


def factor_match_score(true_factors: Factors, factors: Factors) -> float:
    """How well the components were recovered, from 0 to 1 (Acar, Dunlavy, Kolda and Mørup, formula 9).

    A true component and an estimated one, of norms `w` and `v`, score
    `(1 - |w - v| / max(w, v)) * prod_n |cos(a_n, b_n)|`, where `a_n` and `b_n` are their columns in mode
    `n`. The result is the mean over the true components under the best one-to-one pairing. Surplus
    estimated components are ignored, a true one left without a partner scores 0, and a true one that is
    zero does not count.

    Args:
        true_factors: A model, or a matrix of shape (I_n, R) for each mode.
        factors: Likewise, of any rank.

    Examples:
        >>> a, b = torch.eye(3)[:, :2], torch.eye(2)
        >>> factor_match_score([a, b], [-2 * a.flip(1), -b.flip(1) / 2])
        1.0
        >>> factor_match_score([a, b], [a[:, :1], b[:, :1]])
        0.5
    """
    true, estimate = as_factors(true_factors, "true_factors"), as_factors(factors, "factors")
    cosines = congruence(true, estimate).abs()
    true_norms, norms = component_norms(true)[:, None], component_norms(estimate)
    larger = torch.maximum(true_norms, norms)
    scores = cosines * torch.minimum(true_norms, norms) / torch.where(larger > 0, larger, 1)
    return float(scores[best_assignment(scores)].sum()) / max(1, int(true_norms.count_nonzero()))


def align(reference: Factors, other: Factors) -> list[Tensor]:
    """The factors of `other`, made comparable with those of `reference` element by element.

    Each may be a model or a list of factors. Components are paired by their cosines. Each then gets its
    partner's place and signs, and shares its scale among the modes as its partner does. So the result
    describes the same tensor as `other`. Surplus components come last, and lacking ones are zero.

    Examples:
        >>> a, b = torch.eye(2), torch.ones(1, 2)
        >>> [factor.abs().tolist() for factor in align([a, b], [-2 * a.flip(1), -b / 2])]
        [[[1.0, 0.0], [0.0, 1.0]], [[1.0, 1.0]]]
    """
    return aligned(as_factors(reference, "reference"), as_factors(other, "other"))


def tensor_completion_score(true: ArrayLike, estimate: ArrayLike, mask: ArrayLike | None = None) -> float:
    """The relative error `|true - estimate| / |true|` over the entries hidden from the fit; 0 is best.

    Args:
        true: The true values, of any shape.
        estimate: The predicted values, of the same shape.
        mask: True where the fit knew the entry; the rest are scored. Without it, all are scored.

    Examples:
        >>> tensor_completion_score([1.0, 3.0, 4.0], [9.0, 3.0, 3.0], mask=[True, False, False])
        0.2
    """
    true, error = _errors(true, estimate, mask)
    if not true.any():
        raise ValueError("all scored true values are zero, so a relative error is undefined; use rmse")
    return _root_mean_square(error) / _root_mean_square(true)


def nmse(true: ArrayLike, estimate: ArrayLike) -> float:
    """The normalised mean squared error, `sum((true - estimate)^2) / sum(true^2)`.

    Examples:
        >>> nmse([2.0, 2.0], [1.0, 3.0])
        0.25
    """
    score = tensor_completion_score(true, estimate)
    return score * score


def rmse(true: ArrayLike, estimate: ArrayLike) -> float:
    """The root mean squared error, `sqrt(mean((true - estimate)^2))`.

    Examples:
        >>> rmse([1.0, 5.0], [3.0, 3.0])
        2.0
    """
    return _root_mean_square(_errors(true, estimate, None)[1])


def _errors(true: ArrayLike, estimate: ArrayLike, mask: ArrayLike | None) -> tuple[Tensor, Tensor]:
    """The true values to score, and the errors in them."""
    values, scored = known_cells(true, None, "true")
    if mask is not None:
        scored &= ~known_cells(true, mask, "true")[1]
    estimate, estimated = known_cells(estimate, None, "estimate")
    if estimate.shape != values.shape:
        raise ValueError(
            f"true and estimate must have one shape, got {tuple(values.shape)} and {tuple(estimate.shape)}"
        )
    if not scored.any():
        raise ValueError("no entry is left to score: each is NaN in true, or marked as known (True) in mask")
    scored = scored.cpu()
    values, estimate = values.cpu()[scored].double(), estimate.cpu()[scored].double()
    if values.isinf().any():
        raise ValueError("true has infinite values; correct them, or set them to NaN to leave them out")
    if estimate.isinf().any() or not estimated.cpu()[scored].all():
        raise ValueError(
            "estimate is NaN, masked or infinite at scored entries; check that the fit succeeded"
        )
    return values, values - estimate


def _root_mean_square(values: Tensor) -> float:
    largest = float(values.abs().max())  # dividing by it keeps the squares in range
    return largest * math.sqrt((values / largest).square().mean()) if 0 < largest < math.inf else largest
