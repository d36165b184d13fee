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
]

UPWARD = {
    "models/__init__.py": "`from_description` builds the layer and the ranker too",
    "data/_observations.py": "`from_frame` has the tables' code read the frame, when it is called",
}
ON_THE_HOST = {
    "optim/_sampling/": "priors are rank x rank, and PyTorch has no seeded gamma or Wishart draws",
    "_problem/rows.py": "PyTorch has no banded solver, which smoothing needs",
    "_factors/starts.py": "PyTorch has no sparse eigensolver as reliable as ARPACK",
    "_factors/folding/newcomers.py": "it reads the user's labels",
    "_ranker/given.py": "it reads the user's times and labels",
    "_layer/batches.py": "it reads the user's arrays",
    "_lists/search.py": "it checks a few indices, which is faster there than one launch",
    "_completion/claims/": "they are about a few columns of a table, and come before any fit",
    "_completion/validation/": "PyTorch has no NNLS, and gaps are drawn alike on every device",
    "_space/spaces.py": "PyTorch has no k-d tree",
    "_completion/field/graph_basis.py": "PyTorch has no graph search",
    "_completion/field/axis.py": "a grid of constants",
    **dict.fromkeys(
        (f"_completion/{name}.py" for name in ("scope", "preparation", "bounds", "procedure")),
        "they read the user's options, times and cells",
    ),
}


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


@pytest.mark.skipif(sys.platform != "linux", reason="it forks, so as to load PyTorch once")
def test_any_module_can_be_the_first_to_be_imported():
    pickled = ["_ranker.ranker", "_layer.layer", "_imputer.estimator", "_completion.result"]
    names = {f".{name}" for name in (*MODULES, *pickled, "cli")} | set(torchcp._HOMES.values())
    program = (
        "import importlib, multiprocessing, sys, pandas, pytorch_lightning\n"
        "forks = multiprocessing.get_context('fork')\n"
        "for name in sys.argv[1:]:\n"
        "    child = forks.Process(target=importlib.import_module, args=(name, 'torchcp'))\n"
        "    child.start(), child.join(), print(name, child.exitcode)"
    )
    printed = subprocess.check_output([sys.executable, "-c", program, *names], text=True)
    assert dict(map(str.split, printed.splitlines())) == dict.fromkeys(names, "0")


@pytest.fixture(scope="module")
def sources():
    paths = (ROOT / "torchcp").rglob("*.py")
    return {path.relative_to(ROOT / "torchcp").as_posix(): ast.parse(path.read_text()) for path in paths}


@pytest.fixture(scope="module")
def imports(sources):
    """Pairs of a file and one that it imports."""
    found = set()
    for own, tree in sources.items():
        for node in (node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) and node.level):
            base = Path(own).parents[node.level - 1] / (node.module or "").replace(".", "/")
            for each in node.names:
                names = (
                    f"{base / each.name}.py",
                    f"{base / each.name}/__init__.py",
                    f"{base}.py",
                    base / "__init__.py",
                )
                found.add(
                    (own, next(Path(name).as_posix() for name in names if Path(name).as_posix() in sources))
                )
    return found


def test_no_files_import_each_other_in_a_circle(imports):
    order = graphlib.TopologicalSorter()
    for own, used in imports:
        order.add(own, used)
    assert len(list(order.static_order())) > 100


def test_private_packages_export_nothing(imports):
    private = {own for own, _ in imports if re.search(r"(^|/)_[a-z]\w*/(.*/)?__init__.py", own)}
    assert private <= {"_imputer/__init__.py"}  # which checks that its extra is installed


def test_imports_point_down_the_table_of_layers(imports):
    table = (ROOT / "docs" / "architecture.md").read_text().split("| layer | holds |")[1].split("\n\n")[0]
    rows = [re.findall(r"`(\w+)", row.split("|")[1]) for row in table.strip().splitlines()]
    depths = {name: n for n, row in enumerate(rows) for name in row}

    def depth(path):
        return depths[re.match(r"\w+", path)[0]]

    inner = (pair for pair in imports if not any(path.startswith("__") for path in pair))
    assert {own for own, used in inner if depth(own) > depth(used)} == set(UPWARD)


def test_only_a_few_files_above_the_kernels_compute_with_numpy_or_scipy(sources):
    def computes(tree):
        called = (node.func for node in ast.walk(tree) if isinstance(node, ast.Call))
        return any(re.match(r"(np|scipy)\.", ast.unparse(function)) for function in called)

    above = (
        "_completion",
        "_layer",
        "_space",
        "_ranker",
        "_factors",
        "_lists",
        "_training",
        "optim",
        "_problem",
        "models",
        "losses",
    )
    found = [name for name, tree in sources.items() if name.startswith(above) and computes(tree)]
    assert [name for name in found if not name.startswith(tuple(ON_THE_HOST))] == []
    assert all(any(name.startswith(start) for name in found) for start in ON_THE_HOST)


@pytest.mark.parametrize("name", ["torchcp", *(f"torchcp.{name}" for name in MODULES)])
def test_every_public_name_has_an_example_and_is_in_the_api_page(name):
    module, page = importlib.import_module(name), (ROOT / "docs" / "api.md").read_text()
    for public in module.__all__:
        assert ">>>" in getattr(module, public).__doc__, public
        assert f"`{public}`" in page


def test_an_unknown_name_is_an_attribute_error():
    assert not hasattr(torchcp, "parafac")
