"""The steps of a completion: survey the gaps, score the models on held-out entries, and mix them."""

import copy
import dataclasses
import json

import numpy as np
import torch
from torch import Tensor

from .._base.warnings import DataWarning, warn
from .._factors.advice import describe_slices
from .._factors.scales import free_parameters
from .._training.progress import Bar
from ..data._columns import Columns
from ..data._containers import Reshape
from ..data._labels import Labels
from ..data._observations import Observations
from ..models import from_description
from ..models._cp import CP
from ..models._parts import bias_parameters
from .blend import Blend, CensoredBlend, CodedBlend, fingerprint
from .bounds import Bounds
from .censored import Censored
from .ensemble import Fold, cross_validate, fitted, refitted
from .error_bars import Decoder
from .left_out import with_places_left_out
from .members.base import Context, Known, Member
from .members.compact import Compact, exact_fit, finished
from .members.fields import Kriged
from .members.listed import MEMBERS
from .members.sampled import Sampled
from .options import Options
from .outliers import Jury
from .predictors import SliceMean
from .preparation import Setup, set_up
from .report import Report, measure
from .result import Completion
from .scores import Mixture, Scores
from .strays import stray_squares, strays_unchecked
from .structure import Structure, main_effects, with_effects_removed
from .trial import Trial, Verdict
from .uncertainty import FoldErrors, Spread, Uncertainty
from .units import FEWEST_FOR_A_SPREAD, slice_moments

_LEAST_TO_HOLD_OUT = 6  # entries; with fewer, the pattern serves alone
_LEAST_TO_REPORT = 300
_MINOR = 0.3  # a weight in the mixture


def build_completion(
    data: Observations,
    columns: Columns,
    options: Options,
    bounds: Bounds | None,
    censored: Censored | None,
    bar: Bar,
    reshape: Reshape,
) -> tuple[Completion, Observations]:
    """The completion, and the wild entries that it set aside. With `censored`, `data` ends in their fills."""
    measured = len(data) - (0 if censored is None else len(censored.keys))
    exact = exact_fit(data, options) if len(data) < _LEAST_TO_REPORT and not columns.kinds else None
    if exact is not None and strays_unchecked(exact.model, data):
        exact = None
    setup = set_up(data, measured, columns, options, bar, plain=exact is not None)
    context, data = setup.context, setup.data
    folds: list[Fold] = []
    scores = None
    if exact is None and context.measured >= _LEAST_TO_HOLD_OUT:
        folds = cross_validate(MEMBERS, setup)
        scores, final = _scored(folds, setup)
        mixture = scores.mixture
    else:
        first = fitted([Sampled] if exact else [Sampled, Compact], Known(setup.codes, None, context))
        members = first.members + ([Compact(exact)] if exact else [])
        mixture = Mixture(members[-1:], context.units.scales.new_ones(len(context.survey.kinds), 1, 1))
        final = _refitted([members], mixture, setup)

    sampled, compact = final.get(Sampled), None if context.coding.widens else final.find(Compact)
    if exact:
        sampled.structure = Structure(exact.model.rank, exact.model.bias, clear=True, saturated=False)
    model = None if compact is None else finished(compact.problem, data, sampled.ordered)
    average = _pattern_model(data, final) if model is None else copy.deepcopy(model)
    mixed = _mixed(final, mixture, average)

    def codes_at(cells: Tensor) -> Tensor:
        return mixed(cells, mixed.weights.new_zeros(len(cells)))

    verdict = Trial(setup, bounds, folds, scores, codes_at).verdict()
    limits = verdict.limits
    average.refinement = _blend(setup, mixed, verdict, censored, columns)

    report, trials = Report(), []
    if scores is not None and measured >= _LEAST_TO_REPORT:
        report = measure(setup, limits, folds, verdict.held)
        trials = [
            FoldErrors(
                _spread(fold.members, final, mixture), fold.held.indices, fold.kinds, fold.held.values - own
            )
            for fold, own in zip(folds, limits.clipped(folds, scores.predictions))
        ]
    unknown = _unknown_slices(sampled, context)
    _advise(data, unknown, sampled, context)
    spread, (vague, widest) = _spread(final.members, final, mixture), _vague(setup.codes, context, unknown)
    trials = with_places_left_out(trials, final, mixture, spread)
    decoder = Decoder(limits.coding, limits.values, censored)
    uncertainty = Uncertainty(
        spread, trials, context.survey.kind_of, vague, widest, context.strata, decoder, fingerprint(average)
    )
    average.error_bars = uncertainty if trials else None
    kinds, structure = verdict.findings.named(data), sampled.structure
    jury = Jury(setup, dataclasses.replace(final, earlier=()), mixture, spread)
    return Completion(jury, kinds, structure, average, model, report, uncertainty, reshape), setup.wild


def _scored(folds: list[Fold], setup: Setup) -> tuple[Scores, Known]:
    """Weigh the members and refit them. If any then strays in the gaps, they are weighed again."""
    strays: dict[str, Tensor] = {}
    while True:
        scores = Scores(folds, setup.context, strays)
        final = _refitted([fold.members for fold in folds], scores.mixture, setup)
        found = stray_squares(folds, final, [*scores.cautious(), final.get(Sampled)])
        if found.keys() <= strays.keys():
            return scores, final
        strays = found | strays


