"""The kind of each column: as the user gave it, or as its known values show."""

import math
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..._base.arguments import check_choice
from ..._base.scale import CHUNK
from ...data._columns import listed
from ...data._matching import match
from ...data._observations import Observations
from ..series import Series
from .angles import are_punctual, goes_round
from .coding import Coding
from .forms import Angle, Category, Number, TwoValued, Whole, Zeros

Kinds = Mapping[Any, str] | str | None

NAMES = ("number", "amount", "zeros", "binary", "category", "angle", "cumulative", "integer")
_NUMBER, _AMOUNT, _ZEROS, _BINARY, _CATEGORY, _ANGLE, _CUMULATIVE, _INTEGER = range(len(NAMES))

_FEWEST = 12  # values, or rises of a total, that show a kind
_LEAST_ZEROS = 0.05  # of a column's values
_MOST_RESETS = 0.02  # of a total's changes
_CELLS_PER_READING = 50  # of a total, each of whose gaps is stored
_TURNS = (2 * math.pi + 0.01, 360.0)  # with room for rounding
_DIRECTION = re.compile(r"(?i)direction|bearing|heading|azimuth|richtung|(^|[\W_]|wind|w)dir($|[\W_\d])|^wd$")


@dataclass(frozen=True)
class Findings:
    """What each slice of `mode` holds.

    Attributes:
        separate: Whether the slices are columns, each of its own kind, or else all share one.
        kinds: Numbers of `NAMES`.
        amounts: Which are never negative.
        given: Which have the kind that the user named. Any other kind is a hypothesis.
    """

    mode: int
    separate: bool
    kinds: Tensor
    amounts: Tensor
    given: Tensor

    @property
    def meters(self) -> Tensor:
        return self.kinds == _CUMULATIVE

    @property
    def doubtful_amounts(self) -> Tensor:
        """The columns that have merely not been seen below 0, and do not often rest there."""
        named = self.given & (self.kinds == _AMOUNT)
        return self.amounts & ~named & (self.kinds != _ZEROS) & self.separate

    @property
    def may_be_zero(self) -> Tensor:
        """The columns in which an exact 0 may stand for nothing."""
        return (self.kinds != _CATEGORY) & (self.kinds != _ANGLE) & ~(self.given & (self.kinds == _NUMBER))

    @property
    def measures(self) -> Tensor:
        """The columns in which a value can be far from another."""
        return (self.kinds != _CATEGORY) & (self.kinds != _BINARY) & (self.kinds != _ANGLE)

    def without_amounts(self, columns: Tensor) -> "Findings":
        kinds = self.kinds.masked_fill(columns & (self.kinds == _AMOUNT), _NUMBER)
        return replace(self, kinds=kinds, amounts=self.amounts & ~columns)

    def without_meters(self, columns: Tensor) -> "Findings":
        return replace(self, kinds=torch.where(self.amounts, _AMOUNT, _NUMBER).where(columns, self.kinds))

    def titles(self, data: Observations) -> list[Hashable]:
        """What the user calls the columns."""
        labels = data.labels[self.mode] if data.labels else None
        return list(range(len(self.kinds))) if labels is None else labels.tolist()

    def named(self, data: Observations) -> dict[Hashable, str]:
        """The kinds of the columns that are no plain numbers; under None if all share one."""
        kinds = self.kinds.tolist() if self.separate else [int(self.kinds[0])]
        titles = self.titles(data) if self.separate else [None]
        return {title: NAMES[kind] for title, kind in zip(titles, kinds) if kind != _NUMBER}

    def coding(self, data: Observations, informing: int) -> Coding:
        """With thresholds of 0 for exact zeros, which only held-out entries can raise."""
        forms: list[Number] = [Number()]
        form_of, groups = torch.zeros_like(self.kinds), _Groups(data, self.mode, self.separate)
        levels = torch.stack([groups.least, groups.most], 1).expand(len(form_of), 2).contiguous()
        shared = {
            _BINARY: TwoValued(levels),
            _ZEROS: Zeros(torch.zeros_like(levels[:, 0])),
            _INTEGER: Whole(),
        }
        for kind, form in shared.items():
            if (self.kinds == kind).any():
                form_of[self.kinds == kind] = len(forms)
                forms.append(form)
        wide = ((self.kinds == _CATEGORY) | (self.kinds == _ANGLE)).nonzero()[:, 0]
        for columns in wide.split(1 if self.separate else len(form_of)) if len(wide) else ():
            if len(values := data.values[torch.isin(data.indices[:, self.mode], columns)]):
                form_of[columns] = len(forms)
                forms.append(Category.of(values) if self.kinds[columns[0]] == _CATEGORY else _angle(values))
        return Coding.of(self.mode, forms, form_of, informing)


