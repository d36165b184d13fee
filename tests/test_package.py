"""The package as a whole: its imports, its public names and its manual."""

import ast
import graphlib
import importlib.util
import re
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


def test_a_small_fit_loads_no_adapter_and_no_compiler():
    program = (
        "import sys; from torchcp import CP, Observations, Ranker, complete, fit, synthetic\n"
        "data = synthetic.random_problem((12, 10, 8), 2, missing=0.3, nonnegative=True).data\n"
        "complete(data.to_dense()), fit(CP(data.shape, 2, nonnegative=True), data, solver='lbfgs')\n"
        "print(sorted({'pytorch_lightning', 'pandas', 'matplotlib', 'triton', 'numba'} & set(sys.modules)))\n"
        "fit(Ranker((12, 10)), Observations.from_sparse(data.to_dense()[..., 0].nan_to_num().to_sparse()))\n"
        "print('numba' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).split() == ["[]", "False"]


@pytest.fixture(scope="module")
def imports():
    """For each import from one part of the package into another: the importer, and the parts of the name."""
    found = []
    for path in (ROOT / "torchcp").rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                for name in [node.module] if node.module else [each.name for each in node.names]:
                    name = importlib.util.resolve_name("." * node.level + name, ".".join(parts[:-1]))
                    found.append((parts[1], name.split(".")[1:]))
    return [(own, name) for own, name in found if own != name[0] and "__" not in own + name[0]]


def test_packages_use_each_other_through_their_doors(imports):
    doors = [["data", "_tables"], ["lightning", "_cli"]]  # which load pandas and Lightning's parser
    assert [(own, name) for own, name in imports if len(name) > 1 and name not in doors] == []


def test_imports_point_down_the_table_of_layers_and_make_no_circle(imports):
    table = (ROOT / "docs" / "architecture.md").read_text().split("| layer | holds |")[1].split("\n\n")[0]
    rows = [re.findall(r"`(\w+)", row.split("|")[1]) for row in table.strip().splitlines()]
    depths, order = {name: n for n, row in enumerate(rows) for name in row}, graphlib.TopologicalSorter()
    for own, (used, *_) in imports:
        assert depths[own] <= depths[used], (own, used)
        order.add(own, used)
    assert set(order.static_order()) == set(depths)


@pytest.mark.parametrize("name", ["torchcp", *(f"torchcp.{name}" for name in MODULES)])
def test_every_public_name_has_an_example_and_is_in_the_api_page(name):
    module, page = importlib.import_module(name), (ROOT / "docs" / "api.md").read_text()
    for public in module.__all__:
        assert ">>>" in getattr(module, public).__doc__, public
        assert f"`{public}`" in page


def test_an_unknown_name_is_an_attribute_error():
    assert not hasattr(torchcp, "parafac")
