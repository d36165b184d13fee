"""The package as a whole: its imports, its public names and its manual."""

import ast
import importlib.util
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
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


@pytest.fixture
def downloads(tmp_path, monkeypatch):
    """A folder with small made-up files in the place of those that the manual reads."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    for folder in ("examples", "ml-latest-small", "filmtrust"):
        Path(folder).mkdir()
    shutil.copy(ROOT / "examples" / "bikes.csv", "examples")
    random, users, films = np.random.default_rng(0), [*range(1, 29), 188, 509], [*range(1, 19), 260, 318]
    ratings = pd.MultiIndex.from_product([users, films], names=["user", "item"]).to_frame(index=False)
    ratings["rating"] = (
        (3 + np.outer(random.normal(size=30), random.normal(size=20)).ravel()).round().clip(1, 5)
    )
    ratings = ratings.sample(frac=0.6, random_state=0)
    ratings.to_csv("ratings.csv", index=False)
    ratings.to_csv("filmtrust/ratings.txt", sep=" ", header=False, index=False)
    timed = ratings.assign(timestamp=random.integers(1.49e9, 1.54e9, len(ratings)))
    timed.rename(columns={"user": "userId", "item": "movieId"}).to_csv(
        "ml-latest-small/ratings.csv", index=False
    )
    about = [
        (film, f"Film ({1980 + film % 30})", ["Drama", "Comedy|Drama"][film % 2]) for film in [*films, 400]
    ]
    pd.DataFrame(about, columns=["movieId", "title", "genres"]).to_csv(
        "ml-latest-small/movies.csv", index=False
    )
    links = pd.DataFrame({"source": users, "target": [*users[1:], 600]})
    links.to_csv("friends.csv", index=False)
    links.assign(weight=1).to_csv("filmtrust/trust.txt", sep=" ", header=False, index=False)


PAGES = ["start", "completion", "tables", "models", "coupled", "api", "data", "lightning", "recommenders"]


@pytest.mark.parametrize("page", ["README.md", *map("docs/{}.md".format, PAGES)])
@pytest.mark.filterwarnings("ignore:Starting from v1.9.0, `tensorboardX`")
def test_the_snippets_run(page, downloads):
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
