"""All that the manual has promised is still there. Running this file adds what is new to the list."""

import argparse
import importlib
import inspect
import re
from pathlib import Path

import pytorch_lightning as pl
import yaml

from torchcp.cli._parser import parser

ROOT, LIST = Path(__file__).parents[1], Path(__file__).with_name("released.txt")
MODULES = "losses optim functional models metrics diagnostics synthetic io plot recommend lightning"
MANUAL = [page for page in (ROOT / "docs").glob("*.md") if page.stem not in ("architecture", "benchmarks")]
SHOWN = set(re.findall(r"(?<=\w\.)\w+|(?<=`)\w+(?=[`(])", "".join(page.read_text() for page in MANUAL)))


def arguments(name, function):
    """A line for each argument, with its place if it can be passed by position, and its default."""
    for place, argument in enumerate(inspect.signature(function).parameters.values()):
        position = "*" if argument.kind is argument.KEYWORD_ONLY else place
        default = "" if argument.default is argument.empty else f"={argument.default!r}"
        yield f"{name}({position}: {argument.name}{default})"


def is_shown(kind, key):
    """Whether the manual or the class's own docstring names a member. Lightning's hooks are Lightning's."""
    if key.startswith("_") or hasattr(pl.LightningModule, key) or hasattr(pl.LightningDataModule, key):
        return key in ("forward", "to", "load_from_checkpoint")
    listed = re.search(rf"^ +(\w+, )*{key}(, \w+)*:|[.`]{key}\b", kind.__doc__ or "", re.MULTILINE)
    return bool(listed) or key.isupper() or key in SHOWN


def members(name, item):
    yield name
    if inspect.isfunction(item):
        yield from arguments(name, item)
    elif inspect.isclass(item):
        for owner in (base for base in reversed(item.__mro__) if base.__module__.startswith("torchcp")):
            for key in {*vars(owner), *inspect.get_annotations(owner)}:
                member = getattr(item, key, None)
                if is_shown(item, key) or (
                    key == "__init__" and name not in ("torchcp.Completion", "torchcp.Forecast")
                ):
                    yield from members(f"{name}.{key}", getattr(member, "__func__", member))


def keys(name, config):
    for key, value in config.items() if isinstance(config, dict) else ():
        yield f"{name}.{key}" + (f" {value}" if key == "class_path" else "")
        yield from keys(f"{name}.{key}", value)


def surface():
    for path in ["torchcp", "torchcp.lightning.pytorch", *(f"torchcp.{name}" for name in MODULES.split())]:
        module = importlib.import_module(path)
        for name in module.__all__:
            item = getattr(module, name)
            exported_above = (
                path != "torchcp" and getattr(importlib.import_module("torchcp"), name, 0) is item
            )
            yield from [f"{path}.{name}"] if exported_above else members(f"{path}.{name}", item)
    (commands,) = (each for each in parser()._actions if isinstance(each, argparse._SubParsersAction))
    for name, command in commands.choices.items():
        yield f"command {name}"
        yield from (f"command {name} {flag}" for each in command._actions for flag in each.option_strings)
    for config in (ROOT / "lightning_configs").glob("*.yaml"):
        yield from keys("config", yaml.safe_load(config.read_text()))


def test_nothing_released_is_gone_or_changed():
    assert set(LIST.read_text().splitlines()) - set(surface()) == set()


def test_all_that_is_public_is_listed():
    assert set(surface()) - set(LIST.read_text().splitlines()) == set()


if __name__ == "__main__":
    LIST.write_text("".join(f"{line}\n" for line in sorted({*LIST.read_text().splitlines(), *surface()})))
