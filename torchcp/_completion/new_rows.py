"""The ensemble as a model of rows, which fills those that it has never seen."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from .._base.arguments import check_choice
from .._training.context import solver_context
from .._training.progress import progress_bar
from ..data._columns import Columns
from ..data._observations import Observations
from .claims.base import Claim, Fills
from .claims.floor import Floor
from .ensemble import Fold, cross_validate, fitted, refitted
from .kinds.finding import Kinds
from .limits import Limits
from .members.base import Known
from .members.rows import RowMember, Similar, rows_of
from .options import EFFORTS, Options
from .preparation import Setup, set_up
from .scores import Scores
from .trial import Trial
from .wild import Reach

_FEWEST_ROWS = 12  # to weigh members by; with fewer, the first serves alone
_BELOW_ZERO = 2.0  # held-out errors, from which one row's fill speaks against a floor


class RowFiller:
    """Weighs some members, similar rows and the columns' means on a table, as a completion does.

    Args:
        rows: In float64, with NaN in their gaps.
        samples: As in `Context`.
    """

    # What a pickle of the second form lacks.
    _claims: Sequence[Claim] = ()
    _floor: Floor | None = None
    _reach: Reach | None = None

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
            setup = dataclasses.replace(setup, context=dataclasses.replace(setup.context, samples=samples))
            folds, scores = self._weigh(setup, classes)
            self._limits = Limits.of(setup, None)  # for its coding, until the trial is over
            rows = setup.data.to_dense()
            verdict = Trial(setup, None, folds, scores, functools.partial(self._codes, rows)).verdict()
        self.kinds = verdict.findings.named(data)
        self._limits = verdict.limits
        self._claims = verdict.claims
        self._floor = verdict.floor
        self._reach = Reach.of(rows.where(setup.findings.measures, torch.nan))

    def __call__(self, rows: Tensor) -> Tensor:
        """A value for every gap."""
        gaps = rows.isnan().nonzero()
        tame = rows if self._reach is None else rows.masked_fill(self._reach.wild(rows), torch.nan)
        cells = tame.isnan().nonzero()
        with solver_context(rows.device):
            codes = self._codes(tame, self._limits.coding.expanded(cells))
            fills = Fills.plain(cells, self._limits.filled(cells, codes))
            if not tame.isnan().all():
                fills = self._corrected(Observations.from_dense(tame), fills, codes[: len(cells)])
        return rows.index_put(gaps.unbind(1), fills.values[rows.isnan()[cells.unbind(1)]])

    def _weigh(self, setup: Setup, classes: Sequence[type[RowMember]]) -> tuple[list[Fold], Scores | None]:
        """Fit the members and their weights. With few rows there are no folds."""
        final = Known(setup.codes, None, setup.context)
        if setup.data.shape[0] < _FEWEST_ROWS:
            self._members = fitted(classes, final).members[:1]
            self._weights = setup.context.units.scales.new_ones(1, 1)
            return [], None
        folds = cross_validate([*classes, _Means, Similar], setup)
        scores = Scores(folds, setup.context, {})
        self._members = refitted(folds[-1].members, scores.mixture.used, final).members
        names = [member.name for member in scores.mixture.members]
        self._weights = scores.mixture.weights[0].T[[names.index(member.name) for member in self._members]]
        return folds, scores

    def _codes(self, rows: Tensor, cells: Tensor) -> Tensor:
        """The mixture at some gaps of the rows' wider array."""
        coding = self._limits.coding
        asked, places = cells[:, 0].unique(return_inverse=True)
        rows = rows[asked]
        codes = rows.new_full((len(rows), len(coding.variables)), math.nan)
        if not rows.isnan().all():
            known = coding.encoded(Observations.from_dense(rows))
            codes[known.indices.unbind(1)] = known.values
        fills = torch.stack([member.fills(codes) for member in self._members])  # type: ignore[attr-defined]
        return (self._weights[:, None] * fills).sum(0)[places, cells[:, 1]]

    def _corrected(self, known: Observations, fills: Fills, codes: Tensor) -> Fills:
        """Each row by itself. It refutes a floor if its other values cast doubt and its fill is far below."""
        if self._floor is not None:
            free = self._floor.unbounded(known, fills._replace(values=codes))
            depths = _BELOW_ZERO * self._floor.errors[fills.cells[:, 1]]
            below = (free.values < -depths) | (free.high < 0)
            below &= self._floor.covers(fills.cells) & self._floor.doubted(known, free)
            fills = free._replace(low=free.values, high=free.values).where(below, fills)
        for claim in self._claims:
            fills = claim.applied(known, fills, self._limits.allowed)
        return fills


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
