"""What the user has said about a table."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from .._base.arguments import check_choice
from ..data._checks import Duplicates
from ..data._labels import Labels
from .codes import Codes, Missing


@dataclass(frozen=True, kw_only=True)
class Request:
    """`torchcp.read` and `complete` describe these options."""

    modes: Sequence[Hashable] | None = None
    value: Hashable | list[Hashable] | None = None
    table: Literal["wide", "long"] | None = None
    weight: Hashable | None = None
    missing: Missing = None
    duplicates: Duplicates = "error"
    labels: Labels | None = None
    unknown: Literal["error", "drop"] = "error"
    fill: Literal["empty", "absent", "any"] = "empty"  # "any" is "absent" unless there are empty values
    where: str | None = None  # may name a column that says which gaps to fill
    placed: Collection[Hashable] = ()  # the modes that have a graph or coordinates
    kinds: Any = None  # of a completion, for which it is never None

    def __post_init__(self) -> None:
        check_choice(self.table, "table", (None, "wide", "long"))
        check_choice(self.unknown, "unknown", ("error", "drop"))
        if isinstance(self.modes, str):
            raise TypeError(f"modes must be a list of column names, got the string {self.modes!r}")
        if self.unknown == "drop" and self.labels is None:
            raise ValueError('unknown="drop" leaves out the rows that labels= lacks; pass labels= too')

    @property
    def values(self) -> list[Hashable]:
        return self.value if isinstance(self.value, list) else [] if self.value is None else [self.value]

    @property
    def codes(self) -> Codes:
        return Codes.of(self.missing)

    @property
    def completing(self) -> bool:
        """Whether the table is to be filled. Only then does text get a role, and only else is it a log."""
        return self.kinds is not None

    @property
    def kinds_by_name(self) -> Mapping[Hashable, str]:
        return self.kinds if isinstance(self.kinds, Mapping) else {}
