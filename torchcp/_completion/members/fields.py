"""The members that krige the dense array."""

import copy
from collections.abc import Iterator
from typing import Any, Self

import torch
from torch import Tensor

from ...functional import to_dense
from ..field.field import Field, Setting
from ..field.logarithmic import LogField
from ..field.timed import FoldedField, Lines
from ..places import Places
from ..predictors import Factors, Table
from ..units import along
from .base import Known, Member
from .sampled import Sampled

_LEAST_TRUST = 0.1  # of a typical entry's weight; the field takes its known cells for exact
_CHEAP_CELLS = 2**16  # up to which further rounds are tried
_OUTLIER = 5.0  # deviations of the noise


class Dense(Member):
    """A model with a `mean` for every cell, which can be `given` other values.

    A learned covariance is noisy. So a major member ends as the average of all folds' models, each refitted.
    """

    def __init__(self, model: Any) -> None:
        self.model, self.other_means = model, list[Tensor]()

    def refit(self, known: Known) -> Self:
        final, values = copy.copy(self), trusted(known)
        twins: list[Any] = [each for each in known.earlier if each.name == self.name]
        models = [self.model, *(each.model for each in twins if self.name in known.major)]
        final.model, *others = (model.given(values) for model in models)
        final.other_means = [each.mean for each in others]
        return final

    def predictor(self, known: Known) -> Table:
        means = sum(self.other_means, self.model.mean)
        return table_of(means / (1 + len(self.other_means)), known)


class Kriged(Dense):
    """The Gaussian field, started from the pattern. It is made where that leaves it work."""

    name, needs = "field", (Sampled,)
    model: Field

    @classmethod
    def fit(cls, known: Known) -> Iterator["Kriged"]:
        sampled, context = known.get(Sampled), known.context
        work = (
            sampled.ordered
            or context.options.spaces
            or context.options.rank
            or context.units.mode is not None
        )
        if not sampled.dense or known.held is None or (sampled.structure.clear and not work):
            return
        context.bar.set_description("learning the correlations")
        values = trusted(known)
        if (values - values.nanmean()).nan_to_num().any():  # a constant has no correlations
            random = torch.Generator(values.device).manual_seed(context.seed())
            start = to_dense(sampled.standard_pattern())
            places = Places.of(context.options.spaces, values, start)
            setting = Setting(sampled.ordered, random, context.options.effort.care, places)
            yield cls(Field(values, places.filled(start, known.data, context.units), setting))

    def refit(self, known: Known) -> "Kriged":
        """With all places back, the kriging of the lost ones is chosen again."""
        final, context = super().refit(known), known.context
        field, krigings = final.model, self.model.setting.places.krigings
        lost = {mode: context.options.spaces[mode] for mode in krigings if context.survey.empty[mode].any()}
        if lost:
            places = Places(krigings | Places.of(lost, trusted(known), field.mean).krigings)
            field.setting = field.setting._replace(places=places)
        return final


class Continued(Dense):
    """The field after further rounds of learning, which some arrays gain by and others overfit."""

    name, needs, learned = "continued field", (Kriged,), True

    @classmethod
    def fit(cls, known: Known) -> Iterator["Continued"]:
        if (field := known.get(Kriged).model).known.numel() <= _CHEAP_CELLS:
            yield cls(field.continued())

    def refit(self, known: Known) -> "Continued":
        """Another fold must go on from its own field, since this one has seen what that holds out."""
        return super().refit(known) if known.held is None else Continued(known.get(Kriged).model.continued())


class Logged(Dense):
    """A field of the logarithms, for skewed amounts."""

    name, needs = "log field", (Kriged,)

    @classmethod
    def fit(cls, known: Known) -> Iterator["Logged"]:
        units, field = known.context.units, known.get(Kriged).model
        if units.mode is not None:
            zero = along((-units.centres / units.scales).float(), units.mode, len(known.data.shape))
            if LogField.suits(values := trusted(known), zero):
                yield cls(LogField(values, field.mean, zero, field.setting))


class RealTime(Dense):
    """Straight lines in real time, where its steps are uneven."""

    name, needs = "lines", (Kriged,)

    @classmethod
    def fit(cls, known: Known) -> Iterator["RealTime"]:
        if (time := known.context.time) is not None and time.uneven:
            yield cls(Lines(trusted(known), known.get(Kriged).model.mean, time))


class Folded(Dense):
    """A field over cycles and phases, where time has a period."""

    name, needs = "folded field", (Kriged,)

    @classmethod
    def fit(cls, known: Known) -> Iterator["Folded"]:
        if (time := known.context.time) is None:
            return
        # A single gap is bridged from its neighbours. Only a longer one needs the other cycles.
        kinds = [kind for kind in known.context.survey.kinds if kind.cells]
        if any(time.mode in kind.runs or time.mode not in kind.modes for kind in kinds):
            values, field = trusted(known), known.get(Kriged).model
            if (period := next(time.periods_of(values), None)) and FoldedField.suits(values, time):
                yield cls(FoldedField(values, field.mean, time, period, field.setting))


def table_of(standard: Tensor, known: Known) -> Table:
    """The predictor of a standardised array, with the places that have no entry kriged from its others."""
    field, units = known.find(Kriged), known.context.units
    return Table(field.model.setting.places.filled(standard, known.data, units) if field else standard, units)


def trusted(known: Known) -> Tensor:
    """The standardised array, without entries of little weight or, if robust, far off the pattern."""
    standard = known.standard
    keep = torch.ones_like(standard.values, dtype=torch.bool)
    if standard.weights is not None:
        keep &= standard.weights >= _LEAST_TRUST * standard.weights.median()
    if known.context.options.robust:
        posterior = known.get(Sampled).posterior
        residuals = Factors(posterior.mean)(standard.indices) - standard.values
        keep &= residuals.square() <= _OUTLIER**2 * posterior.noise(standard.indices)
    cells, values = standard.indices[keep].unbind(1), standard.values[keep]
    sums, counts = (
        values.new_zeros(standard.shape).index_put_(cells, numbers, accumulate=True)
        for numbers in (values, torch.ones_like(values))
    )
    return sums.div_(counts)  # repeated coordinates are averaged, and gaps are 0 / 0
