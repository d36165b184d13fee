"""The manual's snippets and commands run, and its links lead somewhere."""

import functools
import re
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import torch
import xarray

import torchcp
from torchcp.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [
    ROOT / "README.md",
    ROOT / "CONTRIBUTING.md",
    ROOT / "CHANGELOG.md",
    *sorted((ROOT / "docs").glob("*.md")),
]


def snippets(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def commands(page):
    lines = "".join(snippets(page, "sh")).splitlines()
    return [
        shlex.split(line, comments=True)[1:]
        for line in lines
        if re.match("torchcp (complete|forecast|apply|recommend)", line)
    ]


def named(page):
    return page.name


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


@pytest.fixture
def one_machine(downloads, monkeypatch):
    """In the place of torchrun, a group of one rank; and entries for it to map."""
    alone = {"store": torch.distributed.HashStore(), "rank": 0, "world_size": 1}
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    monkeypatch.setattr(
        torch.distributed,
        "init_process_group",
        functools.partial(torch.distributed.init_process_group, **alone),
    )
    data = torchcp.synthetic.random_problem((50, 40, 30), 4, missing=0.9).data
    Path("entries/train").mkdir(parents=True)
    np.save("entries/train/indices.npy", data.indices.numpy())
    np.save("entries/train/values.npy", data.values.numpy())


# The page on networks has a test of its own, which also checks what its snippets learn.
@pytest.mark.parametrize(
    "page", [p for p in PAGES if snippets(p, "python") and p.stem != "pytorch"], ids=named
)
@pytest.mark.filterwarnings("ignore:Starting from v1.9.0, `tensorboardX`", "ignore:.*have many workers")
def test_the_snippets_run(page, one_machine):
    names = {}
    for snippet in snippets(page, "python"):
        exec(snippet if torch.cuda.is_available() else snippet.replace('"cuda"', '"cpu"'), names)
    if page.name == "README.md":
        assert abs(names["filled"] - names["truth"]).max() < 1e-6


@pytest.fixture
def files_with_gaps(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x = np.einsum("i,j,k->ijk", [1.0, 2.0, 3.5], [2.0, 3.0, 5.0, 4.0], [1.0, 1.5, 2.5, 2.0])
    x[0, 1, 2] = x[2, 0, 1] = np.nan
    for folder in ("examples", "spectra"):
        Path(folder).mkdir()
    shutil.copy(ROOT / "examples" / "clicks.csv", "examples")
    for number, matrix in enumerate(x):
        np.savetxt(f"spectra/{number}.txt", matrix)
    scipy.io.savemat("traffic.mat", {"X": np.nan_to_num(x, nan=-999)})
    array = xarray.DataArray(x, dims=["station", "day", "hour"])
    xarray.Dataset({"temperature": array, "salinity": 2 * array}).to_netcdf("ocean.nc", engine="h5netcdf")
    array.to_dataframe("rides").to_csv("examples/bikes.csv")
    xarray.DataArray(x[0], dims=["user", "item"]).to_dataframe("rating").to_excel(
        "ratings.xlsx", merge_cells=False
    )
    hours = pd.date_range("2025-01-01", periods=60, freq="h", name="time")
    pd.DataFrame({"north": np.sin(np.arange(60) / 3), "south": np.cos(np.arange(60))}, hours).to_csv(
        "readings.csv"
    )
    monkeypatch.setattr("torchcp._layer.task._STEPS", 5)
    Path("sensors.csv").write_text(re.search("printf '(.*)'", PAGES[0].read_text())[1].replace("\\n", "\n"))


@pytest.mark.parametrize("page", list(filter(commands, PAGES)), ids=named)
def test_the_commands_run(page, files_with_gaps):
    for command in commands(page):
        assert main(command) == 0, command
        assert Path(command[command.index("-o") + 1]).stat().st_size


@pytest.mark.parametrize("page", PAGES, ids=named)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]
