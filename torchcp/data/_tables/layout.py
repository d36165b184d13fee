"""A table's rows as cells of a tensor, and what its filled cells change in the table."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray

from ..._base import DataWarning, check_memory, warn
from .._checks import Duplicates, absent_indices
from .._columns import Columns, listed
from .._labels import Labels
from .._matching import matched
from .._sentinels import without
from .._times import Times, missing_steps, names_a_time, with_missing_steps
from .clock import strays
from .coding import code_against, code_rows, warn_of_twins
from .numerals import as_numbers, mostly_numbers
from .patch import Fill, Patch, free_name
from .roles import Roles
from .table import Table
from .texts import coded, tracks_of


class Layout:
    """A long table's modes are its keys. A wide one has its time or its rows too, and last its columns.

    Args:
        codes: Numbers that stand for a gap.
        labels: Labels from elsewhere to number the rows by.
        absent: Give the time a slice for each regular step that it lacks.

    Attributes:
        lines: The position in the source of each row that holds data.
        rows: The indices of those rows, and then of any added ones, without the mode of the columns.
        values: Shape (rows, columns), with NaN in the gaps.
        ordered: The mode of a wide table's time, if it has one.
    """

    def __init__(
        self,
        table: Table,
        frame: pd.DataFrame,
        roles: Roles,
        weight: Hashable | None,
        codes: Sequence[float],
        labels: Labels | None,
        *,
        absent: bool,
    ) -> None:
        self.table, self.roles, self.lines, self._codes = table, roles, frame.index, codes
        self.ordered = [] if roles.clock is None else [len(roles.keys)]
        self._after = np.empty(0, np.intp)  # for each added row, the position of the row that it follows
        if roles.wide:
            self._code_wide(frame, labels, absent)
        elif labels is not None:
            self.rows, self.labels = code_against(table, frame, roles.keys, labels, "error"), labels
        else:
            self.rows, self.labels = code_rows(table, frame, roles.keys)
        if absent and not roles.wide and (longer := with_missing_steps(self.labels)):
            self.labels, mode, places = longer
            self.rows[:, mode] = places[self.rows[:, mode]]
        self._frame, self._texts = frame, {name: coded(frame[name]) for name in roles.texts}
        for name, (_, levels) in self._texts.items():
            warn_of_twins(table, name, pd.Index(levels, tupleize_cols=False))
        numbers = roles.values[: len(roles.values) - len(roles.texts)]
        columns = [without(table.numbers(frame[name]), codes) for name in numbers]
        columns += [each for each, _ in self._texts.values()]
        columns = columns or [np.ones(len(frame))]  # a log of clicks
        self.values = np.stack(columns, axis=1, dtype=np.float64) if roles.wide else columns[0][:, None]
        self.weights = None if weight is None else table.numbers(frame[weight]).repeat(len(columns))

    @property
    def shape(self) -> tuple[int, ...]:
        """A mode without labels is as long as its indices need."""
        return tuple(
            int(self.indices[:, mode].max(initial=-1)) + 1 if labels is None else len(labels)
            for mode, labels in enumerate(self.labels)
        )

    @property
    def indices(self) -> NDArray[np.int64]:
        """Of every cell of `values`, row by row."""
        if not self.roles.wide:
            return self.rows
        return np.column_stack(
            [self.rows.repeat(len(self._columns), axis=0), np.tile(self._columns, len(self.rows))]
        )

    @property
    def summary(self) -> str | None:
        """One sentence on how a wide table was understood."""
        if not (roles := self.roles).wide:
            return None
        parts = [f"a row for each {listed(roles.keys)}"] if roles.keys else []
        parts += [f"the time in {listed(roles.clock[0])}"] if roles.clock else []
        parts = [*(parts or ["rows without a time"]), f"values in {listed(roles.values)}"]
        if roles.tracked:
            parts[0] = (
                f"times of its own in {listed(roles.tracked[1][0])} for each {listed(roles.tracked[0])}"
            )
        parts += [f"{listed(roles.informing)} informing the fills"] if roles.informing else []
        used = [*roles.informing, *(roles.tracked[0] + roles.tracked[1][0] if roles.tracked else ())]
        passed = [name for name in self._passed if name not in used]
        parts += [f"{listed(passed)} passed through"] if passed else []
        return f"Understood a table with {'; '.join(parts)}."

    def columns(self, kinds: Any) -> Columns:
        """What a completion may know beyond the entries. In a long table, `kinds` may name labels too."""
        table, roles, rows = self.table, self.roles, self.rows[: len(self.lines)]
        if not roles.wide:
            pairs = list(kinds.items()) if isinstance(kinds, Mapping) else []
            return Columns(
                pairs[0][1] if len(pairs) == 1 and table.matches(pairs[0][0]) == roles.values else kinds
            )
        if isinstance(kinds, str):
            kinds = dict.fromkeys(roles.values[: len(roles.values) - len(roles.texts)], kinds)
        named = {table.column(key): kind for key, kind in kinds.items()}
        kinds = dict.fromkeys(roles.texts, "category") | {n: named[n] for n in named if n in roles.values}
        texts = {roles.values.index(name): levels for name, (_, levels) in self._texts.items()}
        informing = [coded(self._frame[name])[0] for name in roles.informing]
        return Columns(kinds, True, texts, informing, rows, tracks_of(self._frame, roles, rows[:, 0]))

    def flags(self, name: Hashable, cells: NDArray[np.int64]) -> NDArray[Any]:
        """For some cells, what their rows have in a column of the table; True for a row that it lacks."""
        if (name := self.table.column(name)) not in self._frame:
            self._frame = self.table.load(self.roles.keys, [], rest=True)
        rows = pd.MultiIndex.from_arrays(list(self.rows[: len(self.lines)].T))
        own = ~rows.duplicated()
        places = rows[own].get_indexer(pd.MultiIndex.from_arrays(list(cells[:, : rows.nlevels].T)))
        return np.append(self._frame[name].to_numpy(object)[own], True)[places]

    def entries(self, duplicates: Duplicates = "error") -> tuple[Any, Any, Any, Any, Duplicates]:
        """The known cells as arguments of `Observations`."""
        values = self.values.ravel()
        known = ~gaps if (gaps := np.isnan(values)).any() else slice(None)
        weights = None if self.weights is None else self.weights[known]
        return self.indices[known], values[known], self.shape, weights, self.rule_for(duplicates)

    def rule_for(self, duplicates: Duplicates) -> Duplicates:
        """In a log of clicks, a repeat is no error."""
        return "keep" if duplicates == "error" and not self.roles.values else duplicates

    def where(self, cell: int) -> str:
        row, place = divmod(cell, self.values.shape[1])
        column = f", column {self.roles.values[place]!r}" if self.roles.wide else ""
        return self.table.where(self.lines[row]) + column

    def add_absent_rows(self, labels: Labels, remedy: str) -> None:
        """Add a row for each combination of labels that has none. `labels` may extend the table's own."""
        self.labels = labels
        if not self.roles.keys and not self.roles.clock:
            return
        sizes = [*self.shape[: len(self.roles.keys)], *(len(self._twins) for _ in self.ordered)]
        added = absent_indices(self.rows, tuple(sizes), remedy)
        added = added[~self._twins[added[:, -1]]] if self.ordered else added
        count, rows = len(self.rows), np.concatenate([self.rows, added])
        order = self._sorted_order(rows) if self.roles.wide else np.arange(len(rows))
        own, anchors = order < count, np.append(self.lines[0] - 1, self.lines)
        self.rows, self._after = np.concatenate([self.rows, rows[order[~own]]]), anchors[own.cumsum()[~own]]
        self.values = np.pad(self.values, ((0, len(added)), (0, 0)), constant_values=math.nan)

    def patch(self, values: NDArray[Any], marks: Mapping[str, NDArray[Any]]) -> Patch:
        """The changes for filled `values`, with new columns for the `marks`, all laid out as `indices`.

        A gap whose value is still NaN stays as it is.
        """
        shape, fills, columns = self.values.shape, {}, {}
        for name in self._empty if self.roles.wide else ():
            warn(f"column {name!r} has no values, so it stays empty", DataWarning)
        for place, name in enumerate(self.roles.values):
            own, levels = values.reshape(shape)[:, place], self._texts.get(name, (None, None))[1]
            fills[name] = Fill(own, np.isnan(self.values[:, place]) & ~np.isnan(own), self._codes, levels)
            for mark, array in marks.items() if levels is None else ():
                title = free_name(f"{name}_{mark}" if self.roles.wide else mark, self.table.columns)
                column = array.reshape(shape)[:, place]
                columns[title] = fills[name].rounded(column) if self.roles.wide else column
        return Patch(self.lines.to_numpy(), fills, columns, self._added(), self._after, self.roles.wide)

    def _added(self) -> dict[Hashable, pd.Series]:
        """The labels of the added rows. A time that the table has keeps its spelling."""
        own, added = np.split(self.rows, [len(self.lines)])
        if not len(added):
            return {}
        columns = {
            name: pd.Series(self.labels.decode(mode, added[:, mode]))
            for mode, name in enumerate(self.roles.keys)
        }
        if self.roles.clock is not None:
            times, examples = self._times[added[:, -1]], np.full(len(self._times.wall), -1)
            examples[own[:, -1]] = np.arange(len(own))
            known = examples[added[:, -1]]
            for name, labels in zip(self.roles.clock[0], times.spell(times.wall, times.offsets)):
                old = self._stamps[name].to_numpy(object)[known]
                columns[name] = pd.Series(labels).astype(object).where(known < 0, old).infer_objects()
        return columns

    def _code_wide(self, frame: pd.DataFrame, given: Labels | None, absent: bool) -> None:
        table, roles = self.table, self.roles
        clock = roles.clock[0] if roles.clock else []
        used = {*roles.values, *roles.naming}
        self._passed = [name for name in frame.columns if name not in used]
        self._empty = [name for name in self._passed if frame[name].isna().all()]
        for name in (name for name in roles.naming if frame[name].hasnans):
            raise ValueError(
                f"{table.where(frame[name].isna().idxmax())} has no {name!r}; fill it in or delete it"
            )
        for name in (name for name in self._passed if frame[name].dtype.kind == "O" and frame[name].hasnans):
            if mostly_numbers(map(str, frame[name].dropna().iloc[:200])) and as_numbers(frame[name]) is None:
                table.warn(
                    f"column {name!r} holds words among its numbers, so it is not filled; correct them"
                )
        for name in (name for name in roles.keys if frame[name].dtype.kind == "f"):
            frame[name] = table.labels(frame[name])
        cell_bytes = 32 * (len(roles.keys) + 4)
        check_memory((len(frame), len(roles.values)), cell_bytes, torch.device("cpu"), "split the table")
        self.rows, keys = code_rows(table, frame, roles.keys)
        per_mode, names = list(keys), list(map(str, roles.keys))
        if roles.clock is not None:
            self._stamps, (indices, instants) = frame[clock], self._code_time(roles.clock[1], absent)
            self.rows, per_mode = np.column_stack([self.rows, indices]), [*per_mode, instants]
            names.append(free_name(str(clock[0]) if len(clock) == 1 else "time", names))
        elif not roles.keys:
            self.rows, per_mode, names = np.arange(len(frame))[:, None], [None], ["row"]
            self._warn_of_strays(frame)
        self.labels = Labels([*per_mode, roles.values], [*names, free_name("column", names)])
        self._columns = np.arange(len(roles.values))
        if given is not None:
            if len(given) != len(self.labels):
                raise ValueError(
                    f"there are labels for {len(given)} modes, but the table has {self.labels.names}"
                )
            for mode, (own, indices) in enumerate(zip(self.labels, [*self.rows.T, self._columns])):
                indices[:] = indices if own is None else matched(given, mode, own)[indices]
            self.labels = given

    def _code_time(self, times: Times, absent: bool) -> tuple[NDArray[np.intp], NDArray[Any]]:
        """Each row's index in the mode of the time, and that mode's labels."""
        # A time that repeats for the same keys, as at a clock change, gets a slice just after its twin's.
        cells = pd.DataFrame(self.rows).assign(time=times.instants)
        repeats = cells.groupby(list(cells.columns), sort=False).cumcount().to_numpy()
        instants = times.instants + repeats * times.tick if repeats.any() else times.instants
        labels, first, indices = np.unique(instants, return_index=True, return_inverse=True)
        self._times = times[first]
        if absent and len((added := missing_steps(self._times)).wall):
            labels = np.concatenate([labels, added.instants])
            order = labels.argsort(kind="stable")
            wall, offsets = (
                np.concatenate([getattr(t, part) for t in (self._times, added)])
                for part in ("wall", "offsets")
            )
            self._times = Times(wall, offsets, times.spell)[order]
            labels, indices = labels[order], order.argsort()[indices]
        self._twins = np.isin(np.arange(len(labels)), indices[repeats > 0])
        return indices, labels

    def _warn_of_strays(self, frame: pd.DataFrame) -> None:
        for name in self._passed:
            if (name == frame.columns[0] or names_a_time(name)) and (odd := strays(frame[name])).any():
                warn(
                    f"{self.table.where(self.lines[odd.argmax()])}: {frame[name].iloc[odd.argmax()]!r} is no "
                    f"time like the others in column {name!r}, so the rows are taken in their order; "
                    "correct it",
                    DataWarning,
                )

    def _sorted_order(self, rows: NDArray[np.int64]) -> NDArray[np.intp]:
        """The order of all rows that continues the table's own; or else the added rows come last."""
        seen = np.stack([pd.factorize(column)[0] for column in rows.T])  # keys by first appearance
        keys, time = list(seen[: len(self.roles.keys)]), [rows[:, mode] for mode in self.ordered]
        for sign in (1, -1):
            for columns in ([*keys, *(sign * t for t in time)], [*(sign * t for t in time), *keys]):
                order = np.lexsort(columns[::-1])
                if np.mean(np.diff(order[order < len(self.lines)]) == 1) >= 0.98:
                    return order
        return np.arange(len(rows))