def _refitted(folds: list[list[Member]], mixture: Mixture, setup: Setup) -> Known:
    """The last fold's members that the mixture and its intervals need, given all entries."""
    *others, members = folds
    spreading = [each for each in members if isinstance(each, Kriged) and mixture.local_shares.any()]
    major = [member.name for member in mixture.members if mixture.share(member) > _MINOR]
    final = Known(setup.codes, None, setup.context, major, [member for fold in others for member in fold])
    return refitted(members, [members[0], *mixture.used, *spreading], final)


def _pattern_model(data: Observations, final: Known) -> CP:
    """The sampled pattern as a model. Its biases are the main effects, which an unseen label should get."""
    options, sampled, biases = final.context.options, final.get(Sampled), []
    factors = [factor[:size] for factor, size in zip(sampled.predictor(final).factors, data.shape)]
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


def _mixed(final: Known, mixture: Mixture, model: CP) -> Blend:
    """The mixture without bounds. The pattern is its first predictor, so the model itself has no weight."""
    refits = {member.name: member for member in final.members}
    predictors = [refits[member.name].predictor(final) for member in mixture.used]
    weights = mixture.weights[:, :, list(map(mixture.members.index, mixture.used))]
    mode = final.context.strata
    if (weights == weights[:, :1]).all():
        weights, mode = weights[:, :1], None
    weights = torch.nn.functional.pad(weights, (1, 0))
    return Blend(predictors, weights, final.context.survey.kind_of, mode, None, fingerprint(model))


def _blend(
    setup: Setup, mixed: Blend, verdict: Verdict, censored: Censored | None, columns: Columns
) -> Blend | CodedBlend | None:
    """What must be added to the model, or None if it is the whole answer."""
    limits, coding = verdict.limits, verdict.limits.coding
    mixed = dataclasses.replace(mixed, bounds=limits.codes)
    if len(coding.forms) > 1 or coding.widens or verdict.pinned is not None:
        usual, texts = SliceMean.of(setup.codes, coding.mode), _texts(columns, len(coding.form_of))
        return CodedBlend(mixed, usual, coding, verdict.pinned, limits.values, censored, texts)
    added = dataclasses.replace(mixed, predictors=mixed.predictors[1:], weights=mixed.weights[:, :, 1:])
    if censored is not None:
        return CensoredBlend(**vars(added), censored=censored)
    return added if added.predictors or limits.codes is not None else None


def _texts(columns: Columns, count: int) -> Tensor | None:
    if not columns.texts:
        return None
    plain = {
        column: np.array(
            [each if isinstance(each, str | int | float) else str(each) for each in levels], object
        )
        for column, levels in columns.texts.items()
    }
    described = json.dumps(Labels(map(plain.get, range(count))).describe())
    return torch.frombuffer(bytearray(described.encode()), dtype=torch.uint8)


def _spread(members: list[Member], final: Known, mixture: Mixture) -> Spread:
    """If the final members have a field, its spread stands for all that look at neighbours."""
    own, context = dataclasses.replace(final, members=members), final.context
    kriged = final.find(Kriged) and own.find(Kriged)
    field = kriged.model if kriged else None
    return Spread(
        own.get(Sampled).posterior, field, mixture.local_shares, context.units, context.options.seed
    )


def _unknown_slices(sampled: Sampled, context: Context) -> list[Tensor]:
    """For each mode, the slices that have no entry, no neighbour and no link."""
    unknown = [empty & (mode not in sampled.ordered) for mode, empty in enumerate(context.survey.empty)]
    if context.tracks is not None:  # a row is told by its id or its text
        unknown[0] = torch.zeros_like(unknown[0])
    for mode, spaces in context.options.spaces.items():
        for space in spaces:
            unknown[mode] &= ~space.linked()
    return unknown


def _vague(data: Observations, context: Context, unknown: list[Tensor]) -> tuple[list[Tensor], Tensor]:
    """The `unknown` slices and those with too few values to show their unit, and the deviation they get.

    That is, for each slice of the units' mode, the deviation of a value about which nothing else is known.
    """
    counts, _, spreads = slice_moments(data, context.units.mode)
    few, vague = counts < FEWEST_FOR_A_SPREAD, list(unknown)
    if (mode := context.units.mode) is not None:
        vague[mode] = unknown[mode] | (few & (counts > 0))
    return vague, spreads.maximum(slice_moments(data, None)[2]).where(few, spreads)


def _advise(data: Observations, unknown: list[Tensor], sampled: Sampled, context: Context) -> None:
    options = context.options
    for mode, flags in enumerate(unknown):
        if flags.any():
            warn(
                f"{describe_slices(data, mode, flags)}. They are predicted as the mode's average slice, with "
                "wide intervals; if the mode is ordered name it in smooth=, or else give it a graph or "
                "coordinates",
                DataWarning,
            )
    structure, parameters = sampled.structure, free_parameters(data.shape, sampled.structure.rank)
    informed = options.spaces or sampled.ordered or context.coding.widens or context.tracks
    if len(data) < parameters and not (structure.bias or informed):
        warn(
            f"too few entries for rank {structure.rank}: {len(data):,} are known and the model has "
            f"{parameters:,} free parameters, so the fills are little more than guesses"
            + ("; lower the rank" if options.rank else ""),
            DataWarning,
        )
