"""A short chain that starts the sampling of ratings, and tells whether sampling suits the data."""

import dataclasses
import math

import torch

from ..._base.precision import wide
from ..._problem.block import biased_rows
from ..._problem.penalty import Penalty
from ..._problem.problem import Problem
from ..._problem.side import SideInformation
from ..._training.context import normal
from ..._training.holdout import LEAST_ENTRIES, validation_split
from ...losses._base import traits_of
from ...losses._squared import WeightedLSLoss
from ...losses._squares import cross_gram
from ...models._cp import CP
from ...models._parts import bias_parameters, model_copy
from ...optim._sampling.ratings import RatingChain
from ..auto import adopt, scaled
from ..evidence import curvature
from ..scales import EVEN, Scales, is_skewed, is_thin, main_pairs, predictions, variance, weight_moments
from .covariates import link_covariates, link_recipe, pattern_covariates, pattern_recipes

_BURN_IN = 8
_ROUND = 10  # sweeps
_MOST_ROUNDS = 20
_STILL_FALLING = 0.93  # of the squared residuals in a round: components are still being found
_FIRST_SIZE, _FIRST_CONTEXT = 0.25, 0.05  # of the starting rows, in units of the data's deviation
_NOTICEABLE = 0.05  # of the noise's variance


def suits_sampling(problem: Problem, *, asked: bool) -> bool:
    """Whether the model can be regressed, and has side information or so few entries that priors matter.

    A sampler reads a robust loss as Student's t noise, and weights as precisions, though they may stand for
    importance. So it serves such a loss, or uneven weights, only if it was `asked` for.
    """
    model, loss = problem.model, problem.loss
    free = model.bias and not model.nonnegative and all(p.requires_grad for p in model.parameters())
    if not free or not (type(loss) is WeightedLSLoss or (asked and traits_of(loss).robust)):
        return False
    if not asked and weight_moments(problem.entries)[1] < EVEN:
        return False
    return bool(problem.side) or (is_thin(problem) and problem.entries.count >= LEAST_ENTRIES)


def sampled_start(problem: Problem, seed: int) -> Problem | None:
    """The regressed problem over a started copy of the model, or None if a search will do better."""
    started, chain = regressed(problem, seed)
    entries = started.entries
    noise = math.sqrt(chain.noise.variance * entries.count / entries.weight)
    if not problem.side and not _is_like_ratings(started, chain.mean, noise):
        return None
    started.penalty = _nearest_penalty(started, chain.noise.variance)
    if started.traits.robust:
        started.loss = started.traits.for_noise(noise)
        started.penalty = scaled(started.penalty, curvature(started, noise))
    return started


def regressed(problem: Problem, seed: int) -> tuple[Problem, RatingChain]:
    """The problem with covariates for every mode, over a copy of the model; and the pilot that ran on it.

    All depends on the data and the seed alone, so a resumed run arrives at the same covariates.
    """
    problem = _with_pattern(problem, _best_pair(problem, seed), seed)
    chain = _pilot(problem, seed)
    for mode, side in problem.side.items():
        if side.graph is not None:
            recipe = link_recipe(side.graph, biased_rows(chain.mean, mode), problem.entries.counts(mode) > 0)
            side.add("links", link_covariates(recipe, side.graph), recipe)
    return problem, chain


def draw_start(problem: Problem, seed: int) -> None:
    """Give a regressed problem's model another first draw."""
    _pilot(problem, seed)


def _is_like_ratings(problem: Problem, mean: CP, noise: float) -> bool:
    """Whether the data is a matrix, is uneven, or is mostly a pair's interaction.

    What is left are evenly sampled measurements of a higher order, whose components a chain may miss.
    """
    if len(mean.shape) == 2 or is_skewed(problem):
        return True
    factors = [wide(factor) / math.sqrt(len(factor)) for factor in mean.factors]
    paired = [f.mean(0).expand_as(f) if n in problem.penalty.context else f for n, f in enumerate(factors)]
    whole, part = (float(cross_gram(each, each).sum()) for each in (factors, paired))
    return part > max(whole / 2, _NOTICEABLE * noise**2)


