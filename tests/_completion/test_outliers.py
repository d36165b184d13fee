"""The surprises of known values, and intervals that outlive a completion."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
import xarray as xr

from torchcp import CP, Observations, fit_completion, load, save
from torchcp._tables.unpack import unpack
from torchcp.cli import main

RANDOM = np.random.default_rng(0)
STEPS = np.arange(150)[:, None]
SERIES = 5 * np.sin(STEPS / 6 + RANDOM.random(6)) + RANDOM.normal(0, 0.1, (150, 6))
GAPS, WRONG = RANDOM.random(SERIES.shape) < 0.1, RANDOM.random(SERIES.shape) < 0.015
GAPPY = np.where(GAPS, np.nan, SERIES)
CELLS = np.argwhere(GAPS)
FRAME = pd.DataFrame(GAPPY, pd.date_range("2024-01-01", periods=150, name="day"), list("abcdef"))


@pytest.fixture(scope="module")
def completion():
    x = GAPPY + 2 * WRONG
    x[70, 2] = 1e4  # is set aside before any fit
    return fit_completion(x, effort="quick", progress=True)


def test_spikes_and_wild_values_stand_out_and_their_neighbours_do_not(completion):
    before, scores = completion.predict(CELLS), completion.outliers()
    assert np.array_equal(np.isnan(scores), GAPS) and scores[70, 2] > 1000
    scores[70, 2] = np.nan
    assert scores[WRONG & ~GAPS].min() > 5 > np.nanmax(scores[~WRONG])
    assert 0.89 < np.mean(scores[~np.isnan(scores)] <= 1.645) < 0.96
    again = pickle.loads(pickle.dumps(completion))
    assert torch.equal(again.predict(CELLS), before) and again.outliers()[70, 2] > 1000


def test_a_wrong_category_is_a_surprise():
    turns = np.random.default_rng(1).integers(3, size=200)
    table = pd.DataFrame(np.eye(3)[turns] + RANDOM.normal(0, 0.05, (200, 3)), columns=list("xyz"))
    table["kind"] = np.array(list("pqr"))[np.where(np.arange(200) == 9, turns - 1, turns)]
    scores = fit_completion(table, kinds={"kind": "category"}, effort="quick").outliers()
    assert scores["kind"].idxmax() == 9 and scores["kind"].max() > 4


@pytest.mark.parametrize(
    "x",
    [
        GAPPY,
        torch.tensor(GAPPY),
        xr.DataArray(FRAME),
        FRAME,
        FRAME["a"],
        FRAME.reset_index().assign(remark="text")[::-1],
        FRAME.reset_index().melt("day"),
        pl.from_pandas(FRAME.reset_index()),
    ],
    ids=["array", "tensor", "DataArray", "frame", "Series", "reversed", "long", "polars"],
)
def test_numbers_for_the_entries_go_back_to_their_own_cells(x):
    gaps = unpack(x)
    back = pickle.loads(pickle.dumps(gaps.reshape()))(gaps.data.values)
    assert type(back) is type(x)
    if isinstance(x, np.ndarray | torch.Tensor):
        np.testing.assert_allclose(back, x, rtol=1e-6)
    else:
        assert back.equals(x)


def test_observations_get_observations_and_too_few_an_error():
    data = Observations.from_dense(GAPPY[:70])
    assert torch.equal(fit_completion(data, effort="quick").outliers().indices, data.indices)
    with pytest.raises(ValueError, match="too few entries"):
        fit_completion(GAPPY[:9], effort="quick").outliers()


def test_a_saved_completion_keeps_its_intervals_until_its_model_changes(completion, tmp_path):
    for saved in (completion, completion.average):
        save(saved, tmp_path / "model")
        loaded = load(tmp_path / "model")
        for level in (0.5, 0.9):
            assert all(map(torch.equal, loaded.interval(CELLS, level), completion.interval(CELLS, level)))
    save(loaded, tmp_path / "again")
    assert torch.equal(load(tmp_path / "again").interval(CELLS)[0], completion.interval(CELLS)[0])
    loaded.factors[0].data += 1
    for model in (loaded, CP((3, 3), 1)):
        with pytest.raises(ValueError, match="only the model of a completion"):
            model.interval([0, 0])


def test_apply_gives_the_intervals_that_complete_gave(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = FRAME.reset_index().melt("day")
    table.to_csv("in.csv", index=False)
    table[table["value"].isna()].drop(columns="value").to_csv("query.csv", index=False)
    assert (
        main(
            [
                "complete",
                "in.csv",
                "-o",
                "out.csv",
                "--interval",
                "--save-model",
                "model",
                "--effort",
                "quick",
                "-q",
            ]
        )
        == 0
    )
    assert main(["apply", "model", "query.csv", "-o", "again.csv", "--interval", "-q"]) == 0
    np.testing.assert_allclose(
        pd.read_csv("again.csv")[["low", "high"]], pd.read_csv("out.csv")[["low", "high"]].dropna()
    )


def test_format_version_7_still_gives_its_intervals():
    """The file must never be written again."""
    low, high = load(Path(__file__).parents[1] / "io" / "saved" / "intervals-v7.safetensors").interval([5, 1])
    assert [low.item(), high.item()] == pytest.approx([0.52049, 0.87046], rel=1e-4)
