"""The steps of a completion: survey the gaps, score the models on held-out entries, and mix them."""

import copy
import dataclasses
from collections.abc import Sequence

import torch
from torch import Tensor

from .._base import DataWarning, warn
from .._validation import Survey
from ..data import Observations, grid_of, time_mode
from ..fitting import Bar, describe_slices, free_parameters, generator, smoothness
from ..models import CP, bias_parameters, from_description, set_refinement
from .blend import Blend, CensoredBlend, fingerprint
from .bounds import Bounds
from .censored import Censored
from .ensemble import Fold, cross_validate, fitted, refitted
from .field import Timeline
from .members import MEMBERS, Compact, Context, Known, Kriged, Member, Sampled, exact_fit, finished
from .options import Options
from .result import Completion
from .scores import Mixture, Report, Scores
from .structure import Structure, main_effects, with_effects_removed
from .uncertainty import Spread, Trial, Uncertainty
from .units import find_units, slice_moments

_LEAST_TO_HOLD_OUT = 6  # entries; with fewer, the pattern serves alone
_LEAST_TO_REPORT = 300
_MINOR = 0.3  # a weight in the mixture


def build_completion(
    data: Observations, options: Options, bounds: Bounds | None, censored: Censored | None, bar: Bar
) -> Completion:
    """With `censored` cells, `data` ends in their fills."""
    measured = len(data) - (0 if censored is None else len(censored.keys))
    context = _survey(data, measured, options, bar)
    exact = exact_fit(data, options) if len(data) < _LEAST_TO_REPORT else None
    folds: list[Fold] = []
    if exact is None and measured >= _LEAST_TO_HOLD_OUT:
        folds = cross_validate(MEMBERS, data, context)
        scores = Scores(folds, context, bounds)
        members, mixture = folds[-1].members, scores.mixture
    else:
        members = fitted([Sampled] if exact else [Sampled, Compact], Known(data, None, context)).members
        members += [Compact(exact)] if exact else []
        mixture = Mixture(members[-1:], context.units.scales.new_ones(len(context.survey.kinds), 1, 1))

    spreading = [each for each in members if isinstance(each, Kriged) and mixture.local_shares.any()]
    major = [member.name for member in mixture.members if mixture.share(member) > _MINOR]
    final = refitted(members, [members[0], *mixture.used, *spreading], Known(data, None, context, major))
    sampled, compact = final.get(Sampled), final.find(Compact)
    if exact:
        sampled.structure = Structure(exact.model.rank, exact.model.bias, clear=True, saturated=False)
    model = compact and finished(compact.problem, data, sampled.ordered)
    average = _pattern_model(final) if model is None else copy.deepcopy(model)
    set_refinement(average, _blend(final, mixture, average, bounds, censored))

    report, trials = Report(), []
    if measured >= _LEAST_TO_REPORT:
        report, trials = scores.report(), _trials(folds, scores, final)
    unknown = _unknown_slices(sampled, context)
    _advise(data, unknown, sampled, options)
    spread = _spread(final.members, final, mixture)
    uncertainty = Uncertainty(spread, trials, context.survey.kind_of, unknown, _widest(data, context))
    return Completion(data, options, bounds, sampled.structure, average, model, report, uncertainty, censored)


def _survey(data: Observations, measured: int, options: Options, bar: Bar) -> Context:
    named, random = set(smoothness(options.smooth, data)), generator(options.seed)
    survey = Survey(data, random)
    ordered = named | survey.ordered
    units = find_units(data, ordered, centred=options.sampled_bias, robust=options.robust)
    return Context(options, survey, ordered, _timeline(data, named, ordered), measured, units, random, bar)


def _timeline(data: Observations, named: set[int], ordered: set[int]) -> Timeline | None:
    if not ordered or (found := time_mode(data.labels, named)) is None or found[0] not in ordered:
        return None
    (mode, times), device = found, data.values.device
    elapsed = torch.from_numpy(times.elapsed).to(device)
    if (grid := grid_of(times)) is None:
        return Timeline(mode, elapsed, None, [])
    return Timeline(mode, elapsed, torch.from_numpy(grid.places).to(device), grid.periods)


