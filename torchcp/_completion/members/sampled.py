"""The global pattern: the posterior mean of a CP model."""

import copy
from collections.abc import Iterator

from torch import Tensor

from ..._factors.finish import interpolate_rows
from ..._space.kriging import Kriging, sampled_design
from ...data._observations import Observations
from ..field.field import affordable
from ..places import has_entries
from ..predictors import Factors
from ..sampler import Posterior, Sampler, first_rank, highest_rank
from ..structure import Structure, infer_structure, row_correlation
from .base import Known, Member

_WORTH_GROWING = 0.9  # of the held-out error
_ORDERED_ROWS = 0.5  # a correlation


class Sampled(Member):
    """Sampled at a rank that doubles while the held-out entries gain by it.

    Attributes:
        ordered: The context's ordered modes, and those along which the pattern is smooth.
        dense: Whether the array's size allows a field.
    """

    name, local = "sampled", False
    posterior: Posterior
    structure: Structure
    _sampler: Sampler

    def __init__(self, known: Known) -> None:
        self._context = context = known.context
        standard, options = known.standard, context.options
        self._sample(standard, options.rank or first_rank(standard.shape, options), start=None)
        self.ordered = context.ordered | {
            mode
            for mode, empty in enumerate(context.survey.empty)
            if row_correlation(self.posterior.mean, mode, ~empty) > _ORDERED_ROWS
        }
        self.dense = affordable(standard.shape, len(standard), {*self.ordered, *options.spaces})
        # What a higher rank would gain on ordered data, the field gains for less.
        if known.held is not None and options.rank is None and not (self.dense and self.ordered):
            self._grow(standard, context.units.standardised(known.held), highest_rank(standard.shape))

    @classmethod
    def fit(cls, known: Known) -> Iterator["Sampled"]:
        yield cls(known)

    def refit(self, known: Known) -> "Sampled":
        final = copy.copy(self)
        final.posterior = self._sampler.final_posterior(known.standard, precise=self.name in known.major)
        return final

    def predictor(self, known: Known) -> Factors:
        """Places without entries get their rows from their neighbours'."""
        factors = self._context.units.restored_factors(self.standard_pattern())
        for mode, spaces in self._context.options.spaces.items():
            rows, measured = factors[mode], has_entries(known.data, mode)
            if not measured.all():
                kriging = Kriging.chosen(spaces, rows, measured[:, None], sampled_design(factors, mode))
                lost = (~measured).nonzero()[:, 0]
                factors[mode] = (
                    rows.index_copy(0, lost, kriging(rows, measured, lost)) if kriging.informs else rows
                )
        return Factors(factors)

    def standard_pattern(self) -> list[Tensor]:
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
