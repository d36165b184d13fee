"""New slices under the prior that a fit learned from side information."""

import copy
import dataclasses
import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._base.precision import widened
from ..._problem.entries import Entries
from ..._problem.prior import RowPrior
from ...models._cp import CP
from ...models._parts import is_bounded
from ..side.covariates import link_covariates, pattern_covariates
from ..side.learned import SavedPrior, predicted_rows
from .new_rows import NewRows
from .newcomers import Newcomers


class SideRegression:
    """What a model expects of newcomers in a mode for which it has a slice prior."""

    def __init__(self, model: CP, newcomers: Newcomers) -> None:
        self._priors: list[SavedPrior] = list(model.slice_priors or ())
        self._model, self._newcomers, self._prior = model, newcomers, self._priors[newcomers.mode]
        self._ones = widened(model.factors[0].new_ones(newcomers.count))
        recipes, covariates = self._prior["recipes"], {}
        if newcomers.features is not None:
            covariates["features"] = newcomers.features
        if "links" in recipes and newcomers.graph is not None:
            covariates["links"] = link_covariates(recipes["links"], newcomers.graph)[-newcomers.count :]
        if "pattern" in recipes and newcomers.entries is not None:
            entries = Entries(newcomers.entries, self._ones, 0.0, False)
            covariates.update(pattern_covariates(recipes["pattern"], entries, newcomers.mode))
        self._covariates = covariates

    @property
    def sampled(self) -> bool:
        return "warm" in self._prior

    def weighted(self) -> Newcomers:
        """The newcomers, with each entry weighted by the noise levels of its other slices."""
        if (entries := copy.copy(self._newcomers.entries)) is None:
            return self._newcomers
        for mode, prior in enumerate(self._priors):
            if mode != self._newcomers.mode and (levels := prior["levels"]) is not None:
                weights = levels.to(entries.values)[entries.indices[:, mode]]
                entries.weights = weights if entries.weights is None else weights * entries.weights
        return dataclasses.replace(self._newcomers, entries=entries)

    def impose(self, rows: NewRows) -> None:
        """Put the sampler's prior in the place of all penalties."""
        means = predicted_rows(self._prior["warm"], self._covariates, self._ones)
        rows.penalise(0.0, 0.0)
        rows.problem.row_priors = [RowPrior(rows.mode, self._prior["precision"].to(means), means)]

    def fill(self, additions: list[Tensor], cold: Tensor) -> None:
        """Predict the `cold` ones among the new factor rows and biases from their covariates."""
        guesses, rank = (
            predicted_rows(self._prior["cold"], self._covariates, self._ones)[cold],
            self._model.rank,
        )
        additions[0][cold] = guesses[:, :rank].clamp(
            min=0 if is_bounded(self._model, self._newcomers.mode) else -math.inf
        )
        for biases in additions[1:]:
            biases[cold] = guesses[:, rank]


def extended_priors(priors: Sequence[SavedPrior], mode: int, count: int) -> list[SavedPrior]:
    """The priors of a model with more slices in one mode, which tell nothing about later newcomers."""
    extended = [copy.copy(prior) for prior in priors]
    for own, prior in enumerate(extended):
        recipes = prior.get("recipes", {})
        if "pattern" in recipes and recipes["pattern"]["partner"] == mode:
            basis = pad(recipes["pattern"]["basis"], (0, 0, 0, count))
            prior["recipes"] = {**recipes, "pattern": {**recipes["pattern"], "basis": basis}}
        if own == mode and (levels := prior.get("levels")) is not None:
            prior["levels"] = torch.cat([levels, levels.new_ones(count)])
    return extended
