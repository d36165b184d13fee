"""The models of a completion on one set of entries: the sampled pattern, a point fit and the fields."""

import copy
from collections.abc import Collection
from dataclasses import dataclass

import torch
from torch import Tensor

from .._problem import Problem
from ..data import Observations
from ..fitting import Bar, interpolate_rows
from ..functional import to_dense
from ..models import kernel_factors
from .compact import compact_fit, refitted
from .field import Field, FoldedField, Lines, LogField, Timeline, affordable, along
from .gaps import Survey
from .options import Options
from .predictors import Factors, Predictor, Table
from .sampled import Posterior, Sampler, first_rank, highest_rank
from .structure import Structure, infer_structure, row_correlation
from .units import Units

_WORTH_GROWING = 0.9  # of the held-out error
_ORDERED_ROWS = 0.5  # a correlation
_LEAST_TRUST = 0.1  # of a typical entry's weight; the field takes its known cells for exact
_OUTLIER = 5.0  # deviations of the noise


@dataclass(frozen=True)
class Context:
    """What all estimates of one completion share.

    Attributes:
        ordered: The modes that were named as ordered, or that the survey found to be so.
        time: Where the slices of an ordered mode lie in time, if its labels tell.
        measured: How many entries are measurements. The rest fill censored cells, and are never held out.
    """

    options: Options
    survey: Survey
    ordered: set[int]
    time: Timeline | None
    measured: int
    units: Units
    random: torch.Generator
    bar: Bar

    def seed(self) -> int:
        return int(torch.randint(2**31, (), generator=self.random, device="cpu"))


