"""Progress bars that show only where someone is watching."""

import sys
from typing import Any

Bar = Any  # tqdm, or what stands in for it


def progress_bar(progress: bool | None, description: str, total: int | None = None, unit: str = "it") -> Bar:
    """A tqdm bar; with `progress=None` it is silent unless on a terminal or in a notebook."""
    notebook = "ipykernel" in sys.modules
    if progress is None:
        progress = notebook or (sys.stderr is not None and sys.stderr.isatty())
    if not progress:
        return _Silent()
    from tqdm import auto, std  # tqdm starts a thread, so a silent fit does not touch it

    bar = auto.tqdm if notebook else std.tqdm
    return bar(desc=description, total=total, unit=unit, leave=False)


class _Silent:
    def __enter__(self) -> "_Silent":
        return self

    def __exit__(self, *exception: object) -> None: ...

    def update(self) -> None: ...

    def set_description(self, description: str) -> None: ...

    def set_postfix_str(self, text: str, refresh: bool = True) -> None: ...
