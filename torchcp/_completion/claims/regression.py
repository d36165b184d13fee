"""The search for columns that the others give all but exactly, in a table with gaps."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

# Errors are in deviations of the column that is predicted.
_TIGHT = 0.1
_ROUNDING_ERRORS = 2.0  # within which a relation must hold
_GAIN = 0.3  # the most that a relation's error may be, beside that of a fill which it gives
_CHANCE = 0.05  # that any set of as many columns fits so well
_MOST_FAILURES = 6  # among the columns that the others seem to give best
_LEAST_EIGENVALUE = 0.03  # correlations over different rows cannot show less
_MOST_TERMS = 40
_SPARE_ROWS = 2
_SIGNIFICANT = 4.0  # standard errors of a coefficient
_EXCEPTIONS = 0.02  # the share of the rows that may not add up
_LEFT_OUT, _ELSEWHERE = 5, 10.0  # slices, and the factor by which a relation may miss more in them
_FEW_ROWS = 8  # with which a ratio may be known better than a line
EXACT = 1e-6  # an error that single precision may cause
_SINGLE_PRECISION = 1e-5  # the same, with room for values that are large beside their spread
_SINGULAR = 1e-14  # of the largest eigenvalue


class Relation(NamedTuple):
    """row @ coefficients = offset, with `error` as the root mean square on rows that the fit has not seen."""

    coefficients: Array
    offset: float
    error: float


class Scales(NamedTuple):
    """For each column, in its deviations: its 0, the error of its fills, and its finest step."""

    zeros: Array
    errors: Array
    steps: Array


class _Fit(NamedTuple):
    slopes: Array
    intercept: float
    misses: Array

    @property
    def error(self) -> float:
        return float(np.sqrt(np.mean(self.misses**2)))


def exact_relations(rows: Array, scales: Scales) -> Iterator[Relation]:
    """Independent relations among standardised columns that hold to rounding, and that the fills miss."""
    free = np.count_nonzero(np.nan_to_num(rows), axis=0) > 0
    if free.sum() < 2:
        return
    precision = np.zeros((len(free), len(free)))
    precision[np.ix_(free, free)] = _precision(rows[:, free])
    failures = 0
    for target in np.argsort(-precision.diagonal(), kind="stable")[: free.sum()]:
        free[target] = False
        nearest = np.argsort(-abs(precision[target]), kind="stable")
        relation = _relation(rows, scales, target, nearest[free[nearest]][:_MOST_TERMS])
        if relation is not None:
            yield relation
            continue
        free[target] = True
        failures += 1
        if failures == _MOST_FAILURES:
            return


def carries_over(relation: Relation, rows: Array, slices: NDArray[np.intp], *, alike: bool) -> bool:
    """Whether the relation is shown in all `slices` that the rows lie in, or holds in one that is left out.

    A series of low rank has exact relations of its own, which say nothing of another series. Slices that are
    not `alike` never speak for each other: counts add up to a total, and rates do not.
    """
    heaviest_first = np.argsort(-abs(relation.coefficients))
    table = rows[:, heaviest_first[: np.count_nonzero(relation.coefficients)]]
    complete = ~np.isnan(table).any(1)
    shown = np.unique(slices[complete])
    if len(shown) == len(np.unique(slices)):
        return True
    if len(shown) == 1 or not alike:
        return False
    errors = []
    for each in shown[:_LEFT_OUT]:
        fit, left_out = _fitted(table[complete & (slices != each)]), table[complete & (slices == each)]
        errors.append(np.median(abs(left_out[:, 0] - left_out[:, 1:] @ fit.slopes - fit.intercept)))
    return bool(np.median(errors) <= _ELSEWHERE * max(relation.error, _SINGLE_PRECISION))


def _precision(rows: Array) -> Array:
    """The inverse covariance: of the complete rows if they are enough, or else of each pair's own rows."""
    complete = _complete(rows)
    if len(complete) > rows.shape[1] + _SPARE_ROWS:
        covariance = np.cov(complete.T)
        least = EXACT
    else:
        known = (~np.isnan(rows)).astype(float)
        covariance = np.nan_to_num(rows.T) @ np.nan_to_num(rows) / np.maximum(known.T @ known, 1)
        least = _LEAST_EIGENVALUE
    eigenvalues, vectors = np.linalg.eigh(covariance)
    return vectors / np.maximum(eigenvalues, least) @ vectors.T


