"""A table's rows as cells of a tensor, and what its filled cells change in the table."""

import dataclasses
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray

from .._base.memory import check_memory
from .._base.warnings import DataWarning, warn
from ..data._checks import Duplicates, absent_indices
from ..data._columns import Columns
from ..data._labels import Labels
from ..data._matching import looks_like_a_slip, match, matched, warn_of_mismatch
from ..data._sentinels import without
from ..data._times import Times, following_labels, missing_steps, next_steps, with_missing_steps
from .coding import code_against, code_rows, warn_of_twins
from .patch import Fill, Patch, free_name
from .request import Request
from .roles import Roles
from .table import Table, side_by_side
from .texts import coded, tracks_of


class Layout:
    """A long table's modes are its keys. A wide one has its time or its rows too, and last its columns.

    Args:
        frame: The columns of labels, in the rows that have a place in the tensor.
        unplaced: The other rows that hold data, which lack a label and are passed through.
        request: With the columns under the table's own names.

    Attributes:
        lines: The position in the source of each row that has a place.
        rows: The indices of those rows, and then of any added ones, without the mode of the columns.
        values: Shape (rows, columns), with NaN in the gaps.
        ordered: The mode of a wide table's time, if it has one.
    """

    rows: NDArray[np.int64]
    labels: Labels
    _times: Times  # of the slices of a wide table's time
    _twins: NDArray[np.bool_]  # the slices of the time that repeat an instant
    _future: tuple[int, int] | None = None  # the mode of the time, and its first step that is to come

    def __init__(
        self, table: Table, roles: Roles, frame: pd.DataFrame, unplaced: pd.Index, request: Request
    ) -> None:
        self.table = table
        self.roles = roles
        self.lines = frame.index
        self.ordered = [] if roles.clock is None else [len(roles.keys)]
        self._frame = frame
        self._unplaced = unplaced
        self._codes = request.codes
        self._after = np.empty(0, np.intp)  # for each added row, the position of the row that it follows
        self._texts = {name: coded(frame[name]) for name in roles.texts}
        for name, (_, levels) in self._texts.items():
            warn_of_twins(table, name, pd.Index(levels, tupleize_cols=False))
        if roles.wide:
            cell_bytes = 32 * (len(roles.keys) + 4)
            check_memory((len(frame), len(roles.values)), cell_bytes, torch.device("cpu"), "split the table")
            self.values: NDArray[np.floating] = np.stack(
                side_by_side(self._column, roles.values), axis=1, dtype=np.float64
            )
            gapless = request.fill == "any" and not np.isnan(self.values).any()
            self._code_wide(absent=request.fill == "absent" or gapless)
        else:
            self.values = (self._column(roles.values[0]) if roles.values else np.ones(len(frame)))[:, None]
            self._code_long(request)
        if request.labels is not None and roles.wide:
            self._recode(request.labels, request.unknown)
        if request.unknown == "drop":
            self._drop_unknown()
        self.weights = None
        if request.weight is not None:
            weights = table.values(request.weight, self.lines, self._codes.words(request.weight))
            self.weights = weights.repeat(self.values.shape[1])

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

    def flags(self, name: Hashable, cells: NDArray[np.int64]) -> np.ndarray:
        """For some cells, what their rows have in a column of the table; True for a row that it lacks."""
        flags = self.table.stored(self.table.column(name), self.lines)
        rows = pd.MultiIndex.from_arrays(list(self.rows[: len(self.lines)].T))
        own = ~rows.duplicated()
        places = rows[own].get_indexer(pd.MultiIndex.from_arrays(list(cells[:, : rows.nlevels].T)))
        return np.append(flags.to_numpy(object)[own], True)[places]

    def entries(
        self, duplicates: Duplicates = "error"
    ) -> tuple[
        NDArray[np.int64], NDArray[np.floating], Sequence[int], NDArray[np.floating] | None, Duplicates
    ]:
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

    def add_future_rows(self, horizon: int) -> int:
        """Add the rows of the next steps in the place of any absent ones, and return the mode of the time."""
        own, roles = self.rows[: len(self.lines)], self.roles
        if roles.tracked:
            raise ValueError(
                "a forecast needs the same regular steps for all ids, and each has its own times"
            )
        mode, past = self._extend_time(horizon)
        keys = pd.DataFrame(np.delete(own, mode, axis=1)).assign(any=0).drop_duplicates().to_numpy()[:, :-1]
        added = np.insert(
            keys.repeat(horizon, axis=0), mode, past + np.tile(np.arange(horizon), len(keys)), axis=1
        )
        if len(np.unique(np.sign(np.diff(own[:, mode])))) < 3 and (np.diff(own[:, mode]) == 0).any():
            added = added[added[:, mode].argsort(kind="stable")]  # the table goes step by step
        self.rows, self._after = np.concatenate([own, added]), np.full(len(added), self.lines[-1])
        self.values = np.pad(self.values[: len(own)], ((0, len(added)), (0, 0)), constant_values=math.nan)
        self._future = mode, past
        return mode

    def future_cells(self) -> tuple[NDArray[np.bool_], NDArray[np.int64]]:
        """Which of the `indices` are of those rows, and their indices with the steps counted from 0."""
        assert self._future is not None
        mode, past = self._future
        coming = self.indices[:, mode] >= past
        return coming, self.indices[coming] - past * (np.arange(len(self.labels)) == mode)

    def _extend_time(self, horizon: int) -> tuple[int, int]:
        """The mode of the time, and its number of steps so far."""
        if self.ordered:
            times, coming = self._times, next_steps(self._times[~self._twins], horizon)
            self._times = Times(
                np.append(times.wall, coming.wall), np.append(times.offsets, coming.offsets), times.spell
            )
            return self.ordered[0], len(times.wall)
        count = len(self.roles.keys)
        names = self.labels.names and self.labels.names[:count]
        mode, new = following_labels(Labels(list(self.labels)[:count], names) if count else None, horizon)
        past = self.shape[mode]
        if new is not None:
            per_mode = list(self.labels)
            per_mode[mode] = pd.Index(per_mode[mode]).append(new)
            self.labels = Labels(per_mode, self.labels.names)
        return mode, past

    def patch(self, values: NDArray[np.floating], marks: Mapping[str, np.ndarray]) -> Patch:
        """The changes for filled `values`, with new columns for the `marks`, all laid out as `indices`.

        A gap whose value is still NaN stays as it is.
        """
        roles, table = self.roles, self.table
        for name in roles.empty:
            warn(f"column {name!r} has no values, so it stays empty", DataWarning)
        lines = self.lines.union(self._unplaced)
        places = lines.searchsorted(self._unplaced) - np.arange(len(self._unplaced))
        fills: dict[Hashable, Fill] = {}
        columns = {}
        for place, name in enumerate(roles.values):
            filled = values.reshape(self.values.shape)[:, place]
            gaps = np.insert(np.isnan(self.values[:, place]) & ~np.isnan(filled), places, False)
            if name in self._texts:
                fills[name] = Fill(np.insert(filled, places, math.nan), gaps, levels=self._texts[name][1])
                continue
            if len(places):
                own = table.values(name, self._unplaced, self._codes.words(name))
                filled = np.insert(filled, places, own)
            fills[name] = Fill(filled, gaps, self._codes.numbers(name), unit=table.unit(name))
            for mark, array in marks.items():
                title = free_name(f"{name}_{mark}" if roles.wide else mark, table.columns)
                blank = False if array.dtype == bool else math.nan
                column = np.insert(array.reshape(self.values.shape)[:, place], places, blank)
                columns[title] = fills[name].rounded(column) if roles.wide else column
        return Patch(
            lines.to_numpy(), fills, columns, self._added(), self._after, roles.wide, self._future is not None
        )

    def _column(self, name: Hashable) -> NDArray[np.floating]:
        if name in self._texts:
            return self._texts[name][0]
        return without(
            self.table.values(name, self.lines, self._codes.words(name)), self._codes.numbers(name)
        )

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
                old = self._frame[name].to_numpy(object)[known]
                columns[name] = pd.Series(labels).astype(object).where(known < 0, old).infer_objects()
        return columns

    def _code_long(self, request: Request) -> None:
        table, frame, keys = self.table, self._frame, self.roles.keys
        if request.labels is None:
            self.rows, self.labels = code_rows(table, frame, keys)
        else:
            policy: Literal["error", "mark"] = "mark" if request.unknown == "drop" else "error"
            remedy = '; pass unknown="drop" to leave out such rows'
            self.labels = request.labels
            self.rows = code_against(table, frame, keys, self.labels, policy, remedy)
            for mode, name in enumerate(keys):
                missed = self.rows[:, mode] < 0
                if looks_like_a_slip(self.labels, mode, frame[name], missed):
                    warn_of_mismatch(
                        self.labels, mode, frame[name], missed, "the table", "Their rows are dropped"
                    )
        if request.fill == "absent" and (longer := with_missing_steps(self.labels)):
            self.labels, mode, places = longer
            self.rows[:, mode] = places[self.rows[:, mode]]

    def _code_wide(self, *, absent: bool) -> None:
        roles = self.roles
        self.rows, keys = code_rows(self.table, self._frame, roles.keys)
        per_mode, names = list(keys), list(map(str, roles.keys))
        if roles.clock is not None:
            columns, times = roles.clock
            indices, instants = self._code_time(times, absent)
            self.rows = np.column_stack([self.rows, indices])
            per_mode.append(instants)
            names.append(free_name(str(columns[0]) if len(columns) == 1 else "time", names))
        elif not roles.keys:
            self.rows, per_mode, names = np.arange(len(self.lines))[:, None], [None], ["row"]
        self.labels = Labels([*per_mode, roles.values], [*names, free_name("column", names)])
        self._columns = np.arange(len(roles.values))

    def _recode(self, given: Labels, unknown: str) -> None:
        """Number a wide table by labels from elsewhere. One that is to be dropped gets -1."""
        if len(given) != len(self.labels):
            raise ValueError(
                f"there are labels for {len(given)} modes, but the table has {self.labels.names}"
            )
        for mode, (own, indices) in enumerate(zip(self.labels, [*self.rows.T, self._columns])):
            if own is not None:
                indices[:] = (match if unknown == "drop" else matched)(given, mode, own)[indices]
        self.labels = given

    def _drop_unknown(self) -> None:
        known = (self.rows >= 0).all(axis=1)
        self.lines, self.rows, self.values = self.lines[known], self.rows[known], self.values[known]
        if self.roles.wide:
            known = self._columns >= 0
            self._columns, self.values = self._columns[known], self.values[:, known]
            names = [name for name, kept in zip(self.roles.values, known) if kept]
            self.roles = dataclasses.replace(self.roles, values=names)
        if not self.values.size:
            raise ValueError("labels= lacks a label of every entry; see that the modes are the same")

    def _code_time(self, times: Times, absent: bool) -> tuple[NDArray[np.intp], np.ndarray]:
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
