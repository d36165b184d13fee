"""DataFrames and Series with gaps, of pandas, polars or Arrow, and the way back into them."""

import dataclasses
from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from .._base.frames import as_arrow, as_pandas, is_instance
from ..data._checks import DuplicateError
from ..data._containers import Flags, Future, Gaps, Predictor, Reshape, checked_mask
from ..data._observations import Observations
from .patch import patched, to_arrow
from .request import Request
from .table import FrameTable
from .understanding import understand

if TYPE_CHECKING:
    import polars as pl
    import pyarrow as pa


def table_gaps(x: "pd.DataFrame | pd.Series | pa.Table | pl.DataFrame | pl.Series", request: Request) -> Gaps:
    if isinstance(x, pd.Series):
        return _SeriesGaps(x, request)
    return _FrameGaps(x, request) if isinstance(x, pd.DataFrame) else _ArrowGaps(x, request)


class _FrameGaps(Gaps):
    def __init__(self, frame: pd.DataFrame, request: Request) -> None:
        self._frame, self._table = frame, FrameTable(frame, footer=True)
        self.layout = layout = understand(self._table, request)
        try:
            self.data, labels = Observations(*layout.entries(), labels=layout.labels), layout.labels
        except DuplicateError as error:
            raise DuplicateError(
                f"several rows have the same {layout.roles.naming}, and so are duplicates of one cell. If "
                'those columns are measurements, pass table="wide"; otherwise merge the rows, as '
                "groupby().mean() does",
                error.positions,
            ) from None
        if request.fill == "absent":
            layout.add_absent_rows(labels, 'pass fill="empty"')
        self.ordered, self.summary, self.table = (
            layout.ordered,
            layout.roles.summary,
            layout.columns(request.kinds),
        )
        self.columns = labels[-1] if layout.roles.wide else None

    def cells(self) -> NDArray[np.int64]:
        return self.layout.indices[np.isnan(self.layout.values.ravel())]

    def within(self, where: pd.DataFrame | pd.Series | ArrayLike) -> Flags:
        """A Series has a flag for each row, and a DataFrame for its own columns. Added rows are filled."""
        frame, layout = self._frame, self.layout
        if isinstance(where, pd.Series | pd.DataFrame) and not where.index.equals(frame.index):
            if not (where.index.is_unique and frame.index.isin(where.index).all()):
                raise ValueError(
                    "where must have the index of the table; pass its .to_numpy() to go by position"
                )
            where = where.reindex(frame.index)
        if isinstance(where, pd.DataFrame):
            if strangers := [name for name in where.columns if name not in frame.columns]:
                raise ValueError(f"where has the columns {strangers[:10]}, which the table lacks")
            where = where.reindex(columns=frame.columns, fill_value=False)
        by_row = isinstance(where, pd.Series) or (np.shape(where) == frame.shape[:1] != frame.shape[1:])
        mask = checked_mask(np.asarray(where)[:, None] if by_row else where, frame.shape)
        places = {name: place for place, name in enumerate(self._table.columns)}
        mask = mask[layout.lines][:, [places[name] for name in layout.roles.values]]
        mask = np.pad(mask, ((0, len(layout.values) - len(mask)), (0, 0)), constant_values=True)
        return mask[np.isnan(layout.values)]

    def fill(self, predict: Predictor, left: Flags | None = None) -> Any:
        fills = self.predicted(predict, self.cells())
        return self._with_fills(fills if left is None else np.where(left, np.nan, fills))

    def _with_fills(self, fills: NDArray[np.float64]) -> Any:
        frame, index, values = self._frame, list(self._table.index), self.layout.values.astype(np.float64)
        values[np.isnan(values)] = fills
        patch = self.layout.patch(values, {})
        filled = patched(self._table.cells, patch)
        if len(patch.after) and any(name in self.layout.roles.naming for name in index):
            filled = filled.set_index(index).rename_axis(
                [n if n in frame.index.names else None for n in index]
            )
        else:
            filled = filled.iloc[:, len(index) :]
            filled = filled if len(patch.after) else filled.set_axis(frame.index)
            if patch.alone:  # the rows' numbers go on
                filled.index += len(frame)
        filled.columns, filled.attrs = frame.columns, frame.attrs
        return filled

    def reshape(self) -> Reshape:
        layout, places = self.layout, {name: place for place, name in enumerate(self._table.columns)}
        known = ~np.isnan(layout.values[: len(layout.lines)])
        return partial(
            _with_numbers, self._frame, layout.lines, [places[name] for name in layout.roles.values], known
        )

    def future(self, horizon: int) -> Future:
        mode = self.layout.add_future_rows(horizon)
        coming, cells = self.layout.future_cells()
        left = ~coming[np.isnan(self.layout.values.ravel())]

        def fill(predict: Predictor) -> Any:
            fills = np.full(len(left), np.nan)
            fills[~left] = self.predicted(predict, cells)
            return self._with_fills(fills)

        return Future(self.data, mode, horizon, fill)


