"""The package as a whole: its imports, its public names and its manual."""

import importlib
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


def test_fitting_loads_no_adapter():
    program = (
        "import sys, torchcp; from torchcp import CP, Observations, complete, fit\n"
        "print(sorted({'pytorch_lightning', 'pandas', 'matplotlib', 'triton'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "[]"


@pytest.mark.parametrize("name", ["torchcp", *(f"torchcp.{name}" for name in MODULES)])
def test_every_public_name_exists_and_is_in_the_api_page(name):
    module, page = importlib.import_module(name), (ROOT / "docs" / "api.md").read_text()
    for public in module.__all__:
        assert getattr(module, public).__doc__
        assert f"`{public}`" in page


def test_an_unknown_name_is_an_attribute_error():
    assert not hasattr(torchcp, "parafac")


@pytest.mark.parametrize(
    "page",
    ["README.md", *map("docs/{}.md".format, ["start", "completion", "tables", "models", "coupled", "api"])],
)
def test_the_snippets_run(page):
    snippets, names = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL), {}
    assert snippets
    for snippet in snippets:
        exec(snippet, names)
    if page == "README.md":
        assert abs(names["filled"] - names["truth"]).max() < 1e-6


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))], ids=lambda p: p.name
)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]
