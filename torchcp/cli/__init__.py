"""The `torchcp` command. PyTorch is imported only after the arguments have been parsed."""

import re
import sys
import warnings
from collections.abc import Sequence

from ._parser import LIGHTNING_COMMANDS, parser, with_attached_numbers

__all__ = ["main"]

_KEYWORD = re.compile(
    r"\b(modes|value|weight|missing|duplicates|index_base|layout|delimiter|decimal|encoding|sheet|symmetrize"
    r"|rank|smooth|robust|nonnegative|bounds|censored|device|table|fill|user|item|time|clicked)="
    r"(?:True|\[([^\]]+)\])?"
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 0, 1 for a failure, or 2 for wrong arguments."""
    argv = list(sys.argv[1:] if argv is None else argv)
    if argv and argv[0] in LIGHTNING_COMMANDS:
        from ..lightning._cli import main as lightning_main

        lightning_main(argv)
        return 0
    try:
        arguments = parser().parse_args(with_attached_numbers(argv))
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = _show_warning
            from ._commands import COMMANDS

            COMMANDS[arguments.command](arguments)
    except KeyboardInterrupt:
        _say("interrupted")
        return 130
    except Exception as error:
        if arguments.traceback:
            raise
        _say(f"error: {_describe(error)}")
        return 1
    return 0


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, ValueError | OSError | ImportError | MemoryError):
        return str(error) or "out of memory"
    return f"{type(error).__name__}: {error} (--traceback shows where)"


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    _say(f"warning: {message}")


def _as_flag(keyword: re.Match[str]) -> str:
    items = (keyword[2] or "").replace('", "', ",")
    return f"--{keyword[1].replace('_', '-')} {items}"


def _say(message: str) -> None:
    """One line on standard error, in which the library's keyword arguments are spelled as flags."""
    message = _KEYWORD.sub(_as_flag, message)
    message = re.sub(r"(--[a-z-]+) (?=[,;])", r"\1", message)
    print("torchcp:", *"".join(c if c.isprintable() else " " for c in message).split(), file=sys.stderr)
