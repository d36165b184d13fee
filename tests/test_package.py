"""The package as a whole: its imports, its public names and its manual."""

import ast
import importlib.util
import subprocess
import sys
from pathlib import Path

import pytest

import torchcp

ROOT = Path(__file__).parents[1]
MODULES = [
    "losses",
    "optim",
    "functional",
    "models",
    "metrics",
    "diagnostics",
    "synthetic",
    "io",
    "plot",
    "recommend",
    "lightning",
    "data",
    "fitting",
]


def test_fitting_loads_no_adapter():
    program = (
        "import sys, torchcp; from torchcp import CP, Observations, complete, fit\n"
        "print(sorted({'pytorch_lightning', 'pandas', 'matplotlib', 'triton'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "[]"


def test_packages_use_each_other_through_their_doors():
    doors = {"torchcp.data._tables", "torchcp.lightning._cli"}  # which load pandas and Lightning's parser
    for path in (ROOT / "torchcp").rglob("*.py"):
        *package, _ = path.relative_to(ROOT).parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                name = importlib.util.resolve_name("." * node.level + (node.module or ""), ".".join(package))
                assert name.count(".") < 2 or name.split(".")[:2] == package[:2] or name in doors, path


@pytest.mark.parametrize("name", ["torchcp", *(f"torchcp.{name}" for name in MODULES)])
def test_every_public_name_exists_and_is_in_the_api_page(name):
    module, page = importlib.import_module(name), (ROOT / "docs" / "api.md").read_text()
    for public in module.__all__:
        assert getattr(module, public).__doc__
        assert f"`{public}`" in page


def test_an_unknown_name_is_an_attribute_error():
    assert not hasattr(torchcp, "parafac")