def _pattern_model(final: Known) -> CP:
    """The sampled pattern as a model. Its biases are the main effects, which an unseen label should get."""
    data, options, sampled = final.data, final.context.options, final.get(Sampled)
    factors, biases = sampled.predictor(final).factors, []
    if sampled.structure.bias:
        grand, effects = main_effects(factors)
        factors, biases = with_effects_removed(factors, grand, effects), [*effects, grand]
    form = {"kind": "CP", "shape": data.shape, "rank": factors[0].shape[1], "bias": sampled.structure.bias}
    form["nonnegative"] = not options.sampled_bias and options.nonnegative
    dtype = torch.promote_types(data.values.dtype, torch.float32)
    model = from_description(form, device=data.values.device, dtype=dtype)
    for parameter, value in zip([*model.factors, *bias_parameters(model)], [*factors, *biases]):
        parameter.copy_(value)
    model.labels = data.labels
    return model


def _blend(
    final: Known,
    mixture: Mixture,
    model: CP,
    bounds: Bounds | None,
    censored: Censored | None,
) -> Blend | None:
    """What must be added to the model, or None if it is the whole answer."""
    used, context = mixture.used, final.context
    if len(used) == 1 and bounds is None and censored is None:
        return None
    refits = {member.name: member for member in final.members}
    others = [refits[member.name].predictor(final) for member in used[1:]]
    weights, mode = mixture.weights[:, :, list(map(mixture.members.index, used))], context.units.mode
    if (weights == weights[:, :1]).all():
        weights, mode = weights[:, :1], None
    parts = others, weights, context.survey.kind_of, mode, bounds, fingerprint(model)
    return Blend(*parts) if censored is None else CensoredBlend(*parts, censored)


def _trials(folds: Sequence[Fold], scores: Scores, final: Known) -> list[Trial]:
    trials = []
    for fold, predicted in zip(folds, scores.predictions.split([len(fold.held) for fold in folds])):
        spread = _spread(fold.members, final, scores.mixture)
        trials.append(Trial(spread, fold.held.indices, fold.kinds, fold.held.values - predicted))
    return trials


def _spread(members: list[Member], final: Known, mixture: Mixture) -> Spread:
    """If the final members have a field, its spread stands for all that look at neighbours."""
    own, context = dataclasses.replace(final, members=members), final.context
    kriged = final.find(Kriged) and own.find(Kriged)
    field = kriged and kriged.model
    return Spread(
        own.get(Sampled).posterior, field, mixture.local_shares, context.units, context.options.seed
    )


def _unknown_slices(sampled: Sampled, context: Context) -> list[Tensor]:
    """For each mode, the slices that have no entry, no neighbour and no link."""
    unknown = [empty & (mode not in sampled.ordered) for mode, empty in enumerate(context.survey.empty)]
    for mode, graph in context.options.graphs.items():
        unknown[mode][graph.edges[graph.weights > 0].flatten().to(unknown[mode].device)] = False
    return unknown


def _widest(data: Observations, context: Context) -> Tensor:
    """For each slice of the units' mode, the deviation of a value about which nothing else is known."""
    counts, _, spreads = slice_moments(data, context.units.mode)
    return spreads.where(counts > 1, slice_moments(data, None)[2])


def _advise(data: Observations, unknown: list[Tensor], sampled: Sampled, options: Options) -> None:
    for mode, flags in enumerate(unknown):
        if flags.any():
            warn(
                f"{describe_slices(data, mode, flags)}. They are predicted as the mode's average slice, with "
                "wide intervals; if the mode is ordered name it in smooth=, or else give it a graph",
                DataWarning,
            )
    structure, parameters = sampled.structure, free_parameters(data.shape, sampled.structure.rank)
    if len(data) < parameters and not (structure.bias or options.graphs or sampled.ordered):
        warn(
            f"too few entries for rank {structure.rank}: {len(data):,} are known and the model has "
            f"{parameters:,} free parameters, so the fills are little more than guesses"
            + ("; lower the rank" if options.rank else ""),
            DataWarning,
        )
