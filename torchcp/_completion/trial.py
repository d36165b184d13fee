"""The trial of what the known values suggest: a claim corrects the fills, unless witnesses refute it."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._base.scale import CHUNK
from ..data._checks import absent_indices
from ..data._observations import Observations
from .bounds import Bounds
from .claims.base import Claim, Fills
from .claims.constants import Constant, constants
from .claims.cycles import zero_phases
from .claims.floor import Floor
from .claims.meters import Rising
from .claims.pinned import Pinned
from .claims.relations import Relations, find_relations
from .ensemble import Fold, joined
from .evidence import CLEAR, Witnesses, support
from .kinds.finding import Findings
from .limits import Limits
from .preparation import Setup
from .scores import Scores
from .units import slice_moments
from .validation.fibers import contains, keys_of

_FEWEST = 5  # held-out entries of a slice, for its error to be known
_LOUDEST = 9.0  # held-out variances that one witness may count for
_ROUNDING = 1e-6  # of a slice's spread; a smaller error is none
_EASIEST = 0.01  # the least error in a kind of gap, over that in all
_HARMLESS = 0.01  # the share of the squared error that a claim may cost


@dataclass(frozen=True)
class Verdict:
    """What stands after the trial.

    Attributes:
        claims: Those that correct the fills, in that order, each for the slices that did not refute it.
        floor: The amounts that other columns could have refuted, and did not.
        held: The corrected fills of the held-out entries of all folds.
        pinned: Those of the gaps.
    """

    findings: Findings
    limits: Limits
    claims: list[Claim]
    floor: Floor | None
    held: Tensor
    pinned: Pinned | None


class Trial:
    """There are two kinds of witness, and both compare the fills with a claim to those without.

    At held-out entries the truth is known. But they lie among the known values, and a claim may fail only
    in the gaps, as a thermometer's floor does in a lost winter. So at each gap where known values cast
    doubt on it, the plain fill stands for the truth. If the claim is true, it gains at least as much on
    the first as it seems to lose on the second.

    Args:
        scores: Those of the folds, if there are any.
        codes_at: The mixture's codes for cells of the wider array, once it has seen all entries.
    """

    def __init__(
        self,
        setup: Setup,
        bounds: Bounds | None,
        folds: Sequence[Fold],
        scores: Scores | None,
        codes_at: Callable[[Tensor], Tensor],
    ) -> None:
        self._setup = setup
        self._data = setup.data
        self._bounds = bounds
        self._folds = folds
        self._scores = scores
        self._codes_at = codes_at
        held, self._kinds = (
            joined(folds, coded=False) if folds else (setup.data[:0], setup.data.indices[:0, 0].long())
        )
        self._cells, self._truth = held.indices.long(), held.values.double()
        self._cycles = self._zero_phases()
        self._limits, self._predictions = self._limited(setup.findings)
        self._hardness = self._hardness_of_kinds()

    def verdict(self) -> Verdict:
        findings, limits, held = self._setup.findings, self._limits, self._held(self._predictions)
        errors = self._errors(findings.mode, held)
        relations = self._relations(held)
        floor = Floor.of(self._data, findings.mode, findings.doubtful_amounts, relations, errors)
        if floor is not None:
            refuted = self._below_zero(floor)
            floor = dataclasses.replace(floor, slices=floor.slices & ~refuted)
            if refuted.any():
                findings = findings.without_amounts(refuted)
                limits, predictions = self._limited(findings)
                held = self._held(predictions)

        claims: list[Claim] = []
        proposed = [*self._constants(), *self._cycles, *relations, *self._meters()]
        if not proposed:
            return Verdict(findings, limits, claims, floor, held.values, None)
        gaps = plain = self._filled(limits, self._gaps(proposed), self._codes_at)
        informed = (claim.informed(self._data, self._sized(plain, claim)) for claim in proposed)
        for claim in itertools.chain.from_iterable(informed):
            tried = self._corrected(claim, held, limits, gaps.cells)
            corrected = self._applied(claim, self._data, gaps, limits)
            refuted = self._refuted(claim, (held, gaps), (tried, corrected))
            if isinstance(claim, Rising):
                refuted &= ~findings.given
                findings = findings.without_meters(refuted)
            claims.append(dataclasses.replace(claim, slices=claim.slices & ~refuted))
            held = tried.where(claims[-1].covers(held.cells), held)
            gaps = corrected.where(claims[-1].covers(gaps.cells), gaps)
        pinned = Pinned.of(gaps, plain.values, self._data.shape)
        return Verdict(findings, limits, claims, floor, held.values, pinned)

    def _applied(self, claim: Claim, known: Observations, fills: Fills, limits: Limits) -> Fills:
        corrected = claim.applied(known, self._sized(fills, claim), limits.allowed)
        return corrected._replace(hardness=fills.hardness)

    def _sized(self, fills: Fills, claim: Claim) -> Fills:
        """For a claim along the hours, say, a fill's error also follows the scale of its series."""
        logarithmic = isinstance(claim, Relations) and claim.logarithmic
        sizes = self._setup.context.units.sizes(fills.cells, claim.mode, logarithmic=logarithmic)
        return fills._replace(hardness=fills.hardness * sizes)

    def _relations(self, held: Fills) -> list[Relations]:
        setup, coding = self._setup, self._setup.context.coding
        if not setup.searched:
            return []
        modes = [coding.mode] if setup.independent else range(len(self._data.shape))
        measures = coding.flags(lambda form: form.width == 1)
        return find_relations(self._data, modes, coding.mode, measures, lambda mode: self._errors(mode, held))

    def _constants(self) -> list[Claim]:
        """Slices with units of their own are filled so anyway."""
        setup = self._setup
        if setup.independent or not setup.searched:
            return []
        return [claim for claim in constants(self._data) if claim.mode != setup.context.units.mode]

    def _zero_phases(self) -> list[Claim]:
        setup, findings = self._setup, self._setup.findings
        if setup.independent or not setup.searched:
            return []
        columns = findings.may_be_zero
        return [*zero_phases(self._data, findings.mode, columns, setup.series, separate=findings.separate)]

    def _meters(self) -> list[Claim]:
        series, findings = self._setup.series, self._setup.findings
        if series is None or not findings.meters.any():
            return []
        return [Rising(findings.mode, findings.meters, series)]

    def _below_zero(self, floor: Floor) -> Tensor:
        """The columns whose floor is refuted. It is tried first, since all other fills must respect it."""
        limits, predictions = self._limited(self._setup.findings.without_amounts(floor.slices))
        held = self._held(predictions)
        gaps = floor.unbounded(self._data, self._filled(limits, self._gaps([floor]), self._codes_at))
        corrected = [floor.corrected(self._data, fills, limits.allowed) for fills in (held, gaps)]
        return self._refuted(floor, (held, gaps), corrected)

    def _refuted(self, claim: Claim, plain: Sequence[Fills], corrected: Sequence[Fills]) -> Tensor:
        """Flag the claim's slices. Each sequence has the fills of the held-out entries and of the gaps."""
        findings, (held, gaps) = self._setup.findings, plain
        spreads = slice_moments(self._data, claim.mode)[2]
        errors = self._errors(claim.mode, held)
        units = errors.where(~errors.isnan(), spreads)
        groups = claim.groups * (findings.separate or isinstance(claim, Relations | Constant))

        def witnesses(truth: Tensor, before: Fills, after: Fills, allowance: float) -> Witnesses:
            slices = before.cells[:, claim.mode]
            hardness = before.hardness * self._setup.context.units.sizes(before.cells, claim.mode)
            unit = (units[slices] * hardness).maximum(_ROUNDING * spreads[slices])
            without, within = (((each.values - truth) / unit).square() for each in (before, after))
            gains = (without - within).nan_to_num(0.0).clamp(-_LOUDEST, _LOUDEST)
            return Witnesses(groups[slices], gains + allowance)

        doubted = corrected[1].where(claim.doubted(self._data, gaps), gaps)
        weights = support(
            len(claim.slices),
            witnesses(self._truth, held, corrected[0], _HARMLESS),
            witnesses(gaps.values, gaps, doubted, 0.0),
        )
        return claim.slices & (weights[groups] < -CLEAR)

    def _corrected(self, claim: Claim, held: Fills, limits: Limits, gaps: Tensor) -> Fills:
        """The held-out entries' fills under a claim, which sees only what their fold saw."""
        if self._scores is None:
            return held
        data, modes = self._data, range(len(self._data.shape))
        keys = keys_of(data.indices, data.shape, modes)
        parts, start = [], 0
        for fold in self._folds:
            fills = held.at(slice(start, start + len(fold.values)))
            start += len(fold.values)
            hidden = contains(keys_of(fills.cells, data.shape, modes).sort().values, keys)
            if claim.joint and fold.known is not None:
                codes_at = functools.partial(self._scores.mixture.codes, fold.known)
                fills = Fills.joined([fills, self._filled(limits, gaps[claim.covers(gaps)], codes_at)])
            parts.append(self._applied(claim, data[~hidden], fills, limits).at(slice(len(fold.values))))
        return Fills.joined(parts)

    def _limited(self, findings: Findings) -> tuple[Limits, Tensor]:
        """The limits under some findings, and the held-out entries' fills within them."""
        limits = Limits.of(dataclasses.replace(self._setup, findings=findings), self._bounds)
        if self._scores is None:
            return limits, self._truth
        zeros = Fills.plain(self._cells, self._truth)
        for cycle in self._cycles:
            zeros = cycle.applied(self._data, zeros, limits.allowed)
        limits = limits.tightened(self._setup, self._folds, self._scores.predictions, zeros.settled)
        parts = zip(self._folds, self._scores.predictions.split([len(fold.held) for fold in self._folds]))
        return limits, torch.cat([limits.filled(fold.values.indices, codes) for fold, codes in parts])

    def _held(self, predictions: Tensor) -> Fills:
        return Fills.plain(self._cells, predictions)._replace(hardness=self._hardness[self._kinds])

    def _hardness_of_kinds(self) -> Tensor:
        """A lost day is far harder to fill than a lone entry. An untried kind counts as the hardest."""
        units, count = self._setup.context.units, len(self._setup.context.survey.kinds)
        scales = 1.0 if units.mode is None else units.scales[self._cells[:, units.mode]]
        squares = ((self._predictions - self._truth) / scales).square()
        counts = torch.bincount(self._kinds, minlength=count)
        own = squares.new_zeros(count).index_add_(0, self._kinds, squares) / counts
        ratios = (own / squares.mean()).nan_to_num(1.0).sqrt().clamp(min=_EASIEST)
        return ratios.where(counts >= _FEWEST, ratios.max())

    def _errors(self, mode: int, held: Fills) -> Tensor:
        """The root mean square of each slice's held-out errors; of all if it has few; or else NaN."""
        units, slices = self._setup.context.units, self._cells[:, mode]
        size = self._data.shape[mode]
        scales = units.scales[:size] if units.mode == mode else units.scales.max().expand(size)
        hardness = held.hardness * units.sizes(self._cells, mode)
        squares = ((held.values - self._truth) / hardness / scales[slices]).square()
        counts = torch.bincount(slices, minlength=size)
        own = scales.new_zeros(size).index_add_(0, slices, squares) / counts
        pooled = squares.mean() if len(squares) >= _FEWEST else torch.nan
        return scales * own.where(counts >= _FEWEST, pooled).sqrt()

    def _gaps(self, claims: Sequence[Claim]) -> Tensor:
        """The gaps in the claims' slices."""
        data, parts = self._data, []
        for mode in {claim.mode for claim in claims}:
            slices = torch.stack([claim.slices for claim in claims if claim.mode == mode]).any(0)
            known = data.indices[slices[data.indices[:, mode]]]
            known[:, mode] = (slices.cumsum(0) - 1)[known[:, mode]]
            shape = (*data.shape[:mode], int(slices.sum()), *data.shape[mode + 1 :])
            absent = absent_indices(known.cpu().numpy(), shape, 'give the column the kind "number"')
            parts.append(torch.from_numpy(absent).to(known.device))
            parts[-1][:, mode] = slices.nonzero()[parts[-1][:, mode], 0]
        return parts[0] if len(parts) == 1 else torch.cat(parts).unique(dim=0)

    def _filled(self, limits: Limits, gaps: Tensor, codes_at: Callable[[Tensor], Tensor]) -> Fills:
        if not len(gaps):
            return Fills.plain(gaps, gaps.new_zeros(0, dtype=torch.float64))
        parts = [limits.filled(part, codes_at(limits.coding.expanded(part))) for part in gaps.split(CHUNK)]
        kinds = self._setup.context.survey.kind_of(gaps)
        return Fills.plain(gaps, torch.cat(parts))._replace(hardness=self._hardness[kinds])