def _with_pattern(problem: Problem, pair: tuple[int, ...], seed: int) -> Problem:
    model, modes = problem.model, range(len(problem.model.shape))
    penalty = Penalty(1.0, context={mode: 1.0 for mode in modes if mode not in pair})
    variant = problem.variant(model_copy(model), penalty=penalty)
    given = (problem.side.get(mode, SideInformation()) for mode in modes)
    variant.side = {
        mode: dataclasses.replace(side, covariates=dict(side.covariates), recipes=dict(side.recipes))
        for mode, side in enumerate(given)
    }
    variant.regressed = True
    for mode, recipe in pattern_recipes(problem.entries, pair, torch.Generator().manual_seed(seed)).items():
        side = variant.side[mode]
        side.covariates = pattern_covariates(recipe, problem.entries, mode) | side.covariates
        side.recipes["pattern"] = recipe
    return variant


def _best_pair(problem: Problem, seed: int) -> tuple[int, ...]:
    """The two modes that play the parts of users and items; in doubt, those that predict best."""
    pairs = main_pairs(problem.model.shape)
    train, validation = validation_split(problem, None, seed) if len(pairs) > 1 else (problem, None)
    if validation is None or not train.entries.weight:
        return pairs[0]
    held = problem.variant(data=validation)

    def error(pair: tuple[int, ...]) -> float:
        trial = held.variant(_pilot(_with_pattern(train, pair, seed), seed).mean)
        return float(trial.data_term.value_at(predictions(trial)))

    return min(pairs, key=error)


def _pilot(problem: Problem, seed: int) -> RatingChain:
    """Run a chain from a random start. The problem's model is left with its last draw."""
    model, random = problem.model, torch.Generator().manual_seed(seed)
    deviation = math.sqrt(variance(problem)) or problem.entries.size
    *biases, offset = bias_parameters(model)
    offset.fill_(problem.entries.average())
    for mode, (factor, bias) in enumerate(zip(model.factors, biases)):
        drawn = normal((len(bias), model.rank + 1), random, factor)
        bias.copy_(drawn[:, -1]).mul_(_FIRST_SIZE * deviation)
        if mode in problem.penalty.context:
            factor.copy_(drawn[:, :-1]).mul_(_FIRST_CONTEXT).add_(1)
        else:
            factor.copy_(drawn[:, :-1]).mul_(_FIRST_SIZE * math.sqrt(deviation))
    mean: CP = model_copy(model)
    chain = RatingChain(problem, 2**32 + seed, _BURN_IN, mean)  # a seed that the main chain does not have
    chain.advance(_BURN_IN)
    adopt(mean, model)
    for _ in range(_MOST_ROUNDS):
        before = float(problem.data_term.value(model))
        chain.advance(_ROUND)
        if not float(problem.data_term.value(model)) < _STILL_FALLING * before:
            break
    return chain


def _nearest_penalty(problem: Problem, noise_variance: float) -> Penalty:
    """Ridges that can stand in for the learned priors.

    Biases and context get the noise's variance over their own. Under that ridge the factors of a minimum
    would overfit, so theirs is the one that removes what fits noise.
    """
    entries, biases, context = problem.entries, {}, {}
    for mode in range(len(problem.model.shape)):
        rows = wide(biased_rows(problem.model, mode)[problem.entries.counts(mode) > 0])
        biases[mode] = noise_variance / float(
            (rows[:, -1] - rows[:, -1].mean() * (len(rows) > 1)).square().mean()
        )
        if mode in problem.penalty.context:
            context[mode] = noise_variance / float((rows[:, :-1] - 1).square().mean())
    # The largest singular value of the noise grows as the root of the entries that share an entry's slices.
    squares = (float(wide(entries.counts(mode)).square().sum()) for mode in Scales(problem).modes)
    crowd = sum(squares) / entries.count
    ridge = math.sqrt(noise_variance * crowd * entries.weight / entries.count)
    return Penalty(ridge, biases, context=context)
