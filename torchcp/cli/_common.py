"""What all commands do: report, and check their files before any work."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path

from ..io._files import check_not_an_input, check_target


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