class _SeriesGaps(_FrameGaps):
    """A level of the index for each mode; or one series over time."""

    def __init__(self, series: pd.Series, request: Request) -> None:
        self._series, index = series, series.index
        if isinstance(request.kinds, Mapping) and list(request.kinds) == [series.name]:
            request = dataclasses.replace(request, kinds=request.kinds[series.name])
        if isinstance(request.missing, Mapping) and list(request.missing) == [series.name]:
            request = dataclasses.replace(request, missing=request.missing[series.name])
        if index.nlevels == 1:
            super().__init__(series.to_frame("value"), dataclasses.replace(request, table="wide"))
        else:
            frame = index.to_frame(index=False)
            modes, value = list(frame.columns), "_".join(map(str, frame.columns))  # a name not in use
            frame[value] = series.array
            super().__init__(frame, dataclasses.replace(request, modes=modes, value=value))

    def within(self, where: pd.DataFrame | pd.Series | ArrayLike) -> Flags:
        if (
            isinstance(where, pd.Series)
            and where.index.is_unique
            and self._series.index.isin(where.index).all()
        ):
            where = where.reindex(self._series.index)
        return super().within(checked_mask(where, self._series.shape)[:, None])

    def reshape(self) -> Reshape:
        return partial(_as_series, self._series.index, self._series.name, super().reshape())

    def _with_fills(self, fills: NDArray[np.float64]) -> pd.Series:
        filled, index, rows = super()._with_fills(fills), self._series.index, self.layout.rows
        if index.nlevels > 1 and len(rows) > len(index):
            filled = filled.iloc[np.lexsort(rows[-len(filled) :].T[::-1])].set_index(self.layout.roles.keys)
            filled = filled.rename_axis(index=index.names)
        elif index.nlevels > 1:
            filled = filled.set_axis(index)
        return filled.iloc[:, -1].rename(self._series.name)


class _ArrowGaps(_FrameGaps):
    """An Arrow table, or a DataFrame or Series of polars."""

    def __init__(self, x: "pa.Table | pl.DataFrame | pl.Series", request: Request) -> None:
        table = as_arrow(x)
        self._like = partial(_like, x[:0], table.schema)
        request = (
            dataclasses.replace(request, table="wide") if is_instance(x, "polars", "Series") else request
        )
        super().__init__(as_pandas(table), request)

    def reshape(self) -> Reshape:
        return partial(_as_arrow, self._like, super().reshape())

    def _with_fills(self, fills: NDArray[np.float64]) -> "pa.Table | pl.DataFrame | pl.Series":
        return self._like(super()._with_fills(fills))


def _like(source: object, schema: "pa.Schema", frame: pd.DataFrame) -> "pa.Table | pl.DataFrame | pl.Series":
    table = to_arrow(frame, schema)
    if is_instance(source, "pyarrow", "Table"):
        return table
    import polars

    single = is_instance(source, "polars", "Series")
    return polars.DataFrame(table).to_series() if single else polars.DataFrame(table)


def _with_numbers(
    frame: pd.DataFrame, lines: pd.Index, places: list[int], known: Flags, numbers: Tensor
) -> pd.DataFrame:
    """A copy whose columns of values hold a number at each known cell, and NaN elsewhere."""
    cells, columns = np.full(known.shape, np.nan), np.full((len(frame), len(places)), np.nan)
    cells[known] = numbers.cpu().numpy()
    columns[lines] = cells
    frame = frame.copy()
    for place, column in zip(places, columns.T):
        frame.isetitem(place, column)
    return frame


def _as_series(index: pd.Index, name: Hashable, reshape: Reshape, numbers: Tensor) -> pd.Series:
    return reshape(numbers).iloc[:, -1].set_axis(index).rename(name)


def _as_arrow(like: Callable[[pd.DataFrame], Any], reshape: Reshape, numbers: Tensor) -> Any:
    return like(reshape(numbers))