def _relation(rows: Array, scales: Scales, target: int, terms: NDArray[np.intp]) -> Relation | None:
    """Take as many of the terms as leave enough complete rows, and then drop those that add nothing."""
    complete = np.logical_and.accumulate(~np.isnan(rows[:, [target, *terms]]), 1).sum(0)[1:]
    if not len(terms) or complete[0] < 2:
        return None
    count = np.count_nonzero(complete >= np.arange(len(terms)) + 2 + _SPARE_ROWS)
    columns = np.array([target, *terms[: max(count, 1)]])
    columns = columns[_needed(_agreeing(_complete(rows[:, columns])), scales.steps[columns])]
    if len(columns) < 2:
        return None
    table = _agreeing(np.unique(_complete(rows[:, columns]), axis=0))
    fits = [(_fitted(table), len(table) - len(columns))]
    if len(table) < _FEW_ROWS:
        fits.append((_fitted(table, scales.zeros[columns]), len(table) - len(columns) + 1))
    fit, spare = min(fits, key=lambda each: each[0].error)

    # A column that stands still in these rows fits anything, so its spread there is the most to be gained.
    weights = np.append(1, -fit.slopes)
    spreads = table.std(0)
    error = max(fit.error, EXACT)
    at_stake = (abs(weights) * np.minimum(scales.errors[columns], spreads)).max()
    if error > min(_rounding(weights, scales.steps[columns]), _TIGHT * spreads[0], _GAIN * at_stake):
        return None
    # Rounded values can fit exactly by luck, since a sum of them can miss only by whole steps.
    lucky = min((abs(weights) * scales.steps[columns]).max() / at_stake, 1) / 2
    sets = math.comb(rows.shape[1], len(columns))
    if sets * (error / at_stake) ** spare > _CHANCE or sets * lucky**spare > 1:
        return None
    coefficients = np.zeros(rows.shape[1])
    coefficients[columns] = weights
    return Relation(coefficients, fit.intercept, error)


def _rounding(weights: Array, steps: Array) -> float:
    """The most error that the rounding of its columns explains in a weighted sum."""
    return max(_ROUNDING_ERRORS * math.sqrt(np.sum((weights * steps) ** 2) / 12), _SINGLE_PRECISION)


def _complete(table: Array) -> Array:
    return table[~np.isnan(table).any(1)]


def _fitted(table: Array, origin: Array | None = None) -> _Fit:
    """The first column from the others, through their means or an origin, and each row's miss if left out."""
    centre = table.mean(0) if origin is None else origin
    target = table[:, 0] - centre[0]
    terms = table[:, 1:] - centre[1:]
    weights = np.linalg.pinv(terms.T @ terms, _SINGULAR, hermitian=True) @ terms.T
    slopes = weights @ target
    leverages = (terms * weights.T).sum(1) + (origin is None) / len(table)
    misses = (target - terms @ slopes) / np.maximum(1 - leverages, EXACT)
    # A row that alone decides a slope is predicted by nothing.
    return _Fit(slopes, float(centre[0] - centre[1:] @ slopes), np.where(leverages > 1 - EXACT, 1.0, misses))


def _agreeing(table: Array) -> Array:
    """Without the few rows that fit worst, if the others then fit ten times better."""
    if len(table) < 3 * table.shape[1] + _FEW_ROWS:
        return table
    fit = _fitted(table)
    rest = table[np.argsort(abs(fit.misses))[: -1 - int(_EXCEPTIONS * len(table))]]
    return rest if fit.error > max(10 * _fitted(rest).error, EXACT) else table


def _needed(table: Array, steps: Array) -> NDArray[np.intp]:
    """The first column and those that it needs, by backward elimination; none if they miss it."""
    kept = np.arange(1, table.shape[1])
    centred = table - table.mean(0)
    gram = centred.T @ centred + EXACT**2 * len(table) * np.eye(table.shape[1])
    while len(kept) > 1:
        inverse = np.linalg.inv(gram[np.ix_(kept, kept)])
        slopes = inverse @ gram[kept, 0]
        squares = np.sum((centred[:, 0] - centred[:, kept] @ slopes) ** 2)
        variance = max(squares / max(len(table) - len(kept) - 1, 1), EXACT**2)
        if variance > _rounding(np.append(1, slopes), steps[[0, *kept]]) ** 2:
            return kept[:0]
        losses = slopes**2 / inverse.diagonal()
        if losses.min() > _SIGNIFICANT**2 * variance:
            break
        kept = np.delete(kept, losses.argmin())
    return np.append(0, kept)
