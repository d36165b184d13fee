"""What every reader takes and gives: the options, the entries of a file, errors and limits."""

import os
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .._base import check_choice
from ..data import (
    DuplicateError,
    Duplicates,
    Labels,
    Observations,
    Sentinel,
    find_sentinel,
    with_missing_steps,
)

if TYPE_CHECKING:
    from ._tables.wide import WideFile

PathLike = str | os.PathLike[str]
Missing = float | str | Sequence[float | str] | None

MAX_LINE_BYTES = 16 * 2**20
MAX_COLUMNS = 16_384  # as in a spreadsheet
MAX_UNPACKED_BYTES = 16 * 2**30
MAX_TEXT_RATIO = 200  # real text compresses 3 to 20 times
RATIO_FREE_BYTES = 256 * 2**20  # text this small may compress as well as it likes


class ReadError(ValueError):
    """A file is damaged, ambiguous or past a limit. The message names the file, the line and the remedy."""


class ReadWarning(UserWarning):
    """A file was read on an assumption that its owner should check."""


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of `torchcp.read`, which describes them."""

    modes: Sequence[Hashable] | None = None
    value: Hashable | list[Hashable] | None = None
    table: Literal["wide", "long"] | None = None
    weight: Hashable | None = None
    missing: Missing = None
    labels: Labels | None = None
    shape: Sequence[int] | None = None
    index_base: int | Sequence[int] | None = None
    layout: Literal["rows", "columns"] | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    fill: Literal["empty", "absent", "any"] = "empty"  # "any" is "absent" unless there are empty values

    def __post_init__(self) -> None:
        check_choice(self.table, "table", (None, "wide", "long"))
        check_choice(self.layout, "layout", (None, "rows", "columns"))
        check_choice(self.decimal, "decimal", (None, ".", ","))
        if isinstance(self.modes, str):
            raise TypeError(f"modes must be a list of names, got the string {self.modes!r}")
        if self.delimiter is not None and self.delimiter not in [*map(chr, range(1, 128))]:
            raise ValueError(f"delimiter must be one ASCII character, got {self.delimiter!r}")
        if self.delimiter in ("\n", "\r", '"'):
            raise ValueError(f"{self.delimiter!r} cannot be the delimiter")
        if self.index_base is not None and not np.isin(self.index_base, (0, 1)).all():
            raise ValueError(f"index_base must be 0, 1 or one of them for each mode, got {self.index_base!r}")

    @property
    def values(self) -> list[Hashable]:
        return self.value if isinstance(self.value, list) else [] if self.value is None else [self.value]

    @property
    def missing_codes(self) -> list[str]:
        codes: Any = () if self.missing is None else self.missing
        return [str(code).strip() for code in ([codes] if np.ndim(codes) == 0 else codes)]


@dataclass(kw_only=True)
class Contents:
    """The cells that a file lists, in its order, with NaN as the value of a gap."""

    path: Path | str
    indices: NDArray[np.int64]
    values: NDArray[Any]
    shape: tuple[int, ...]
    labels: Labels | None = None
    weights: NDArray[Any] | None = None
    where: Callable[[int], str] = "entry {}".format  # the place of a cell in the file
    bases: tuple[int, ...] | None = None  # the number that the file gives to each mode's first slice
    table: pd.DataFrame | None = None  # all columns of a table, one row for each cell
    value: str = "value"  # the name of the column or variable
    dense: bool = False  # the file is an array, so a cell that is not listed is a gap
    toolbox: bool = False  # the file has a Tensor Toolbox header
    wide: "WideFile | None" = None  # a table with several columns of values, which are the last mode
    variables: list[str] = field(default_factory=list)  # of a NetCDF or HDF5 file
    stacked: bool = False  # those are the last mode

    def sentinel(self) -> Sentinel | None:
        """A value that looks like a code for a gap, in all values or in any one column of them."""
        names = self.wide.table.roles.values if self.wide else self.variables if self.stacked else []
        if not names:
            return find_sentinel(self.values)
        columns = (
            self.values.reshape(-1, len(names)).T
            if self.wide
            else (self.values[self.indices[:, -1] == n] for n in range(len(names)))
        )
        return next(filter(None, map(find_sentinel, columns, names)), None)

    def add_missing_steps(self) -> None:
        """Give the time of a long table a slice for each regular step that it lacks."""
        if self.table is not None and self.labels is not None and (longer := with_missing_steps(self.labels)):
            self.labels, mode, places = longer
            self.indices[:, mode] = places[self.indices[:, mode]]
            self.shape = tuple(
                size if own is None else len(own) for size, own in zip(self.shape, self.labels)
            )

    def observations(self, duplicates: Duplicates = "error") -> Observations:
        gaps = np.isnan(self.values)
        if gaps.all():
            raise ReadError(f"{self.path}: there are no known values")
        known = np.flatnonzero(~gaps) if gaps.any() else slice(None)
        self._refuse(np.isinf(self.values), "the value is infinite; correct it, or pass missing=inf")
        weights = self.weights
        if weights is not None:
            self._refuse(~gaps & ~(np.isfinite(weights) & (weights >= 0)), "a weight must be 0 or more")
            weights = weights[known]
        try:
            return Observations(
                self.indices if isinstance(known, slice) else self.indices.take(known, axis=0),
                self.values[known],
                self.shape,
                weights,
                duplicates,
                labels=self.labels,
            )
        except DuplicateError as error:
            first, second = np.flatnonzero(~gaps)[list(error.positions)]
            raise ReadError(
                f"{self.path}, {self.where(second)}: a duplicate of the coordinates in {self.where(first)}; "
                'pass duplicates="mean", "sum", "last" or "keep"'
            ) from None

    def _refuse(self, wrong: NDArray[np.bool_], reason: str) -> None:
        if wrong.any():
            raise ReadError(f"{self.path}, {self.where(int(wrong.argmax()))}: {reason}")
