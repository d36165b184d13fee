"""What a fit has learned about the rows of each mode, in the form that the model keeps for new slices."""

import math
from collections.abc import Mapping
from typing import Any, TypedDict

import torch
from torch import Tensor

from ..._problem.block import biased_rows, set_rows
from ..._problem.problem import Problem
from ..._problem.side import SideInformation
from ...losses._squares import cross_gram
from ...models._parts import is_bounded
from ...optim._sampling.projection import transfer
from ...optim._sampling.regression import design_matrix, gram_matrix
from ..advice import unknown_slices
from ..evidence import curvature
from .cold import cold_slopes, mean_row, new_row, new_share
from .covariates import link_covariates, link_recipe
from .neighbours import Neighbours

_WITHOUT_ENTRIES = ("features", "links")  # the covariates that a slice has before its first entry
# A new row is fitted as if the other modes were known. They are not, so its entries count for less.
_UNCERTAIN_PARTNERS = 2.0


class Regression(TypedDict):
    """Rows as a linear function of named groups of covariates."""

    intercept: Tensor
    slopes: dict[str, Tensor]


class SavedPrior(TypedDict, total=False):
    """The keys are part of the format of saved models and checkpoints.

    Attributes:
        recipes: Those of `SideInformation`.
        cold: The best guess at the row of a slice without entries.
        warm, precision: A sampler's prior on the row of a slice with entries, on the scale of the loss.
        levels: The precision of the noise in each slice relative to the others, or None.
    """

    recipes: dict[str, dict[str, Any]]
    cold: Regression
    warm: Regression
    precision: Tensor
    levels: Tensor | None


def conclude(problem: Problem, draw: Mapping[str, Any] | None) -> list[SavedPrior]:
    """Fill the slices without entries, and return each mode's prior. `draw` is the chain's last state."""
    cold, warm = _fill_cold_slices(problem), _learned_priors(problem, draw) if draw else {}
    return [{**cold.get(mode, {}), **warm.get(mode, {})} for mode in range(len(problem.model.shape))]


def _fill_cold_slices(problem: Problem) -> dict[int, SavedPrior]:
    """Predict the rows of slices without entries from their features and links, or as the average row."""
    model, priors = problem.model, {}
    for mode, side in problem.side.items():
        counts, rows = problem.entries.counts(mode), biased_rows(model, mode)
        covariates, recipes = dict(side.covariates), dict(side.recipes)
        if side.graph is not None and "links" not in recipes:
            recipes["links"] = link_recipe(side.graph, rows, counts > 0)
            covariates["links"] = link_covariates(recipes["links"], side.graph)
        groups = {name: covariates[name] for name in _WITHOUT_ENTRIES if name in covariates}
        design = design_matrix(list(groups.values()), torch.ones_like(counts))[:, 1:]
        slopes = cold_slopes(design, rows, counts)
        guesses = design @ slopes
        rare = mean_row(problem, mode) - guesses[counts > 0].mean(0)
        share = new_share(counts)
        new = new_row(problem, mode) - counts @ guesses / counts.sum() if share or groups else rare
        typical = rare.lerp(new, share)
        # A slice that comes later with features or links is new, and not merely rare.
        cold = _regression(new if groups else typical, slopes, groups)
        empty = unknown_slices(problem, mode, absent_zeros=False)
        if empty.any() and not problem.penalty.smooth.get(mode):
            own = guesses[empty] + typical
            own[:, : model.rank].clamp_(min=0 if is_bounded(model, mode) else -math.inf)
            set_rows(model, mode, rows.index_put_((empty,), own))
            if side.graph is not None:
                Neighbours(problem, mode, side.graph).fill(problem, guesses + rare)
        priors[mode] = SavedPrior(recipes=recipes, cold=cold)
    return priors


def _learned_priors(problem: Problem, draw: Mapping[str, Any]) -> dict[int, SavedPrior]:
    """The priors of a chain whose last state is `draw`, in the coordinates of the finished model."""
    model, entries, modes = problem.model, problem.entries, range(len(problem.model.shape))
    rows, counts = [biased_rows(model, mode) for mode in modes], [entries.counts(mode) for mode in modes]
    named = dict(zip(dict(model.named_parameters()), draw["parameters"]))
    drawn = [torch.cat([named[f"factors.{n}"], named[f"biases.{n}"][:, None]], 1).to(rows[n]) for n in modes]
    strength = _UNCERTAIN_PARTNERS * draw["variance"]
    if problem.traits.robust:
        strength *= curvature(problem, math.sqrt(draw["variance"] * entries.count / entries.weight))
    priors = {}
    for mode, (precision, shrinkage, *_) in enumerate(draw["priors"]):
        change = torch.from_numpy(transfer(drawn, rows, counts, mode)[1, :-1])
        covariance = change.T @ precision.cpu().inverse() @ change
        diagonal = covariance.diagonal()  # which is singular where the rank exceeds another mode's size
        diagonal.add_(torch.where(diagonal > 0, 1e-5 * diagonal, 1))
        priors[mode] = SavedPrior(
            warm=_warm_regression(problem.side[mode], rows[mode], counts[mode] > 0, shrinkage.cpu()),
            precision=(strength * covariance.inverse()).to(rows[mode]).contiguous(),
            levels=draw["levels"][mode],
        )
    return priors


def predicted_rows(regression: Regression, covariates: Mapping[str, Tensor], like: Tensor) -> Tensor:
    """A row for each element of `like`. A group of covariates that is not given counts as average."""
    rows = regression["intercept"].to(like).repeat(len(like), 1)
    for name in (name for name in regression["slopes"] if name in covariates):
        rows.addmm_(covariates[name].to(like), regression["slopes"][name].to(like))
    return rows


def _regression(intercept: Tensor, slopes: Tensor, groups: Mapping[str, Tensor]) -> Regression:
    parts = slopes.contiguous().split([group.shape[1] for group in groups.values()])
    return Regression(intercept=intercept, slopes=dict(zip(groups, parts)))


def _warm_regression(side: SideInformation, rows: Tensor, known: Tensor, shrinkage: Tensor) -> Regression:
    """The slopes' posterior mean, which is their regression on the rows' posterior mean."""
    design = design_matrix(list(side.covariates.values()), known.to(rows.dtype))
    shrinkage = torch.cat([shrinkage.new_zeros(1), shrinkage[1:]])  # the finish has shifted the rows
    sums = cross_gram([design], [rows]).cpu().double()
    slopes = torch.linalg.solve(gram_matrix(design) + shrinkage.diag(), sums).to(rows)
    return _regression(slopes[0], slopes[1:], side.covariates)
