"""What every reader takes and gives: the options, the entries of a file, errors and limits."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from .._base.arguments import check_choice
from .._tables.codes import Codes
from .._tables.layout import Layout
from .._tables.request import Request
from ..data._checks import DuplicateError, Duplicates
from ..data._labels import Labels
from ..data._observations import Observations
from ..data._sentinels import Sentinel, find_sentinel

PathLike = str | os.PathLike[str]

MAX_LINE_BYTES = 16 * 2**20
MAX_COLUMNS = 16_384  # as in a spreadsheet
MAX_TEXT_RATIO = 200  # real text compresses 3 to 20 times
RATIO_FREE_BYTES = 16 * 2**20  # text this small may compress as well as it likes


class ReadError(ValueError):
    """A file is damaged, ambiguous or past a limit. The message names the file, the line and the remedy.

    Examples:
        >>> import pathlib, tempfile
        >>> from torchcp import read
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     (path := pathlib.Path(folder, "empty.csv")).touch()
        ...     try:
        ...         read(path)
        ...     except ReadError as error:
        ...         print(str(error).endswith("empty.csv: the file is empty"))
        True
    """


class OversizeReadError(ReadError, MemoryError):
    """A file is too large to read here."""


class ReadWarning(UserWarning):
    """A file was read on an assumption that its owner should check.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", ReadWarning)  # refuse a file that needs a guess
    """


@dataclass(frozen=True, kw_only=True)
class Options(Request):
    """The options of `torchcp.read`, which describes them."""

    shape: Sequence[int] | None = None
    index_base: int | Sequence[int] | None = None
    layout: Literal["rows", "columns"] | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice(self.layout, "layout", (None, "rows", "columns"))
        check_choice(self.decimal, "decimal", (None, ".", ","))
        if self.delimiter is not None and self.delimiter not in [*map(chr, range(1, 128))]:
            raise ValueError(f"delimiter must be one ASCII character, got {self.delimiter!r}")
        if self.delimiter in ("\n", "\r", '"'):
            raise ValueError(f"{self.delimiter!r} cannot be the delimiter")
        if self.index_base is not None and not np.isin(self.index_base, (0, 1)).all():
            raise ValueError(f"index_base must be 0, 1 or one of them for each mode, got {self.index_base!r}")


@dataclass(kw_only=True)
class Contents:
    """The cells that a file lists, in its order, with NaN as the value of a gap."""

    path: Path | str
    indices: NDArray[np.int64]
    values: NDArray[np.floating]
    shape: tuple[int, ...]
    labels: Labels | None = None
    weights: NDArray[np.floating] | None = None
    where: Callable[[int], str] = "entry {}".format  # the place of a cell in the file
    bases: tuple[int, ...] | None = None  # the number that the file gives to each mode's first slice
    layout: Layout | None = None  # of a table
    value: str = "value"  # the name of the column or variable
    dense: bool = False  # the file is an array, so a cell that is not listed is a gap
    toolbox: bool = False  # the file has a Tensor Toolbox header
    codes: Codes = field(default_factory=Codes)  # the user's, for a gap
    variables: list[str] = field(default_factory=list)  # of a NetCDF or HDF5 file
    stacked: bool = False  # those are the last mode
    categories: list[str] = field(default_factory=list)  # those of them whose numbers name classes

    @property
    def wide(self) -> Layout | None:
        """The layout of a table whose columns of values are the last mode."""
        return self.layout if self.layout and self.layout.roles.wide else None

    @property
    def summary(self) -> str | None:
        """How a table was understood, unless that goes without saying."""
        return self.layout.roles.summary if self.layout else None

    def sentinel(self) -> Sentinel | None:
        """A value that looks like a code for a gap, in all values or in any one column of them."""
        names = self.labels[-1] if self.labels and (self.wide or self.stacked) else None
        return find_sentinel(self.values, self.indices[:, -1], names)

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
                self.layout.rule_for(duplicates) if self.layout else duplicates,
                labels=self.labels,
            )
        except DuplicateError as error:
            first, second = np.flatnonzero(~gaps)[list(error.positions)]
            raise ReadError(
                f"{self.path}, {self.where(second)}: a duplicate of the coordinates in {self.where(first)}; "
                'pass duplicates="mean", "sum", "last" or "keep", or name further modes with modes='
            ) from None

    def _refuse(self, wrong: NDArray[np.bool_], reason: str) -> None:
        if wrong.any():
            raise ReadError(f"{self.path}, {self.where(int(wrong.argmax()))}: {reason}")
