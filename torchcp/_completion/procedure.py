"""The steps of a completion: survey the gaps, score the models on held-out entries, and mix them."""

import copy
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._warnings import DataWarning, warn
from ..data import Observations
from ..fitting import Bar, describe_slices, free_parameters, generator, smoothness
from ..models import CP, from_description
from .blend import Blend, fingerprint
from .bounds import Bounds
from .compact import exact_fit, finished
from .estimate import Context, Estimate
from .field import LogField
from .gaps import Survey
from .holdout import hold_out
from .options import Options
from .predictors import Baseline, Predictor, baselines
from .result import Completion, Report
from .scoring import Fold, Scores
from .structure import Structure, main_effects, with_effects_removed
from .uncertainty import Spread, Trial, Uncertainty
from .units import find_units, slice_moments

_LEAST_TO_HOLD_OUT = 100  # entries; with fewer, the sampled pattern serves alone
_LEAST_TO_REPORT = 300
_ENOUGH_HELD, _MOST_FOLDS = 500, 3  # entries, fibers or slices
_COSTLY = 100_000  # entries, from which one fold has to do
_COSTLY_SORT = 1_000_000  # entries, from which only the most promising modes are interpolated along


class Procedure:
    """The state that the steps share. `run` does them in order."""

    def __init__(self, data: Observations, options: Options, bounds: Bounds | None, bar: Bar) -> None:
        self.data, self.options, self.bounds = data, options, bounds
        named, random = set(smoothness(options.smooth, data)), generator(options.seed)
        self.survey = Survey(data, random)
        ordered = named | {mode for mode, likeness in enumerate(self.survey.likeness) if likeness}
        self.units = find_units(data, ordered, centred=options.sampled_bias, robust=options.robust)
        self.context = Context(options, self.survey, ordered, self.units, random, bar)

    def run(self) -> Completion:
        data, options = self.data, self.options
        exact = exact_fit(data, options) if len(data) < _LEAST_TO_REPORT else None
        if exact is not None or len(data) < _LEAST_TO_HOLD_OUT:
            estimate = Estimate(data, None, self.context)
            if exact is not None:
                estimate.compact = exact
                estimate.structure = Structure(exact.model.rank, exact.model.bias, True, False)
            member = "sampled" if estimate.compact is None else "compact"
            weights = self.units.scales.new_ones(len(self.survey.kinds), 1, 1)
            return self._completion(estimate.given(data, [member]), [member], weights, Report(), [])

        folds, estimates = self._folds()
        scores = Scores(
            folds, self.survey.kinds, self.units, robust=options.robust, graphs=bool(options.graphs)
        )
        used = [member for member, weights in zip(scores.members, scores.weights.unbind(2)) if weights.any()]
        final = estimates[-1].given(data, [*used, "compact"] if scores.compact else used)
        if len(data) < _LEAST_TO_REPORT:
            return self._completion(final, scores.members, scores.weights, Report(), [])
        predicted = scores.predictions()
        predicted = predicted if self.bounds is None else self.bounds.clip(scores.held.indices, predicted)
        errors = (scores.held.values - predicted).split([len(fold.held) for fold in folds])
        trials = [
            Trial(
                self._spread(estimate, final, scores.members, scores.weights),
                fold.held.indices,
                fold.kinds,
                error,
            )
            for estimate, fold, error in zip(estimates, folds, errors)
        ]
        return self._completion(
            final, scores.members, scores.weights, self._report(scores, predicted), trials
        )

    def _folds(self) -> tuple[list[Fold], list[Estimate]]:
        """Hold entries out and predict them, again and again while too few have been held out to judge by."""
        folds: list[Fold] = []
        estimates: list[Estimate] = []
        random, simple, units = np.random.default_rng(self.options.seed), self._baselines(), 0.0
        while units < _ENOUGH_HELD and len(folds) < (_MOST_FOLDS if len(self.data) < _COSTLY else 1):
            split = hold_out(self.data, self.survey, random)
            predictions: dict[str | Baseline, Tensor] = {
                each: each.of(split.train)(split.held.indices) for each in simple
            }
            estimates.append(Estimate(split.train, split.held, self.context))
            models = {
                name: predictor(split.held.indices) for name, predictor in estimates[-1].predictors().items()
            }
            folds.append(Fold(split.held, split.kinds, {**models, **predictions}))  # type: ignore[dict-item]
            units += split.units
        return folds, estimates

    def _baselines(self) -> list[Baseline]:
        data, modes = self.data, range(len(self.data.shape))

        def within_slices(mode: int) -> float:
            counts, _, spreads = slice_moments(data, mode)
            return float(
                counts @ (spreads / self.units.scales.max()).square() / (counts - 1).clamp(min=0).sum()
            )

        fallback = min(modes, key=lambda mode: np.nan_to_num(within_slices(mode), nan=math.inf))
        promising = sorted(self.context.ordered) or [max(modes, key=data.shape.__getitem__)]
        return baselines(len(modes), modes if len(data) < _COSTLY_SORT else promising, fallback)

    def _report(self, scores: Scores, predicted: Tensor) -> Report:
        kinds, held, unit = self.survey.kinds, scores.held, self.units.scales.max()
        measured = sorted(scores.kinds.unique().tolist(), key=lambda kind: -kinds[kind].cells)
        squares = ((predicted - held.values) / unit).square()
        errors = {
            kinds[kind].name: float(unit * squares[scores.kinds == kind].mean().sqrt()) for kind in measured
        }
        main = scores.kinds == measured[0]
        predicted = predicted[main].to(torch.promote_types(held.values.dtype, torch.float32))
        return Report(
            held[main], predicted, errors[kinds[measured[0]].name], errors, scores.baselines(measured[0])
        )

    def _completion(
        self,
        final: Estimate,
        members: Sequence[str | Baseline],
        weights: Tensor,
        report: Report,
        trials: Sequence[Trial],
    ) -> Completion:
        models = final.predictors()
        own = "compact" if "compact" in members else "sampled"
        model = finished(final.compact, self.data) if final.compact and own == "compact" else None
        average = copy.deepcopy(model) if model else self._as_model(final.pattern(), final.structure.bias)
        places = [n for n, member in enumerate(members) if member != own and weights[:, :, n].any()]
        if places or self.bounds is not None:
            others: list[Predictor] = [
                member.of(self.data) if isinstance(member := members[n], Baseline) else models[member]
                for n in places
            ]
            alike = bool((weights == weights[:, :1]).all())
            table = weights[:, : 1 if alike else None, [members.index(own), *places]]
            mode = None if alike else self.units.mode
            average._blend = Blend(
                others, table, self.survey.kind_of, mode, self.bounds, fingerprint(average)
            )

        unknown = self._unknown_slices(final)
        self._advise(unknown, final.structure)
        spread = self._spread(final, final, members, weights)
        uncertainty = Uncertainty(spread, trials, self.survey.kind_of, unknown, self._widest())
        return Completion(
            self.data, self.options, self.bounds, final.structure, average, model, report, uncertainty
        )

    def _as_model(self, factors: list[Tensor], bias: bool) -> CP:
        """The factors as a model. Its biases are the main effects, which is what an unseen label should get."""
        parameters = factors
        if bias:
            grand, effects = main_effects(factors)
            parameters = [grand, *with_effects_removed(factors, grand, effects), *effects]
        nonnegative = self.options.nonnegative and not self.options.sampled_bias
        form = {
            "shape": self.data.shape,
            "rank": parameters[1].shape[1],
            "bias": bias,
            "nonnegative": nonnegative,
        }
        like = self.data.values
        model = from_description(
            {"kind": "CP", **form}, device=like.device, dtype=torch.promote_types(like.dtype, torch.float32)
        )
        for parameter, value in zip(model.parameters(), parameters):
            parameter.copy_(value)
        model.labels = self.data.labels
        return model

    def _spread(
        self, estimate: Estimate, final: Estimate, members: Sequence[str | Baseline], weights: Tensor
    ) -> Spread:
        """If the final estimate has a field, its spread stands for all that looks at a cell's neighbours."""
        local = [
            getattr(member, "name", member) in ("field", "log field", "interpolation") for member in members
        ]
        shares = (weights.mean(1) @ weights.new_tensor(local)).clamp(max=1)
        field = estimate.fields.get("field") if final.fields else None
        assert not isinstance(field, LogField)
        return Spread(estimate.posterior, field, shares, self.units, self.options.seed)

    def _unknown_slices(self, final: Estimate) -> list[Tensor]:
        """For each mode, the slices that have no entry, no neighbour and no link."""
        unknown = [empty & (mode not in final.ordered) for mode, empty in enumerate(self.survey.empty)]
        for mode, graph in self.options.graphs.items():
            unknown[mode][graph.edges[graph.weights > 0].flatten().to(unknown[mode].device)] = False
        return unknown

    def _widest(self) -> Tensor:
        counts, _, spreads = slice_moments(self.data, self.units.mode)
        return spreads.where(counts > 1, slice_moments(self.data, None)[2])

    def _advise(self, unknown: list[Tensor], structure: Structure) -> None:
        for mode, flags in enumerate(unknown):
            if flags.any():
                warn(
                    f"{describe_slices(self.data, mode, flags)}. They are predicted as the mode's average slice, "
                    "with wide intervals; if the mode is ordered name it in smooth=, or else give it a graph",
                    DataWarning,
                )
        parameters = free_parameters(self.data.shape, structure.rank)
        if len(self.data) < parameters and not (structure.bias or self.options.graphs):
            warn(
                f"too few entries for rank {structure.rank}: {len(self.data):,} are known and the model has "
                f"{parameters:,} free parameters, so the fills are little more than guesses"
                + ("; lower the rank" if self.options.rank else ""),
                DataWarning,
            )