def find_kinds(
    data: Observations, given: Kinds, columns: int | None, series: Series | None, *, own: bool, search: bool
) -> Findings:
    """The kinds that are `given`, and if `search` those that the other columns show.

    Args:
        columns: The mode of the columns, if there is one.
        own: Whether each column has its own unit. Otherwise one that happens to be positive is no amount.
    """
    mode, chosen = _given(data, given, columns)
    separate = not isinstance(given, str) and (columns is not None or bool(given))
    groups = _Groups(data, mode, separate)
    kinds = torch.zeros_like(chosen[: len(groups.counts)])
    amounts = (groups.least >= 0) & (groups.counts >= _FEWEST) & search
    if search:
        zeros = groups.at_least.where(groups.least == 0, 0)
        amounts &= (zeros > 1) | (own or bool((groups.least >= 0).all()))
        kinds[amounts] = _AMOUNT
        kinds[amounts & (zeros >= _LEAST_ZEROS * groups.counts) & (zeros > 1)] = _ZEROS
        angles = _named_as_angles(data, mode) & groups.span_a_turn(0.5) if separate else kinds < 0
        if series is not None and series.mode != mode:
            kinds[_never_fall(groups, series)] = _CUMULATIVE
            angles = _turning(groups, series, angles)
        kinds[angles] = _ANGLE
        if separate:
            kinds[groups.two_valued & (groups.least < groups.most) & (groups.counts >= _FEWEST)] = _BINARY
    kinds = chosen.where(chosen >= 0, kinds)
    _check(data, mode, chosen, groups, series)
    kinds[(kinds == _CATEGORY) & groups.two_valued] = _BINARY
    plain = (kinds == _NUMBER) | (kinds == _ANGLE) | (kinds == _CATEGORY) | (kinds == _BINARY)
    amounts = (amounts & ~plain) | (kinds == _AMOUNT) | (kinds == _ZEROS)
    return Findings(mode, separate, kinds, amounts, chosen >= 0)


def kinds_summary(kinds: Mapping[Hashable, str]) -> str:
    """One sentence that names the kinds, or none if all values are plain numbers."""
    parts = []
    for kind in NAMES:
        if titles := [title for title, own in kinds.items() if own == kind]:
            parts.append(f"{kind} for {'all values' if titles == [None] else listed(titles)}")
    return f"Kinds of value: {'; '.join(parts)}." if parts else ""


class _Groups:
    """The known values of each column, or of all together, summed up."""

    def __init__(self, data: Observations, mode: int, separate: bool) -> None:
        self.data, self._mode, self._separate = data, mode, separate
        self.least = data.values.new_full(
            (data.shape[mode] if separate else 1,), torch.inf, dtype=torch.float64
        )
        self.most = -self.least
        parts = list(zip(data.indices.split(CHUNK), data.values.split(CHUNK)))
        for indices, values in parts:
            self.least.scatter_reduce_(0, self.of(indices), values.double(), "amin")
            self.most.scatter_reduce_(0, self.of(indices), values.double(), "amax")
        self.counts, self.at_least, self.at_most = (torch.zeros_like(self.least) for _ in range(3))
        self.fractions = torch.zeros_like(self.least)
        for indices, values in parts:
            groups = self.of(indices)
            self.fractions += self.tally(groups[values != values.round()])
            self.counts += self.tally(groups)
            self.at_least += self.tally(groups[values == self.least[groups]])
            self.at_most += self.tally(groups[values == self.most[groups]])
        self.two_valued = (self.at_least + self.at_most >= self.counts) & (self.counts > 0)

    def of(self, indices: Tensor) -> Tensor:
        return indices[:, self._mode].long() * self._separate

    def tally(self, groups: Tensor) -> Tensor:
        return torch.bincount(groups, minlength=len(self.least))

    @property
    def turns(self) -> Tensor:
        """What a full turn would be, if the values were angles."""
        return torch.where((self.most - self.least <= _TURNS[0]) & (self.fractions > 0), *_TURNS)

    def span_a_turn(self, share: float) -> Tensor:
        """Whether they lie within one turn from 0 or around it, and cover that share of it."""
        turns = self.turns
        within = torch.where(self.least < 0, 2 * self.most.maximum(-self.least), self.most) <= turns
        return within & (self.most - self.least > share * turns)


def _named_as_angles(data: Observations, mode: int) -> Tensor:
    labels = data.labels[mode] if data.labels else None
    names = [""] * data.shape[mode] if labels is None else labels
    return data.indices.new_tensor([bool(_DIRECTION.search(str(name))) for name in names], dtype=torch.bool)


