"""A table with several columns of values as a tensor: its keys, its time or its rows, and its columns."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray

from ..._base import DataWarning, check_memory, warn
from .._checks import absent_indices
from .._labels import Labels
from .._times import Times, missing_steps, names_a_time
from .clock import strays
from .frame import code_rows, numbers
from .roles import Roles

_NAMED = 6  # columns in a summary


class WideTable:
    """The modes are the keys, then the time or else the rows, and last the columns of values.

    Args:
        where: Names a row, by its position, in an error.
        absent: Add a row for each missing time step, and for each combination of keys that has none.

    Attributes:
        rows: The indices of each row in all modes but the last, with the added rows after the table's own.
        values: Shape (rows, columns), with NaN in the gaps.
        ordered: The mode of the time, if there is one.
    """

    def __init__(
        self, frame: pd.DataFrame, roles: Roles, where: Callable[[int], str], *, absent: bool = False
    ) -> None:
        self.roles, self._count = roles, len(frame)
        self._passed = [name for name in frame.columns if name not in (*roles.values, *self._naming)]
        for name in (name for name in self._naming if frame[name].hasnans):
            raise ValueError(
                f"{where(int(frame[name].isna().argmax()))} has no {name!r}; fill it in or delete it"
            )
        self.rows, keys = code_rows(frame, roles.keys)
        self._labels, self._names = list(keys), list(map(str, roles.keys))
        self.ordered = [] if roles.clock is None else [len(roles.keys)]
        if roles.clock is not None:
            self._add_time(absent)
        elif not roles.keys:
            self._add_mode("row", np.arange(len(frame)), None)
            self._warn_of_strays(frame, where)
        if absent and (roles.keys or roles.clock):
            self._add_absent_rows()
        self.shape = (*self._sizes, len(roles.values))
        check_memory(
            (len(self.rows), len(roles.values)), 16 * len(self.shape), torch.device("cpu"), "split the table"
        )
        self.values = np.full((len(self.rows), len(roles.values)), np.nan)
        for place, name in enumerate(roles.values):
            self.values[: len(frame), place] = numbers(frame[name])
        self.labels = Labels([*self._labels, roles.values], [*self._names, self._free("column")])

    @property
    def indices(self) -> NDArray[np.int64]:
        """Of every cell of `values`, row by row."""
        count, width = self.values.shape
        return np.column_stack([self.rows.repeat(width, axis=0), np.tile(np.arange(width), count)])

    @property
    def summary(self) -> str:
        """One sentence on how the table was understood."""
        roles = self.roles
        parts = [f"a row for each {_listed(roles.keys)}"] if roles.keys else []
        parts += [f"the time in {_listed(roles.clock[0])}"] if roles.clock else []
        parts = [*(parts or ["rows without a time"]), f"values in {_listed(roles.values)}"]
        parts += [f"{_listed(self._passed)} passed through"] if self._passed else []
        return f"Understood a table with {'; '.join(parts)}."

    def with_added_rows(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, NDArray[np.intp]]:
        """A frame with this table's rows, enlarged by the absent ones; and each row's place in `values`.

        If the table is sorted by its keys and its time, it stays so.
        """
        if len(self.rows) == self._count:
            return frame.copy(), np.arange(self._count)
        own, added, columns = self.rows[: self._count], self.rows[self._count :], {}
        for mode, name in enumerate(self.roles.keys):
            examples = np.unique(own[:, mode], return_index=True)[1]
            columns[name] = frame[name].array[examples[added[:, mode]]]
        if self.roles.clock is not None:
            times, examples = self._times[added[:, -1]], np.full(self.shape[-2], -1)
            examples[own[:, -1]] = np.arange(self._count)
            for name, labels in zip(self.roles.clock[0], times.spell(times.wall, times.offsets)):
                new, known = pd.Series(labels), examples[added[:, -1]]  # a known time keeps its spelling
                old = frame[name].astype(object).to_numpy()[known]
                columns[name] = new.astype(object).where(known < 0, old).infer_objects()
        order = self._sorted_order()
        whole = pd.concat([frame, pd.DataFrame(columns)], ignore_index=True)
        return whole.iloc[order].reset_index(drop=True), order

    @property
    def _sizes(self) -> tuple[int, ...]:
        return tuple(self._count if labels is None else len(labels) for labels in self._labels)

    @property
    def _naming(self) -> list[Hashable]:
        return [*self.roles.keys, *(self.roles.clock[0] if self.roles.clock else ())]

    def _free(self, name: str) -> str:
        return self._free(f"{name}_") if name in self._names else name

    def _warn_of_strays(self, frame: pd.DataFrame, where: Callable[[int], str]) -> None:
        for name in self._passed:
            if (name == frame.columns[0] or names_a_time(name)) and (odd := strays(frame[name])).any():
                warn(
                    f"{where(int(odd.argmax()))}: {frame[name].iloc[odd.argmax()]!r} is no time like the "
                    f"others in column {name!r}, so the rows are taken in their order; correct it",
                    DataWarning,
                )

    def _add_mode(self, name: str, indices: NDArray[Any], labels: Any) -> None:
        self.rows = np.column_stack([self.rows, indices])
        self._labels.append(labels)
        self._names.append(self._free(name))

    def _add_time(self, absent: bool) -> None:
        assert self.roles.clock is not None
        columns, times = self.roles.clock
        # A time that repeats for the same keys, as at a clock change, gets a slice just after its twin's.
        cells = pd.DataFrame(self.rows).assign(time=times.instants)
        repeats = cells.groupby(list(cells.columns), sort=False).cumcount().to_numpy()
        instants = times.instants
        if repeats.any():
            nudge = (
                1e-9 * (float(np.abs(instants).max()) or 1.0) if not times.dated else np.timedelta64(1, "us")
            )
            instants = instants + repeats * nudge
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
        self._add_mode(str(columns[0]) if len(columns) == 1 else "time", indices, labels)

    def _add_absent_rows(self) -> None:
        added = absent_indices(self.rows, self._sizes, 'pass fill="empty"')
        self.rows = np.concatenate([self.rows, added[~self._twins[added[:, -1]]] if self.ordered else added])

    def _sorted_order(self) -> NDArray[np.intp]:
        """The order of all rows that continues the table's own; or else the added rows come last."""
        seen = np.stack([pd.factorize(column)[0] for column in self.rows.T])  # keys by first appearance
        keys, time = list(seen[: len(self.roles.keys)]), [self.rows[:, mode] for mode in self.ordered]
        for sign in (1, -1):
            for columns in ([*keys, *(sign * t for t in time)], [*(sign * t for t in time), *keys]):
                order = np.lexsort(columns[::-1])
                if np.mean(np.diff(order[order < self._count]) == 1) >= 0.98:
                    own = order < self._count
                    order[own] = np.arange(self._count)
                    return order
        return np.arange(len(self.rows))


def _listed(names: list[Any]) -> str:
    shown = ", ".join(str(name) or "the first column" for name in names[:_NAMED])
    return shown + (f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else "")
