from types import SimpleNamespace

import pytest
import torch

from torchcp.cli import _commands, main


@pytest.fixture
def saved(tmp_path):
    """Write text or bytes to a file of the given name, and return its path."""

    def save(content, name="data.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Run `torchcp complete` in the test's folder without a fit: each gap gets 7.25, give or take 1."""

    def predict(indices, shift=0):
        return torch.full((len(indices),), 7.25 + shift, dtype=torch.float64)

    def interval(indices, level):
        return predict(indices, -1), predict(indices, 1)

    completion = SimpleNamespace(rank=1, error=None, kinds={}, predict=predict, interval=interval)
    monkeypatch.setattr(_commands, "fit_completion", lambda *_, **__: completion)
    monkeypatch.chdir(tmp_path)
    return lambda arguments: main(["complete", *arguments.split()])
