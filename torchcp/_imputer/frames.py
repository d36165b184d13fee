"""A DataFrame's columns of labels as numbers, and back."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from .._completion.kinds.finding import Kinds
from .._tables.numerals import as_numbers
from .._tables.table import is_typed
from .._tables.texts import LABELLED, coded, repeats


class Texts:
    """What the training frame shows of its columns of labels.

    Attributes:
        levels: By a column's position, its labels. There are none for one that is passed through.
        kinds: The user's kinds and those of these columns, by position.
    """

    def __init__(self, frame: ArrayLike | None, kinds: Kinds) -> None:
        self.levels: dict[int, np.ndarray] = {}
        self.kinds = kinds
        if not isinstance(frame, pd.DataFrame) or not isinstance(kinds, Mapping | str | None):
            return
        names, named = (
            list(frame.columns),
            dict.fromkeys(frame, kinds) if isinstance(kinds, str) else kinds or {},
        )
        if strangers := [name for name in named if name not in names]:
            raise ValueError(f"kinds is given for {strangers[:10]}, but the features are {names[:30]}")
        self.kinds = {names.index(name): kind for name, kind in named.items()}
        for place, (name, column) in enumerate(frame.items()):
            wanted = (is_typed(column) and column.dtype != bool) or named.get(name) in LABELLED
            if (
                column.dtype.kind in "iuf"
                or column.dtype == bool
                or not (wanted or as_numbers(column) is None)
            ):
                continue
            self.levels[place] = coded(column)[1] if wanted or repeats(column) else np.empty(0, object)
            self.kinds[place] = "category"

    def coded(self, frame: Any) -> ArrayLike:
        """With numbers for the labels. One that the training frame lacked is a gap."""
        if not self.levels:
            return frame
        if not isinstance(frame, pd.DataFrame):
            raise TypeError(
                f"the fit was on a DataFrame with labels, so X must be one, got {type(frame).__name__}"
            )
        frame = frame.copy(deep=False)
        for place, levels in ((place, each) for place, each in self.levels.items() if place < frame.shape[1]):
            codes = pd.Index(levels, dtype=object).get_indexer(frame.iloc[:, place].astype(object))
            frame.isetitem(place, np.where(codes < 0, np.nan if len(levels) else 0.0, codes))
        return frame

    def restored(self, frame: Any, filled: NDArray[np.floating]) -> NDArray[np.floating] | pd.DataFrame:
        if not self.levels:
            return filled
        result = pd.DataFrame(filled, frame.index, frame.columns)
        for place, levels in self.levels.items():
            column = frame.iloc[:, place].copy()
            if len(levels) and (gaps := column.isna().to_numpy()).any():
                fills = levels[filled[gaps, place].astype(int)].tolist()
                if isinstance(column.dtype, pd.CategoricalDtype):
                    new = [label for label in dict.fromkeys(fills) if label not in column.cat.categories]
                    column = column.cat.add_categories(new)
                column = column.astype(object) if column.dtype.kind == "f" else column
                column.iloc[gaps] = fills
            result.isetitem(place, column)
        return result
