"""The examples and the manual's page on CP models inside networks."""

import re
import runpy
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).parents[2]


@pytest.fixture(autouse=True)
def own_generator():
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield


@pytest.mark.parametrize(
    ("name", "network"), [("feature_encoder", "with an encoder"), ("neural_head", "with a head")]
)
def test_the_network_beats_plain_cp(name, network):
    errors = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["main"](quick=True)
    assert errors[network] < errors["plain CP"] / 2


def test_the_manuals_snippets_run_in_order():
    names = {}
    for snippet in re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "pytorch.md").read_text(), re.DOTALL):
        exec(snippet, names)
    assert names["errors"].std() < 0.15 * names["test"].values.std()
    data, objective = names["data"], names["objective"]
    assert (objective.model(data.indices) > data.values).float().mean() == pytest.approx(0.9, abs=0.05)
