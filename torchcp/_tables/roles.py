"""What each column of a table has been found to be."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

from ..data._columns import listed
from .clock import Clock


@dataclass(frozen=True)
class Roles:
    """The columns that make up the tensor, and the others.

    Attributes:
        keys: Those that name a row beside its time, and become modes.
        clock: Those that tell its time, with each row's; None if the rows are not timed.
        values: The measurements.
        wide: Whether those are a mode too. If not, there is no clock, and one of them, or none in a log.
        tracked: Keys and a clock that fill too little of their grid to be modes, as patients' visits do.
        texts, informing: In a completion, the last of the values, which hold labels; and other such columns.
        passed: The columns without a role.
        empty: Those of them that have no values.
    """

    keys: list[Hashable]
    clock: Clock | None
    values: list[Hashable]
    wide: bool = True
    tracked: tuple[list[Hashable], Clock] | None = None
    texts: Sequence[Hashable] = ()
    informing: Sequence[Hashable] = ()
    passed: Sequence[Hashable] = ()
    empty: Sequence[Hashable] = ()

    @property
    def naming(self) -> list[Hashable]:
        return [*self.keys, *(self.clock[0] if self.clock else ())]

    @property
    def summary(self) -> str | None:
        """One sentence on how the table was understood, unless it is long and all its columns are used."""
        if not (self.wide or self.passed):
            return None
        parts = [f"a row for each {listed(self.keys)}"] if self.keys else []
        if self.clock:
            parts.append(f"the time in {listed(self.clock[0])}")
        if self.tracked:
            parts.append(
                f"times of its own in {listed(self.tracked[1][0])} for each {listed(self.tracked[0])}"
            )
        parts = parts or ["rows without a time"]
        parts.append(f"values in {listed(self.values)}" if self.values else "each row a click")
        if self.informing:
            parts.append(f"{listed(self.informing)} informing the fills")
        if self.passed:
            parts.append(f"{listed(self.passed)} passed through")
        return f"Understood a table with {'; '.join(parts)}."