class Estimate:
    """Fit all models to `data`. `held` only decides whether a higher rank is worth its cost.

    Attributes:
        ordered: The context's ordered modes, and those along which the pattern is smooth.
        compact: The point fit, if the rank is clear or there are graphs.
        fields: The dense residual models by name, if the array's size allows them and the pattern leaves
            them work. Without `held` nothing could check them, and there are none.
    """

    posterior: Posterior
    structure: Structure
    _sampler: Sampler

    def __init__(self, data: Observations, held: Observations | None, context: Context) -> None:
        self._context, options, shape = context, context.options, data.shape
        standard = context.units.standardised(data)
        self._sample(standard, options.rank or first_rank(shape, options), start=None)
        self.ordered = context.ordered | {
            mode
            for mode, empty in enumerate(context.survey.empty)
            if row_correlation(self.posterior.mean, mode, ~empty) > _ORDERED_ROWS
        }
        dense = affordable(shape, len(data), self.ordered)
        # What a higher rank would gain on ordered data, the field gains for less.
        if held is not None and options.rank is None and not (dense and self.ordered):
            self._grow(standard, context.units.standardised(held), highest_rank(shape))

        self.compact: Problem | None = None
        if self.structure.clear or options.graphs:
            rank, bias = self.structure.rank, self.structure.bias
            context.bar.set_description(f"fitting rank {rank}")
            self.compact = compact_fit(data, rank, bias, options, tuned=bool(options.graphs))
        self.fields: dict[str, Field | LogField | FoldedField | Lines] = {}
        explained = self.structure.clear and not (
            self.ordered or options.rank or context.units.mode is not None
        )
        if dense and held is not None and not explained:
            self._learn_fields(self._trusted(standard))

    def given(self, data: Observations, used: Collection[object], *, precise: bool) -> "Estimate":
        """The sampled pattern and the `used` models, continued on all entries. This one stays as it is."""
        final: Estimate = copy.copy(self)
        standard = self._context.units.standardised(data)
        final.posterior = self._sampler.final_posterior(standard, precise=precise)
        final.compact = refitted(self.compact, data) if self.compact and "compact" in used else None
        names = [name for name in self.fields if name in used]
        final.fields = {}
        if names:
            values = final._trusted(standard)
            final.fields = {name: self.fields[name].given(values) for name in names}
        return final

    def predictors(self) -> dict[str, Predictor]:
        predictors: dict[str, Predictor] = {"sampled": Factors(self.pattern())}
        if self.compact is not None:
            predictors["compact"] = Factors(
                [column.detach() for column in kernel_factors(self.compact.model)]
            )
        return predictors | {
            name: Table(field.mean, self._context.units) for name, field in self.fields.items()
        }

    def pattern(self) -> list[Tensor]:
        """The sampled pattern as float64 factors in the data's units."""
        return self._context.units.restored_factors(self._standard_pattern())

    def _standard_pattern(self) -> list[Tensor]:
        """The posterior mean, with straight lines through the empty slices of ordered modes."""
        columns = [column.clone() for column in self.posterior.mean]
        for mode in self.ordered:
            interpolate_rows(columns[mode], self._context.survey.empty[mode])
        return columns

    def _sample(self, standard: Observations, rank: int, start: Sampler | None) -> None:
        context, options = self._context, self._context.options
        context.bar.set_description(f"sampling {rank} components")
        # Where a field follows, the pattern is mostly its start.
        brief = bool(context.ordered) and affordable(standard.shape, len(standard), context.ordered)
        self._sampler = Sampler(standard, rank, options, context.seed(), context.bar, start, brief=brief)
        self.posterior = self._sampler.scoring_posterior()
        noise = float(self.posterior.noise(standard.indices[:: 1 + len(standard) // 10_000]).mean())
        found = infer_structure(
            context.units.uncentred(self.posterior.mean),
            [column.double() for column in self.posterior.mean],
            noise,
            entries=len(standard),
            capacity=rank + bool(options.rank),
            bias=options.bias if options.sampled_bias else False,
        )
        self.structure = found if options.rank is None else Structure(rank, found.bias, found.clear, False)

    def _grow(self, standard: Observations, held: Observations, highest: int) -> None:
        """Double the number of components while all of them are in use and the held-out error falls."""

        def error() -> float:
            return float((Factors(self.posterior.mean)(held.indices) - held.values).abs().mean())

        while self.structure.saturated and (model := self._sampler.model).rank < highest:
            before, kept = error(), (self._sampler, self.posterior, self.structure)
            self._sample(
                standard, min(2 * model.rank + model.bias * len(model.shape), highest), self._sampler
            )
            if error() > before:
                self._sampler, self.posterior, self.structure = kept
            if error() >= _WORTH_GROWING * before:
                break

    def _learn_fields(self, values: Tensor) -> None:
        context, units = self._context, self._context.units
        context.bar.set_description("learning the correlations")
        if not (values - values.nanmean()).nan_to_num().any():  # a constant has no correlations
            return
        random = torch.Generator(values.device).manual_seed(context.seed())
        self.fields["field"] = field = Field(values, to_dense(self._standard_pattern()), self.ordered, random)
        if units.mode is not None:
            zero = along((-units.centres / units.scales).float(), units.mode, values.ndim)
            if LogField.suits(values, zero):
                self.fields["log field"] = LogField(values, field.mean, zero, self.ordered, random)
        if (time := context.time) is None:
            return
        if time.uneven:
            self.fields["lines"] = Lines(values, field.mean, time)
        # A single gap is bridged from its neighbours. Only a longer one needs the other cycles.
        long_gaps = any(
            time.mode in kind.runs or time.mode not in kind.modes
            for kind in context.survey.kinds
            if kind.cells
        )
        if long_gaps and (period := time.period_of(values)) and FoldedField.suits(values, time):
            self.fields["folded field"] = FoldedField(values, field.mean, time, period, self.ordered, random)

    def _trusted(self, standard: Observations) -> Tensor:
        """The dense array, without entries that have little weight or, if robust, lie far off the pattern."""
        keep = torch.ones_like(standard.values, dtype=torch.bool)
        if standard.weights is not None:
            keep &= standard.weights >= _LEAST_TRUST * standard.weights.median()
        if self._context.options.robust:
            residuals = Factors(self.posterior.mean)(standard.indices) - standard.values
            keep &= residuals.square() <= _OUTLIER**2 * self.posterior.noise(standard.indices)
        cells, values = standard.indices[keep].unbind(1), standard.values[keep]
        sums, counts = (
            values.new_zeros(standard.shape).index_put_(cells, numbers, accumulate=True)
            for numbers in (values, torch.ones_like(values))
        )
        return sums.div_(counts)  # repeated coordinates are averaged, and gaps are 0 / 0
