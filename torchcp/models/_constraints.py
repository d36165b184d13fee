"""Which modes of a model are non-negative."""

import numbers
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from .._base.arguments import check_flag, check_mode
from .._base.warnings import warn
from ..data._labels import mode_number

Nonnegative = bool | Sequence[int | str]  # all modes or none, or some by number or name


def checked_nonnegative(
    given: Any, order: int, names: Sequence[str] | None = None, *, final: bool = True
) -> bool | tuple[int | str, ...]:
    """A bool for all modes or none, and else their numbers. Unless `final`, names may wait for `names`."""
    if isinstance(given, str | Mapping) or not (
        isinstance(given, Collection) and getattr(given, "ndim", True)
    ):
        try:
            flag = check_flag(given, "nonnegative")
        except TypeError:
            raise TypeError(
                f"nonnegative must be True, False or a list of modes, as in [0, 2], got {given!r}"
            ) from None
        if isinstance(given, numbers.Integral) and not isinstance(given, bool):
            warn(
                f"nonnegative={given} is taken as {flag}; for mode {given} alone, pass [{given}]", UserWarning
            )
        return flag
    modes: set[int | str] = set()
    for mode in given.tolist() if hasattr(given, "tolist") else given:
        if not isinstance(mode, str):
            modes.add(check_mode(mode, order, "each mode in nonnegative"))
        else:
            modes.add(mode_number(mode, order, names) if final or names else mode)
    if modes == set(range(order)):
        return True
    return tuple(sorted(modes, key=lambda mode: (isinstance(mode, str), mode))) or False
