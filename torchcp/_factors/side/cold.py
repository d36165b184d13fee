"""Slices without entries: the typical row, and the regression on features and links."""

import math

import torch
from torch import Tensor

from ..._problem.block import biased_rows
from ..._problem.problem import Problem
from ...losses._squares import cross_gram
from ...models._parts import bias_parameters
from ...optim._sampling.regression import gram_matrix
from ..scales import Scales

_RIDGES = [10 ** (power / 2) for power in range(-10, 5)]  # as shares of the covariates' sum of squares
_ROUNDING = 1e-6


def mean_row(problem: Problem, mode: int) -> Tensor:
    """The mean of the rows that have entries."""
    known = problem.entries.counts(mode).sign()
    return known @ biased_rows(problem.model, mode) / known.sum()


def new_row(problem: Problem, mode: int) -> Tensor:
    """The best guess at the row of a new slice, in which busy slices weigh as much as they have entries.

    For the main modes of ratings it is fitted to all entries, as if they were one slice's.
    """
    model, entries = problem.model, problem.entries
    counts = [entries.counts(n) for n in range(len(model.shape))]
    means = [count @ biased_rows(model, n) / count.sum() for n, count in enumerate(counts)]
    context = problem.penalty.context
    if not problem.regressed or mode in context:
        return means[mode]
    (partner,) = set(Scales(problem).modes) - {mode}
    design = biased_rows(model, partner)
    shifts = design[:, -1] + sum(means[n][-1] for n in context)
    design[:, :-1] *= math.prod(means[n][:-1] for n in context)
    design[:, -1] = 1
    weights, sums = entries.sums(partner, float(bias_parameters(model)[-1]))
    slope = design.T @ (sums - weights * (shifts + design @ means[mode]))
    gram = gram_matrix(design * weights.sqrt()[:, None])
    units = gram.diagonal().rsqrt().nan_to_num(0, 0)
    inverse = torch.linalg.pinv(gram * units * units[:, None], rtol=_ROUNDING, hermitian=True)
    return means[mode] + (units * (inverse @ (units * slope.cpu()))).to(slope)


def new_share(counts: Tensor) -> float:
    """Of the entries that the empty slices will get, the share of the new ones beside the rare ones.

    By Good and Turing's estimate, the rare ones will get as many entries as there are slices with just one.
    """
    singles, empty = float((counts == 1).sum()), float((counts == 0).sum())
    new = empty * float(counts.sum()) / (len(counts) - empty)
    return new / (new + singles or 1)


def typical_row(problem: Problem, mode: int) -> Tensor:
    """The best guess at the row of a slice without entries, which is either new or merely rare."""
    rare, share = mean_row(problem, mode), new_share(problem.entries.counts(mode))
    return rare.lerp(new_row(problem, mode), share) if share else rare


def centre_factors(problem: Problem) -> None:
    """Move the typical row of each of the two main modes into the other's biases.

    No prediction of a matrix changes. With context modes, predictions change as far as those vary.
    """
    model, pair = problem.model, Scales(problem).modes
    assert model.biases is not None
    context = math.prod(mean_row(problem, mode)[:-1] for mode in problem.penalty.context)
    for mode, other in (pair, pair[::-1]):
        row = typical_row(problem, mode)[:-1]
        model.biases[other].add_(model.factors[other] @ (context * row))
        model.factors[mode].sub_(row)


def centre_biases(problem: Problem) -> None:
    """Move each mode's typical bias into the offset, which is what an id never seen gets."""
    *biases, offset = bias_parameters(problem.model)
    for mode, bias in enumerate(biases):
        typical = typical_row(problem, mode)[-1]
        bias.sub_(typical)
        offset.add_(typical)


def cold_slopes(covariates: Tensor, rows: Tensor, counts: Tensor) -> Tensor:
    """A ridge regression of each column of the rows, with the ridge that has the lowest leave-one-out error.

    Slices weigh as the roots of their counts, for the rows of busy ones are better known.
    """
    known = counts > 0
    weights = (counts[known].sqrt() / counts.sqrt().sum())[:, None]
    design, targets = (
        (part[known] - weights.T @ part[known]) * weights.sqrt() for part in (covariates, rows)
    )
    squares, basis = (part.to(rows) for part in torch.linalg.eigh(gram_matrix(design)))
    design = design @ basis
    sums, slopes = cross_gram([design], [targets]), rows.new_zeros(design.shape[1], rows.shape[1])
    lowest = (targets / (1 - weights)).square().sum(0)
    for ridge in _RIDGES if squares.any() else []:
        gains = 1 / (squares.clamp(min=0) + ridge * squares.sum())[:, None]
        errors = (
            ((targets - design @ (gains * sums)) / (1 - weights - design.square() @ gains)).square().sum(0)
        )
        slopes, lowest = (gains * sums).where(errors < lowest, slopes), errors.fmin(lowest)
    return basis @ slopes