def _never_fall(groups: _Groups, series: Series) -> Tensor:
    """But for a rare reset."""
    data = groups.data
    earlier, later = series.pairs(data)
    columns = groups.of(data.indices[earlier])
    changes = data.values[later].double() - data.values[earlier]
    rises = groups.tally(columns[changes > 0])
    falls = groups.tally(columns[changes < 0])
    dense = math.prod(data.shape) <= _CELLS_PER_READING * len(data)
    return (rises >= _FEWEST) & (falls <= _MOST_RESETS * rises) & dense


def _turning(groups: _Groups, series: Series, hinted: Tensor) -> Tensor:
    """The columns that are `hinted` or jump by a turn more readily than by half of one, if borne out."""
    if not (hinted | groups.span_a_turn(0.9)).any():
        return hinted
    data = groups.data
    triples = series.triples(data)
    columns = groups.of(data.indices[triples[1]])
    turns = data.values[triples].double() / groups.turns[columns] + 0.5 * (groups.least < 0)[columns]
    jumps = (turns[2] - turns[1]).abs()
    wraps = groups.tally(columns[jumps > 0.75])
    halves = groups.tally(columns[(jumps - 0.5).abs() < 0.25])
    between = groups.tally(columns[(turns[1] - 0.5).abs() < 0.25]) > 0.1 * groups.counts  # a switch has none
    jumping = groups.span_a_turn(0.9) & between & (wraps > 2) & (2 * wraps > halves)
    steps = series.steps[series.places[data.indices[:, series.mode]]][triples]
    for column in jumping.nonzero()[:, 0].tolist():
        resets = (columns == column) & (jumps > 0.75) & (steps[2] - steps[1] == 1)
        jumping[column] = not are_punctual(steps[2, resets])
    return (hinted | jumping) & goes_round(columns, turns, hinted)


def _angle(values: Tensor) -> Angle:
    """In radians if they fit and are no whole numbers, and else in degrees."""
    turn = 2 * math.pi if values.abs().max() <= _TURNS[0] and (values % 1).any() else 360.0
    return Angle(-turn / 2 if values.min() < 0 else 0.0, turn)


def _given(data: Observations, given: Kinds, columns: int | None) -> tuple[int, Tensor]:
    """The mode that the kinds are of, and for each of its slices the kind or -1."""
    if not isinstance(given, Mapping | str | None):
        raise TypeError(f'kinds must map columns to kinds, as in {{"wind": "angle"}}, got {given!r}')
    named = {} if given is None else {None: given} if isinstance(given, str) else given
    for kind in named.values():
        check_choice(kind, "each kind", NAMES)
    modes, kinds = range(len(data.shape))[::-1], [NAMES.index(kind) for kind in named.values()]
    if isinstance(given, str) or not given:
        mode = min(modes, key=data.shape.__getitem__) if columns is None else columns
        return mode, data.indices.new_full((data.shape[mode],), kinds[0] if kinds else -1, dtype=torch.int64)
    for mode in sorted(modes, key=lambda mode: mode != columns):
        if data.labels and data.labels[mode] is not None:
            places = match(data.labels, mode, list(given)).tolist()
        elif mode == modes[0] and all(isinstance(key, int) for key in given):
            places = [
                key % data.shape[mode] if -data.shape[mode] <= key < data.shape[mode] else -1 for key in given
            ]
        else:
            continue
        if min(places) >= 0:
            chosen = data.indices.new_full((data.shape[mode],), -1, dtype=torch.int64)
            chosen[places] = chosen.new_tensor(kinds)
            return mode, chosen
    labels = data.labels[-1] if data.labels else None
    there = f"numbered from 0 to {data.shape[-1] - 1}" if labels is None else labels[:30].tolist()
    raise ValueError(f"kinds is given for {list(given)[:10]}, but the columns are {there}")


def _check(data: Observations, mode: int, chosen: Tensor, groups: _Groups, series: Series | None) -> None:
    faults = {
        _BINARY: (~groups.two_valued, 'has more than two values; use "category"'),
        _CUMULATIVE: (
            groups.counts.new_tensor(series is None or series.mode == mode, dtype=torch.bool),
            "has no time to run along; name that mode in smooth=",
        ),
    }
    for kind, (wrong, reason) in faults.items():
        for column in ((chosen == kind) & wrong).nonzero()[:1, 0].tolist():
            title = data.labels.decode(mode, [column]).tolist()[0] if data.labels else column
            raise ValueError(f"column {title!r} is given the kind {NAMES[kind]!r}, but {reason}")
