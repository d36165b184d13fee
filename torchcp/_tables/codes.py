"""The user's codes for a gap: for all columns, and for single ones."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .numerals import coded_numbers

Code = float | str
CodesByColumn = Mapping[Any, Code | Sequence[Code]]
Missing = Code | CodesByColumn | Sequence[Code | CodesByColumn] | None


@dataclass(frozen=True)
class Codes:
    common: Sequence[str] = ()
    by_column: Mapping[Hashable, Sequence[str]] = field(default_factory=dict)

    @classmethod
    def of(cls, missing: Missing) -> "Codes":
        common: list[str] = []
        by_column: dict[Hashable, list[str]] = {}
        for part in _listed(missing):
            if isinstance(part, Mapping):
                for name, codes in part.items():
                    by_column.setdefault(name, []).extend(str(code).strip() for code in _listed(codes))
            else:
                common.append(str(part).strip())
        return cls(common, by_column)

    def renamed(self, column_of: Callable[[Hashable], Hashable]) -> "Codes":
        """With each column under the name that its table has for it."""
        return Codes.of([*self.common, *({column_of(key): codes} for key, codes in self.by_column.items())])

    def words(self, column: Hashable) -> list[str]:
        return [*self.common, *self.by_column.get(column, ())]

    def numbers(self, column: Hashable) -> list[float]:
        return coded_numbers(self.words(column))

    @property
    def all_words(self) -> list[str]:
        return [*self.common, *(code for codes in self.by_column.values() for code in codes)]


def _listed(given: Any) -> list[Any]:
    if isinstance(given, list | tuple | set | frozenset):
        return list(given)
    return [] if given is None else [given] if isinstance(given, Mapping) else np.ravel(given).tolist()
