"""What must be known of a command's config before its parser is built, and what is wrong with one."""

import contextlib
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml
from jsonargparse import Namespace
from jsonargparse.typing import Path as ConfigPath

_LONGEST = 300  # characters of a cause
_KEY = re.compile(r'Parser key "([^"]+)":')
_NOISE = re.compile(
    r"Does not validate against|Subtypes:|Errors:|Given value|Problem with given class_path"
    r"|Expected a <class 'NoneType'>|Validation failed:$"
)


def given_options(argv: Sequence[str]) -> tuple[dict[str, Any], list[Path]]:
    """All settings by their dotted keys, and the files that they come from. The parser reports any fault."""
    words = [part for word in argv for part in (word.split("=", 1) if word.startswith("-") else [word])]
    options: dict[str, Any] = {}
    files: list[Path] = []

    def add(key: str, value: Any, folder: Path) -> None:
        with contextlib.suppress(OSError, ValueError, yaml.YAMLError):
            if isinstance(value, str) and key in ("", "model", "model.model", "model.init_args.model"):
                if (path := folder / value).is_file():
                    files.append(path)
                    value, folder = path.read_text(), path.parent
                value = yaml.safe_load(value)
        options[key] = value
        for name, each in value.items() if isinstance(value, dict) else ():
            add(f"{key}.{name}".lstrip("."), each, folder)

    for flag, value in zip(words, words[1:]):  # noqa: RUF007
        if flag.startswith("-"):
            add("" if flag in ("-c", "--config") else flag.lstrip("-"), value, Path())
    return options, files


def named_files(config: Any, *, strings: bool) -> Iterator[str]:
    """The paths in a parsed config; with `strings`, also any text that a class may take for one."""
    if isinstance(config, ConfigPath):
        yield config.absolute
    elif isinstance(config, str | Path):
        with contextlib.suppress(OSError, ValueError):
            if strings and str(config) and Path(config).expanduser().is_file():
                yield str(config)
    elif isinstance(config, Namespace | Mapping | list | tuple):
        parts = vars(config) if isinstance(config, Namespace) else config
        for part in parts.values() if isinstance(parts, Mapping) else parts:
            yield from named_files(part, strings=strings)


def cause_of(message: str) -> str:
    """The parser's page about a mistake, cut down to the setting and what is wrong with it."""
    keys, text = _KEY.findall(message), _KEY.sub("", message).partition("Subclass types expect one of")[0]
    lines = (line.strip().removeprefix("- ") for line in text.splitlines())
    causes = dict.fromkeys(line for line in lines if line.strip("^") and not _NOISE.match(line))
    cause = "; ".join(causes)
    cause = cause if len(cause) <= _LONGEST else f"{cause[:_LONGEST]}..."
    return f"{'.'.join(dict.fromkeys(keys))}: {cause}" if keys else cause
