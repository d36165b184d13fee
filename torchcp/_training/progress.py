"""Progress bars that show only where someone is watching."""

import contextlib
import logging
import sys
from typing import Protocol

from .._base.arguments import check_flag


class Bar(Protocol):
    """tqdm, or what stands in for it."""

    def __enter__(self) -> "Bar": ...

    def __exit__(self, *exception: object) -> None: ...

    def update(self) -> object: ...

    def set_description(self, description: str, /) -> None: ...

    def set_postfix_str(self, text: str, /, refresh: bool = True) -> None: ...


class _Silent(contextlib.AbstractContextManager["_Silent"]):
    def __exit__(self, *exception: object) -> None: ...

    def update(self) -> None: ...

    def set_description(self, description: str, /) -> None: ...

    def set_postfix_str(self, text: str, /, refresh: bool = True) -> None: ...


SILENT: Bar = _Silent()


def progress_bar(progress: bool | None, description: str, total: int | None = None, unit: str = "it") -> Bar:
    """A tqdm bar; with `progress=None` it is silent unless on a terminal or in a notebook."""
    if not _is_watched(progress):
        return SILENT
    from tqdm import auto, std  # tqdm starts a thread, so a silent fit does not touch it

    class Shown(auto.tqdm if "ipykernel" in sys.modules else std.tqdm):  # type: ignore[misc]
        def __reduce__(self) -> tuple[type, tuple[()]]:
            """A result that still refers to its bar can be copied and pickled."""
            return _Silent, ()

    return Shown(desc=description, total=total, unit=unit, leave=False)


def announce(line: str | None, progress: bool | None) -> None:
    """Log a line unless it is empty, and print it where a bar would show."""
    if not line:
        return
    logging.getLogger("torchcp").info(line)
    if _is_watched(progress):
        print(line, file=sys.stderr)


def _is_watched(progress: bool | None) -> bool:
    if progress is None:
        return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return check_flag(progress, "progress")
