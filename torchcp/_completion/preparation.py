"""From the user's entries to those that the members see: the survey, the kinds of value and the units."""

import copy
import dataclasses
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._factors.options import smoothness
from .._training.context import generator
from .._training.progress import Bar
from ..data._columns import Columns
from ..data._observations import Observations
from ..data._times import grid_of, time_mode
from .field.timed import Timeline
from .kinds.coding import Coding, WideGapKinds
from .kinds.finding import Findings, find_kinds
from .kinds.forms import Category
from .members.base import Context
from .options import Options
from .series import Series
from .units import Units, find_units
from .validation.gaps import Survey
from .wild import find_wild

_LEAST_KNOWN = 0.1  # of a matrix's cells, for it to be a table and no sparse list such as ratings
_INFORMING_CELLS = 2**21  # that the codes of text may add to any table
_CODE_SCALE = 0.5  # of all codes alike, so that a rare level counts no more than its share


@dataclass(frozen=True)
class Setup:
    """The entries as `data` and as `codes`, and all that is known of them before any fit.

    Attributes:
        wild: The entries that were set aside, and are in neither.
        tame: For each entry that was given, whether it is not among those.
        searched: Whether kinds, relations and wild values are looked for.
        independent: Whether the rows are samples.
    """

    data: Observations
    codes: Observations
    findings: Findings
    series: Series | None
    context: Context
    wild: Observations
    tame: Tensor
    searched: bool
    independent: bool


def set_up(
    data: Observations,
    measured: int,
    columns: Columns,
    options: Options,
    bar: Bar,
    *,
    plain: bool = False,
    independent: bool = False,
) -> Setup:
    """Only the first entries are `measured`.

    Args:
        plain: Look for no kinds, and heed no text.
        independent: The rows are samples, which are no series and have no units of their own.
    """
    named, random = set(smoothness(options.smooth, data)), generator(options.seed)
    survey = Survey(data, random)
    ordered = named | survey.ordered
    tracks = columns.tracks if columns.tracks and len(columns.tracks.ids) == data.shape[0] else None
    search = not plain and measured == len(data)

    def examined(data: Observations) -> tuple[Units, int | None, Series | None, Findings]:
        among = [1] * independent
        units = find_units(data, ordered, centred=options.sampled_bias, robust=options.robust, among=among)
        labelled = data.labels and data.labels.names and data.labels.names[-1].rstrip("_") == "column"
        last = bool(labelled) or columns.last
        mode = len(data.shape) - 1 if last else _column_mode(data, units)
        found = survey.ordered - {mode} or (
            {0} if columns.kinds and len(data.shape) == 2 and mode == 1 else set()
        )
        series = None if independent else Series.of(data, tracks, named, found)
        return (
            units,
            mode,
            series,
            find_kinds(data, columns.kinds, mode, series, own=last or units.mode == mode, search=search),
        )

    units, mode, series, findings = examined(data)
    wild, flags = data[:0], torch.zeros_like(data.values, dtype=torch.bool)
    if search:
        flags = find_wild(data, findings.mode if findings.separate else None, series, robust=options.robust)
        flags &= findings.measures[data.indices[:, findings.mode]]
        if flags.any():  # they have misled the units and the kinds, but are no gaps for the survey
            wild = data[flags]
            data = data[~flags]
            measured = len(data)
            units, mode, series, findings = examined(data)

    heeded = not plain and findings.mode == mode and mode not in options.spaces
    most = max(max(_INFORMING_CELLS, 2 * len(data)) // max(len(columns.rows) * len(columns.informing), 1), 4)
    informing = [
        Category.of(torch.from_numpy(each[~np.isnan(each)]), most) for each in columns.informing
    ] * heeded
    coding = findings.coding(data, sum(form.width for form in informing))
    codes, wide = coding.encoded(data), survey
    if coding.widens:
        if coding.mode in options.spaces:
            raise ValueError(
                f'mode {coding.mode} is of places, so its angles and categories need the kind "number"'
            )
        codes, wide = _informed(codes, informing, columns), _widened(survey, coding)
        ordered, units = ordered - {coding.mode}, _code_units(codes, coding, options)
    strata = findings.mode if findings.separate else units.mode
    time, tracks = _timeline(data, named, ordered), tracks if heeded else None
    informed = {*ordered, *options.spaces, *([0] if tracks or informing else [])}
    _keep_slices_in(survey, informed, strata)
    context = Context(
        options, survey, wide, ordered, time, tracks, coding, strata, measured, units, random, bar
    )
    return Setup(data, codes, findings, series, context, wild, ~flags, search, independent)


def _column_mode(data: Observations, units: Units) -> int | None:
    """The mode whose slices have their own units; but for a table, its columns."""
    if len(data.shape) == 2 and len(data) >= _LEAST_KNOWN * data.shape[0] * data.shape[1]:
        return 0 if units.mode == 0 and data.shape[0] < data.shape[1] else 1
    return units.mode


def _keep_slices_in(survey: Survey, informed: set[int], columns: int | None) -> None:
    """Hold out no slices that nothing could fill, since models that have never seen one fill it badly later.

    The exception is where they are most of the gaps, and so decide the reported error. But the error in one
    column says nothing of another.
    """
    for mode in sorted(set(range(len(survey.shape))) - informed, key=lambda mode: mode != columns):
        if mode == columns or survey.kinds[survey.main].modes != [mode]:
            survey.pass_over_slices(mode)


def _informed(codes: Observations, forms: list[Category], columns: Columns) -> Observations:
    """With the codes of the columns that only inform, as the last entries and the last slices."""
    if not forms:
        return codes
    table = torch.cat(
        [form.encoded(torch.from_numpy(each)) for form, each in zip(forms, columns.informing)], 1
    )
    rows, slices = (~table.isnan()).nonzero().unbind(1)
    cells = torch.column_stack(
        [torch.from_numpy(columns.rows)[rows], codes.shape[-1] - table.shape[1] + slices]
    )
    codes.indices = torch.cat([codes.indices, cells.to(codes.indices)])
    codes.values = torch.cat([codes.values, table[rows, slices].to(codes.values)])
    if codes.weights is not None:
        codes.weights = torch.cat([codes.weights, codes.weights.mean().expand(len(cells))])
    return codes


def _widened(survey: Survey, coding: Coding) -> Survey:
    wide, kinds, more = copy.copy(survey), survey.kind_of, len(coding.variables) - len(coding.form_of)
    wide.kind_of = WideGapKinds(kinds.shape, kinds.modes, kinds.known, coding.mode, coding.variables)
    wide.empty = [
        torch.nn.functional.pad(empty, (0, more * (mode == coding.mode)))
        for mode, empty in enumerate(survey.empty)
    ]
    return wide


def _code_units(codes: Observations, coding: Coding, options: Options) -> Units:
    units = find_units(codes, (), centred=options.sampled_bias, robust=options.robust, among=[coding.mode])
    return dataclasses.replace(units, scales=units.scales.masked_fill(coding.coded, _CODE_SCALE))


def _timeline(data: Observations, named: set[int], ordered: set[int]) -> Timeline | None:
    if not ordered or (found := time_mode(data.labels, named)) is None or found[0] not in ordered:
        return None
    (mode, times), device = found, data.values.device
    elapsed = torch.from_numpy(times.elapsed).to(device)
    if (grid := grid_of(times)) is None:
        return Timeline(mode, elapsed, None, [])
    return Timeline(mode, elapsed, torch.from_numpy(grid.places).to(device), grid.periods)
