"""What all commands do: report, check their files before any work, and read their options."""

import dataclasses
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from .._base.warnings import warn
from ..io._contents import Contents, Options, ReadError, ReadWarning
from ..io._files import check_not_an_input, check_target, optional

_PICTURES = (".png", ".svg", ".pdf")


def reporter(arguments: Namespace) -> Callable[[str], None]:
    return (lambda _: None) if arguments.quiet else partial(print, flush=True)


def check_files(inputs: list[Path | None], outputs: list[Path | None]) -> None:
    sources = [path.expanduser() for path in inputs if path]
    targets = [check_target(path) for path in outputs if path]
    if len(set(targets)) < len(targets):
        raise ValueError("two outputs have the same name; give each its own")
    for source in sources:
        if source.is_dir() and any(
            target.parent == source.resolve() and target.suffix in (".csv", ".tsv", ".txt", ".npy")
            for target in targets
        ):
            raise ValueError(
                f"{source} is an input, and would then hold the output too; write that elsewhere"
            )
        source.stat()  # a missing input is better reported now than after a fit
    for target in targets:
        check_not_an_input(target, sources)


def check_picture(path: Path | None) -> None:
    if path is None:
        return
    optional("matplotlib", "--plot")
    if path.suffix.lower() not in _PICTURES:
        raise ValueError(f"cannot tell how to draw {path}: end its name in one of {' '.join(_PICTURES)}")


def options_of(arguments: Namespace) -> Options:
    names = [field.name for field in dataclasses.fields(Options)]
    given: dict[str, Any] = {name: getattr(arguments, name) for name in names if name in arguments}
    given["fill"] = given.get("fill") or ("empty" if getattr(arguments, "query", True) else "any")
    return Options(**given)


def kinds_of(arguments: Namespace) -> str | dict[str, str]:
    if "" in (kinds := dict(arguments.kind)) and len(kinds) > 1:
        raise ValueError("give --kind once for all values, or each time with a name, as in wind=angle")
    return kinds.get("", kinds)


def heed_sentinel(contents: Contents, *, confirmed: bool) -> None:
    """A wide table with a customary code in it is refused, unless the user has said which codes there are."""
    if (sentinel := contents.sentinel()) is None:
        return
    if contents.wide is not None and sentinel.customary and not confirmed:
        raise ReadError(f"{contents.path}: {sentinel.message}; if it is data, pass missing=NA")
    warn(f"{contents.path}: {sentinel.message}", ReadWarning)
