"""The ensemble as a model of rows, which fills those that it has never seen."""

import dataclasses
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from .._base import check_choice
from ..data import Columns, Observations
from ..fitting import progress_bar, solver_context
from .ensemble import cross_validate, fitted, refitted
from .kinds import Kinds
from .limits import Limits
from .members import Known, RowMember, Similar, rows_of
from .options import EFFORTS, Options
from .preparation import set_up
from .scores import Scores

_FEWEST_ROWS = 12  # to weigh members by; with fewer, the first serves alone


class RowFiller:
    """Weighs some members, similar rows and the columns' means on a table, as a completion does.

    Args:
        rows: In float64, with NaN in their gaps.
        samples: As in `Context`.
    """

    def __init__(
        self,
        rows: Tensor,
        classes: Sequence[type[RowMember]],
        kinds: Kinds,
        effort: str,
        seed: int,
        samples: Tensor | None,
    ) -> None:
        check_choice(effort, "effort", EFFORTS)
        data, options = (
            Observations.from_dense(rows),
            Options(None, None, False, False, {}, None, seed, EFFORTS[effort]),
        )
        with solver_context(rows.device), progress_bar(False, "") as bar:
            setup = set_up(data, len(data), Columns(kinds, last=True), options, bar, independent=True)
            context, self._limits = (
                dataclasses.replace(setup.context, samples=samples),
                Limits.of(setup, None),
            )
            setup = dataclasses.replace(setup, context=context)
            self.kinds, final = setup.findings.named(data), Known(setup.codes, None, context)
            if len(rows) < _FEWEST_ROWS:
                self._members, self._weights = fitted(classes, final).members[:1], rows.new_ones(1, 1)
                return
            folds = cross_validate([*classes, _Means, Similar], setup)
            scores = Scores(folds, context)
            self._limits, mixture = self._limits.tightened(setup, folds, scores.predictions), scores.mixture
            self._members = refitted(folds[-1].members, mixture.used, final).members
            names = [member.name for member in mixture.members]
            self._weights = mixture.weights[0].T[[names.index(member.name) for member in self._members]]

    def __call__(self, rows: Tensor) -> Tensor:
        """A value for every gap."""
        limits, coding, gaps = self._limits, self._limits.coding, rows.isnan().nonzero()
        codes = rows.new_full((len(rows), len(coding.variables)), math.nan)
        if not rows.isnan().all():
            known = coding.encoded(Observations.from_dense(rows))
            codes[known.indices.unbind(1)] = known.values
        with solver_context(rows.device):
            fills = torch.stack([member.fills(codes) for member in self._members])  # type: ignore[attr-defined]
        cells = coding.expanded(gaps)
        mixed = (self._weights[:, None] * fills).sum(0)[cells.unbind(1)]
        values = coding.decoded(gaps, mixed if limits.codes is None else limits.codes.clip(cells, mixed))
        return rows.index_put(
            gaps.unbind(1), values if limits.values is None else limits.values.clip(gaps, values)
        )


class _Means(RowMember):
    name, baseline, local = "slice mean 1", "slice mean", False

    def __init__(self, known: Known) -> None:
        self._means = rows_of(known).nanmean(0).nan_to_num()

    @classmethod
    def fit(cls, known: Known) -> Iterator["_Means"]:
        yield cls(known)

    def refit(self, known: Known) -> "_Means":
        return _Means(known)

    def fills(self, rows: Tensor) -> Tensor:
        return self._means.expand_as(rows)
